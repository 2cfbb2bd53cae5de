//! The last stage of shrinking. With the operations settled, the schedule and the crash images are
//! spelled out, and each switch and each loss stays only if the failure needs it.

use stormkeel_sim::{CrashImage, Fate, Schedule};

use super::{ROUND_BUDGET, Shrinker};
use crate::execute::switches;
use crate::fault::{Action, Loss};
use crate::workload::{Plan, Workload};

impl<W: Workload> Shrinker<'_, W> {
    pub(super) fn remove_switches(&mut self) {
        self.budget = ROUND_BUDGET;
        if !self.is_spent() {
            let all = switches(self.workload, &self.plan);
            self.fewest(all, |plan, kept| plan.schedule = Schedule::Replay(kept));
        }
    }

    pub(super) fn remove_losses(&mut self) {
        for index in 0..self.plan.faults.len() {
            self.budget = ROUND_BUDGET;
            let Action::PowerCut { loses, .. } = &self.plan.faults[index].action else {
                continue;
            };
            let lose = |plan: &mut Plan<W>, verdicts: Vec<_>| {
                if let Action::PowerCut { loses, .. } = &mut plan.faults[index].action {
                    *loses = Loss::Exactly(CrashImage::from_iter(verdicts));
                }
            };

            // Several cuts may state the same loss, so the one that is meant shows by failing.
            let cuts = self.outcome.cuts.iter().filter(|cut| cut.loss == *loses);
            let mut images = Vec::from_iter(cuts.map(|cut| cut.loss.image(&cut.pending).verdicts));
            images.retain(|image| self.try_exactly(self.edited(|plan| lose(plan, image.clone()))));
            let Some(image) = images.pop() else {
                continue;
            };
            let mut needed = self.fewest(image, lose);

            // A sector that is plainly lost is easier to think about than one that is torn.
            for place in 0..needed.len() {
                let mut plainer = needed.clone();
                plainer[place].fate = Fate::Lost;
                if self.try_exactly(self.edited(|plan| lose(plan, plainer.clone()))) {
                    needed = plainer;
                }
            }
        }
    }

    /// Drops runs of `items`, long ones first, until no single one can go. `put` enters a list in
    /// a plan.
    fn fewest<T: Clone>(
        &mut self,
        mut items: Vec<T>,
        put: impl Fn(&mut Plan<W>, Vec<T>),
    ) -> Vec<T> {
        let mut length = items.len().next_power_of_two();
        while !self.is_spent() {
            let before = items.len();
            for start in (0..items.len()).step_by(length).rev() {
                let mut fewer = items.clone();
                fewer.drain(start..items.len().min(start + length));
                if self.try_exactly(self.edited(|plan| put(plan, fewer.clone()))) {
                    items = fewer;
                }
            }
            if length == 1 && items.len() == before {
                break;
            }
            length = length.div_ceil(2);
        }
        items
    }
}
