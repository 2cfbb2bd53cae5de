//! Faults as plain data: what happens, at which call, and what was really delivered.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{CallKind, ProcessId, Stamp};

/// An effect that waits for a file call, and strikes once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// What happens.
    pub effect: Effect,
    /// At which call.
    pub trigger: Trigger,
}

impl Fault {
    /// `effect`, at the call that `trigger` picks.
    pub fn new(effect: Effect, trigger: Trigger) -> Fault {
        Fault { effect, trigger }
    }
}

/// What a [`Fault`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Effect {
    /// The calling process dies. The cache lives on, still unsynced.
    Kill,
    /// Every process dies, and the disk waits for [`restore_power`](crate::Disk::restore_power).
    PowerCut,
    /// The call fails with `EIO`.
    Eio,
    /// A call that may need space fails with `ENOSPC`.
    NoSpace,
    /// A read or write of two bytes or more moves only some: half, or what
    /// [`Moment::Inside`] says.
    Short,
    /// A read or write fails with `EINTR`, having done nothing.
    Interrupt,
    /// A sync fails with `EIO`.
    FailedSync(SyncFailure),
    /// The call blocks its task.
    Stall {
        /// For how long.
        ms: u64,
    },
    /// The wall clock jumps.
    ClockJump {
        /// How far forward, or back if negative.
        ms: i64,
    },
    /// The cache drops its clean pages, or the share of them that [`Moment::Inside`] says, and the
    /// call goes on. Bytes that a failed sync left in the cache alone go back to what the media
    /// holds. Calls count only while there are such bytes, in any file.
    Evict,
    /// A sync fails with `ENOSPC`, as where blocks are only found at writeback. The bytes that it
    /// covered fare as in [`SyncFailure::KeepsCache`].
    FullAtSync,
}

impl Effect {
    /// Whether this can happen to a call of `kind` that moves `length` bytes.
    pub(crate) fn fits(self, kind: CallKind, length: u64) -> bool {
        use CallKind::*;
        match self {
            Effect::Short => matches!(kind, Read | Write) && length > 1,
            Effect::Interrupt => matches!(kind, Read | Write),
            Effect::FailedSync(_) | Effect::FullAtSync => kind.is_sync(),
            Effect::NoSpace => matches!(
                kind,
                Create | CreateDir | Rename | HardLink | Write | SetSize | Allocate
            ),
            _ => true,
        }
    }
}

/// What becomes of the bytes that a failed `sync_data` covered. The entries that a failed
/// `sync_dir` covered stay unsynced, unless they land.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum SyncFailure {
    /// They are marked clean and never written, but reads still see them.
    KeepsCache,
    /// They are never written, and reads see the old bytes again.
    RevertsCache,
    /// They are written, despite the error.
    Lands,
    /// Some pages are written, with the length, and the others fare as in `KeepsCache`. Half are
    /// written, or the share that [`Moment::Inside`] says, which also decides which. If the sync
    /// covers a single page, that is split by sectors.
    PartlyKeepsCache,
    /// Like `PartlyKeepsCache`, but reads see the old bytes of what was not written.
    PartlyRevertsCache,
}

/// Where in a call a fault strikes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Moment {
    /// The call has no effect.
    #[default]
    Before,
    /// A write has put some of its bytes in the cache. For other calls this is `Before`: they are
    /// atomic, or, like a sync, leave their partial states to the crash image. A partly failed
    /// sync and an eviction take their share of pages from it.
    Inside {
        /// How much of the write is done.
        percent: u8,
    },
    /// The call has its whole effect, but the caller never hears of success.
    After,
}

/// Picks a future file call. Only calls that the effect can happen to are counted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Trigger {
    /// How many matching calls pass first.
    pub skip: u64,
    /// Only calls of this kind match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<CallKind>,
    /// Only calls with a path that ends in this text match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suffix: Option<String>,
    /// Where in the call.
    pub moment: Moment,
}

impl Trigger {
    /// Before the next call.
    pub fn next() -> Trigger {
        Trigger::default()
    }

    /// Before the `n`th next call, counting from zero.
    pub fn nth(n: u64) -> Trigger {
        Trigger {
            skip: n,
            ..Trigger::default()
        }
    }

    /// Counts only calls of this kind.
    #[must_use]
    pub fn call(mut self, kind: CallKind) -> Trigger {
        self.call = Some(kind);
        self
    }

    /// Counts only calls whose path (either path, for a rename or link) ends in `suffix`.
    #[must_use]
    pub fn suffix(mut self, suffix: impl Into<String>) -> Trigger {
        self.suffix = Some(suffix.into());
        self
    }

    /// Strikes at `moment`.
    #[must_use]
    pub fn moment(mut self, moment: Moment) -> Trigger {
        self.moment = moment;
        self
    }

    pub(crate) fn matches(&self, kind: CallKind, path: &Path, to: Option<&Path>) -> bool {
        let named = |suffix: &String| {
            let ends = |path: &Path| {
                let bytes = path.as_os_str().as_encoded_bytes();
                bytes.ends_with(suffix.as_bytes())
            };
            ends(path) || to.is_some_and(ends)
        };
        self.call.is_none_or(|call| call == kind) && self.suffix.as_ref().is_none_or(named)
    }
}

/// A fault that reached a file call or a mapping.
///
/// A [`BusError`](FaultKind::BusError) counts as reaching the `map` call, and its range is what was
/// touched. An [`Evict`](FaultKind::Evict) is delivered once for each file that it changes, with
/// that file's path and a range that spans the changed bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The fault.
    pub kind: FaultKind,
    /// When, and to which task.
    pub at: Stamp,
    /// The caller.
    pub process: ProcessId,
    /// The call.
    pub call: CallKind,
    /// Its path.
    pub path: String,
    /// The new name, for a rename or a link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The bytes of the file that a read or write asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range: Option<Range<u64>>,
}

macro_rules! fault_kinds {
    ($($variant:ident $name:literal $doc:literal,)*) => {
        /// The kinds by which delivered faults are counted.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum FaultKind {
            $(#[doc = $doc] #[serde(rename = $name)] $variant,)*
        }

        impl FaultKind {
            /// Every kind.
            pub const ALL: &[FaultKind] = &[$(FaultKind::$variant,)*];

            /// The name in traces and reports, such as `power-cut`.
            pub fn name(self) -> &'static str {
                match self {
                    $(FaultKind::$variant => $name,)*
                }
            }
        }
    };
}

fault_kinds! {
    Kill "kill" "A process was killed.",
    PowerCut "power-cut" "The power was cut.",
    LostSector "lost-sector" "A cut left a sector at an older version.",
    LostLength "lost-length" "A cut left a file at an older length.",
    LostEntry "lost-entry" "A cut undid a directory operation.",
    TornSector "torn-sector" "A cut mixed old and new bytes in a sector.",
    GarbledSector "garbled-sector" "A cut garbled a whole sector.",
    GarbageTail "garbage-tail" "A cut left noise in the grown part of a file.",
    StaleTail "stale-tail" "A cut left another file's bytes in the grown part of a file.",
    SyncKeepsCache "failed-sync-keeps-cache" "See [`SyncFailure::KeepsCache`].",
    SyncRevertsCache "failed-sync-reverts-cache" "See [`SyncFailure::RevertsCache`].",
    SyncLands "failed-sync-lands" "See [`SyncFailure::Lands`].",
    Eio "eio" "A call failed with `EIO`.",
    NoSpace "enospc" "A call failed with `ENOSPC`.",
    ShortRead "short-read" "A read was cut short.",
    ShortWrite "short-write" "A write was cut short.",
    Interrupt "eintr" "A call failed with `EINTR`.",
    DescriptorLimit "descriptor-limit" "A call failed with `EMFILE`.",
    FlippedBit "flipped-bit" "A stored bit was flipped.",
    ZeroedSector "zeroed-sector" "A stored sector was zeroed.",
    UnreadableSector "unreadable-sector" "A stored sector became unreadable.",
    LostWrite "lost-write" "A synced sector went back to its earlier bytes.",
    MisdirectedWrite "misdirected-write" "A synced sector landed in the wrong place.",
    TruncatedFile "truncated-file" "A stored file lost its end.",
    MissingFile "missing-file" "A stored file vanished.",
    Stall "stall" "A call stalled.",
    ClockJump "clock-jump" "The wall clock jumped.",
    SyncPartlyKeepsCache "failed-sync-partly-keeps-cache" "See [`SyncFailure::PartlyKeepsCache`].",
    SyncPartlyRevertsCache "failed-sync-partly-reverts-cache" "See [`SyncFailure::PartlyRevertsCache`].",
    Evict "evict" "A file's bytes changed as pages left the cache. See [`Effect::Evict`].",
    BusError "sigbus" "A process died as it touched a mapped page that is unreadable or cut off.",
}

impl FaultKind {
    /// Whether a call that gets this fault returns an error that a retry loop does not hide,
    /// to a process that lives on.
    pub fn is_error(self) -> bool {
        use FaultKind::*;
        matches!(
            self,
            SyncKeepsCache
                | SyncRevertsCache
                | SyncLands
                | SyncPartlyKeepsCache
                | SyncPartlyRevertsCache
                | Eio
                | NoSpace
                | DescriptorLimit
        )
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
