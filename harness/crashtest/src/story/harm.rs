//! Says what a fault did to the files, and marks the earlier calls whose bytes it took.

use stormkeel_sim::{
    Call, CallKind, Change, Damage, Delivery, Device, Fate, FaultKind, Rot, Settled, Verdict,
};

use super::timeline::{Entry, Kind};
use crate::machine::MachineSettings;

const MAX_LOSSES_PER_CUT: usize = 8;
const MAX_SURVIVORS_PER_CUT: usize = 3;
/// How many of the writes that one fault spoils are told. They are the last ones.
const MAX_SPOILED_WRITES: usize = 4;

/// What a power cut took and left, a line each.
pub(super) fn losses(unsynced: &[Settled], machine: &MachineSettings) -> Vec<String> {
    let verdicts = unsynced.iter().map(|settled| &settled.verdict);
    let (kept, lost): (Vec<_>, Vec<_>) = verdicts.partition(|verdict| verdict.fate == Fate::Kept);
    if unsynced.is_empty() {
        return vec!["nothing was unsynced".into()];
    }
    let first = lost.iter().take(MAX_LOSSES_PER_CUT);
    let mut lines = Vec::from_iter(first.map(|verdict| loss(verdict, machine)));
    if lost.len() > MAX_LOSSES_PER_CUT {
        let more = lost.len() - MAX_LOSSES_PER_CUT;
        lines.push(format!("{more} more changes were lost"));
    }

    // These do harm by surviving: they give up the old file, whatever became of the new.
    let gives_up =
        |one: &&&Verdict| matches!(one.change, Change::Rename { .. } | Change::Remove(_));
    let named = kept
        .iter()
        .filter(gives_up)
        .rev()
        .take(MAX_SURVIVORS_PER_CUT);
    let mut named = Vec::from_iter(named.map(ToString::to_string));
    named.dedup();
    let other = if named.is_empty() { "" } else { "other " };
    let rest = kept.len() - named.len();
    lines.extend(named.into_iter().rev());
    match rest {
        0 => {}
        1 => lines.push(format!("1 {other}unsynced change survived")),
        _ => lines.push(format!("{rest} {other}unsynced changes survived")),
    }
    lines
}

fn loss(verdict: &Verdict, machine: &MachineSettings) -> String {
    let device = match machine.device {
        Device::Hostile => "hostile",
        _ => "powersafe",
    };
    match verdict.fate {
        Fate::Torn(_) => format!("{verdict}: the {device} device mixed its old and new bytes"),
        Fate::Garbled(_) => format!(
            "{verdict}: the {device} device spoiled all {} bytes of it, synced or not",
            machine.sector_bytes
        ),
        _ => verdict.to_string(),
    }
}

/// Marks the synced writes that shared a sector which a cut has garbled.
pub(super) fn garble(entries: &mut [Entry], verdict: &Verdict, sector_bytes: u32) {
    let (Change::Sector { path, offset }, Fate::Garbled(_)) = (&verdict.change, verdict.fate)
    else {
        return;
    };
    let end = offset + u64::from(sector_bytes);
    let shares = |call: &Call| call.offset < end && call.offset + call.length > *offset;
    let writes = history(entries, path).filter(|entry| entry.kind == Kind::Change);
    let writes = writes.filter(|entry| is_write(entry) && entry.call.as_ref().is_some_and(shares));
    for write in writes.take(MAX_SPOILED_WRITES) {
        write.fate = Some("synced, but in the sector that is garbled".into());
        write.is_told = true;
    }
}

/// Whether a `sync_data` that meets this fault leaves bytes that no later sync writes.
pub(super) fn drops_bytes(kind: FaultKind) -> bool {
    kind.is_error() && !matches!(kind, FaultKind::Eio | FaultKind::SyncLands)
}

/// Marks the writes that a failed sync of `path` has covered. `entries` end before that sync.
pub(super) fn drop_writes(entries: &mut [Entry], path: &str, kind: FaultKind) {
    let fate = match kind {
        FaultKind::SyncPartlyKeepsCache | FaultKind::SyncPartlyRevertsCache => {
            "covered by the sync that fails, which writes only some of its bytes"
        }
        _ => "lost by the sync that fails",
    };
    let is_synced = |entry: &Entry| {
        let sync = entry
            .call
            .as_ref()
            .filter(|call| call.kind == CallKind::SyncData);
        sync.is_some_and(|call| call.error.is_none())
    };
    let unsynced = history(entries, path).take_while(|entry| !is_synced(entry));
    for write in unsynced
        .filter(|one| is_write(one))
        .take(MAX_SPOILED_WRITES)
    {
        write.fate = Some(fate.into());
        (write.kind, write.is_told) = (Kind::Lost, true);
    }
}

/// The calls on the file at `path` since it was made, under its earlier names too, the last first.
fn history<'a>(entries: &'a mut [Entry], path: &str) -> impl Iterator<Item = &'a mut Entry> {
    let mut name = Some(path.to_owned());
    entries.iter_mut().rev().filter(move |entry| {
        let Some(call) = &entry.call else {
            return false;
        };
        let is_done = call.error.is_none();
        if is_done && name.is_some() && call.to == name {
            name = Some(call.path.clone());
        }
        let is_its = name.as_ref() == Some(&call.path);
        if is_its && is_done && call.kind == CallKind::Create {
            name = None;
        }
        is_its
    })
}

fn is_write(entry: &Entry) -> bool {
    (entry.call.as_ref()).is_some_and(|call| call.kind == CallKind::Write)
}

/// The bytes that a fault reached.
pub(super) fn place(delivery: &Delivery) -> String {
    match &delivery.range {
        Some(range) => format!(
            "bytes {} to {} of {}",
            range.start, range.end, delivery.path
        ),
        None => format!("bytes of {}", delivery.path),
    }
}

pub(super) fn rot(damage: &Damage) -> String {
    let place = match damage.rot {
        Rot::FlipBit { offset, .. }
        | Rot::ZeroSector(offset)
        | Rot::UnreadableSector(offset)
        | Rot::LostWrite(offset)
        | Rot::Truncate(offset) => format!(", at byte {offset}"),
        Rot::MisdirectedWrite { from, to } => format!(", from byte {from} to byte {to}"),
        _ => String::new(),
    };
    format!("rot: {} in {}{place}", damage.rot.kind(), damage.path)
}
