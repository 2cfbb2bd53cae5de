//! Draws the operations of one seed. Names, points and times are few, so that they often collide.

use stormkeel_crashtest::Random;
use stormkeel_crashtest::internal::RandomExt;
use stormkeel_stores::memory::Metric;

use super::operation::{
    Action, Flaw, Item, MemoryOperation, Name, OutEdge, Point, Search, Step, TARGETS, Way,
};

#[derive(Clone, Copy)]
enum Kind {
    Write,
    Batch,
    Fill,
    Thin,
    Get,
    Neighbours,
    Walk,
    Between,
    Search,
    Candidates,
    SaveIndex,
    Optimize,
    Verify,
    DropHandle,
}

const KINDS: &[(Kind, u64)] = &[
    (Kind::Write, 30),
    (Kind::Batch, 10),
    (Kind::Fill, 3),
    (Kind::Thin, 1),
    (Kind::Get, 3),
    (Kind::Neighbours, 4),
    (Kind::Walk, 2),
    (Kind::Between, 2),
    (Kind::Search, 14),
    (Kind::Candidates, 2),
    (Kind::SaveIndex, 2),
    (Kind::Optimize, 1),
    (Kind::Verify, 1),
    (Kind::DropHandle, 2),
];

pub(super) struct Generator {
    kinds: Vec<(Kind, u64)>,
    metric: Metric,
    save_every: Option<u64>,
    names: Name,
    /// No number of a point is further from zero.
    reach: u64,
    most_padding: u64,
    buffered_odds: u64,
    has_second: bool,
}

impl Generator {
    pub fn new(random: &mut Random) -> Generator {
        Generator {
            kinds: random.swarm(KINDS),
            metric: random.pick(&[Metric::Cosine, Metric::Dot, Metric::L2]),
            save_every: (!random.one_in(6)).then(|| random.scaled(1..=15)),
            names: random.pick(&[6, 12, 20, 32]),
            reach: random.pick(&[1, 4, 127]),
            most_padding: random.pick(&[1, 1, 60, 600]),
            buffered_odds: random.pick(&[1, 2, 2, 8]),
            has_second: random.one_in(3),
        }
    }

    pub fn draw(&mut self, random: &mut Random) -> MemoryOperation {
        MemoryOperation {
            action: self.action(random),
            second: self.has_second && random.one_in(3),
            metric: self.metric,
            save_every: self.save_every,
        }
    }

    fn action(&self, random: &mut Random) -> Action {
        let name = self.name(random);
        let way = random.pick(&[Way::Out, Way::In, Way::Both]);
        let top = random.scaled(1..=7) as usize;
        let buffered = random.one_in(self.buffered_odds);
        let write = |steps| Action::Write { steps, buffered };
        let some_names = (0..self.names).cycle().skip(name.into());
        let some_names = some_names.take(random.between(2..=self.names.into()) as usize);
        match random.weighted(&self.kinds) {
            Kind::Write => write(vec![self.step(random)]),
            Kind::Batch => write((0..=top).map(|_| self.step(random)).collect()),
            Kind::Fill => {
                let put = |name| Step::Put(self.sound_item(name, random));
                write(some_names.map(put).collect())
            }
            Kind::Thin => write(some_names.map(Step::Delete).collect()),
            Kind::Get => Action::Get {
                names: some_names.take(top).collect(),
            },
            Kind::Neighbours => Action::Neighbours { name, way },
            Kind::Walk => Action::Walk {
                name,
                way,
                depth: top - 1,
            },
            Kind::Between => Action::Between {
                times: [number(8, random), number(8, random)],
            },
            Kind::Search => Action::Search(Search {
                point: self.point(random),
                top,
                exact: random.one_in(3),
                tag: random.one_in(4).then(|| random.between(0..=2) as u8),
                times: random
                    .one_in(4)
                    .then(|| [-8, 8].map(|end| end / 2 + number(6, random))),
            }),
            Kind::Candidates => Action::Candidates { name, top },
            Kind::SaveIndex => Action::SaveIndex,
            Kind::Optimize => Action::Optimize,
            Kind::Verify => Action::VerifyStore,
            Kind::DropHandle => Action::DropHandle,
        }
    }

    fn step(&self, random: &mut Random) -> Step {
        let name = self.name(random);
        match random.between(0..=19) {
            0 => Step::Insert(self.item(name, random)),
            1 => Step::Update(self.item(name, random)),
            2..=10 => Step::Put(self.item(name, random)),
            11..=13 => Step::Delete(name),
            14..=17 => Step::Link(name, arrow(random)),
            _ => Step::Unlink(name, arrow(random)),
        }
    }

    fn item(&self, name: Name, random: &mut Random) -> Item {
        let mut item = self.sound_item(name, random);
        while random.one_in(4) {
            item.parents.push(arrow(random));
        }
        match random.between(0..=60) {
            0 => item.flaw = Some(random.pick(&[Flaw::Short, Flaw::Nan])),
            1 => item.point = Some(Point::default()),
            _ => {}
        }
        item
    }

    fn sound_item(&self, name: Name, random: &mut Random) -> Item {
        Item {
            name,
            point: (!random.one_in(8)).then(|| self.point(random)),
            tag: (!random.one_in(4)).then(|| random.pick(&[0, 0, 0, 1, 2])),
            time: number(7, random),
            padding: random.scaled(0..=self.most_padding) as u16,
            ..Item::default()
        }
    }

    /// Never the zero vector.
    fn point(&self, random: &mut Random) -> Point {
        let point = Point::default().map(|_| number(self.reach, random));
        if point == Point::default() {
            [1, 1, 1]
        } else {
            point
        }
    }

    fn name(&self, random: &mut Random) -> Name {
        let names = random.pick(&[TARGETS, self.names, self.names]);
        random.between(0..=u64::from(names) - 1) as Name
    }
}

fn arrow(random: &mut Random) -> OutEdge {
    OutEdge {
        to: random.between(0..=u64::from(TARGETS) - 1) as Name,
        relation: random.between(0..=1) as u8,
    }
}

fn number(reach: u64, random: &mut Random) -> i8 {
    (random.between(0..=2 * reach) as i64 - reach as i64) as i8
}
