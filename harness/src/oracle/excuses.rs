//! What injected faults let a database off, beyond what a crash does.

use super::Oracle;
use super::judge::Event;

impl Oracle {
    /// Whether a commit of `operation` has been acknowledged since all was last judged.
    pub fn has_just_acknowledged(&self, operation: u32) -> bool {
        self.events.iter().any(|(_, event)| match event {
            Event::CommitAcknowledged(index) => self.unsettled[*index].operation == operation,
            _ => false,
        })
    }

    /// A failed sync has reverted the cache, so the next recovery may lack buffered commits, from
    /// the end. Report it once the process is over, since its memory still holds them.
    pub fn cache_reverted(&mut self) {
        self.power_cut();
    }

    /// Rot may have wiped the log's tail along with the records that vouch for it. The next
    /// recovery must keep only what a checkpoint vouches for.
    pub fn tail_wiped(&mut self) {
        self.events.push((None, Event::TailWiped));
    }
}
