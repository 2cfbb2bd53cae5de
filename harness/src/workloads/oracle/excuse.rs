//! Every way in which a fault lets a database off. They are the table in `docs/guarantees.md`.

macro_rules! excuses {
    ($($variant:ident $name:literal $doc:literal,)*) => {
        /// An outcome that would be a finding, were it not for an injected fault.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Excuse {
            $(#[doc = $doc] $variant,)*
        }

        impl Excuse {
            /// The name of each.
            pub const NAMES: &[&str] = &[$($name,)*];

            /// The name under which its uses are counted.
            pub fn name(self) -> &'static str {
                Excuse::NAMES[self as usize]
            }
        }
    };
}

excuses! {
    InDoubt "in-doubt" "A commit that failed or was cut off is there whole or not at all.",
    AbandonedTail "abandoned-tail" "A read-only handle read a failed commit before a resume.",
    NoRoom "no-room" "A call is refused while the disk or the limit is nearly reached.",
    Crashed "crashed" "A file call fails in a process that has crashed.",
    InjectedError "injected-error" "A call reports the very error that it met.",
    BackgroundError "background-error" "A store reports an error that its background task met.",
    Halted "halted" "A write is refused, because an earlier write or sync has failed.",
    HaltedUpkeep "halted-upkeep" "A halted database neither syncs by the clock nor tidies up.",
    StalledUpkeep "stalled-upkeep" "A stalled call holds up what is due by the clock.",
    BlockedUpkeep "blocked-upkeep" "Errors that go on, or rot, keep upkeep from its work.",
    FailedDrop "failed-drop" "A drop met an error, and so wrote no checkpoint.",
    DroppedTicket "dropped-ticket" "A ticket that nobody waited for may have met an error.",
    DiscardedCache "discarded-cache" "Buffered commits went with the cache, after a failed sync.",
    DamagedFile "damaged-file" "A call reports damage in a file that has rotted.",
    BusError "bus-error" "A process died as it touched a mapped segment that cannot be read.",
    DamagedLink "damaged-link" "A backup shares a segment whose rot it did not verify.",
    BlindSpot "blind-spot" "Rot took the end of the log, and each voucher for it.",
    Stale "stale" "The writer has removed a file that a read-only handle wanted.",
    RepairLostKeys "repair-lost-keys" "Repair gave up keys of a rotten segment.",
    RepairLostCommits "repair-lost-commits" "Repair gave up commits that rot had reached.",
    RepairPastTear "repair-past-tear" "Repair kept commits behind a tear that rot had hidden.",
    RepairMissingFile "repair-missing-file" "With no checkpoint, a missing segment went unnoticed.",
    RepairStrayFile "repair-stray-file" "With no checkpoint, a stray file brought back a key.",
}
