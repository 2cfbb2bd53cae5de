//! Lists what is unsynced, and turns a crash image into the disk that the next boot finds.
//! Synced bytes change only where a hostile device garbles the sector around them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::inode::{Inode, Step, Write};
use super::pages::{PAGE_BYTES, Page, Pages};
use super::state::State;
use super::tree::{FileId, Tree};
use crate::image::{Change, CrashImage, Device, Fate, Item, Pending};
use crate::{EventKind, FaultKind, Random, Settled};

impl State {
    pub(super) fn pending(&self) -> Pending {
        let mut items = entry_items(&self.tree);
        for (file, inode) in &self.tree.files {
            if !inode.unsynced.is_empty() {
                let path = self.tree.path(&inode.name);
                items.extend(file_items(*file, inode, &path, self.sector_bytes));
            }
        }
        let mut seen: BTreeMap<&Change, u32> = BTreeMap::new();
        for item in &mut items {
            let count = seen.entry(&item.change).or_default();
            item.occurrence = *count;
            *count += 1;
        }
        Pending {
            device: self.device,
            items,
        }
    }

    /// Returns the part of `image` that took effect.
    pub(super) fn restore_power(&mut self, image: &CrashImage) -> CrashImage {
        self.cut_power();
        let items = self.pending().items;
        let wanted: BTreeMap<(&Change, u32), Fate> = (image.verdicts.iter())
            .map(|verdict| ((&verdict.change, verdict.occurrence), verdict.fate))
            .collect();
        let fate = |item: &Item| match wanted.get(&(&item.change, item.occurrence)) {
            Some(fate) => allowed(item, *fate, self.device),
            None => Fate::Kept,
        };
        let mut fates: Vec<(&Item, Fate)> = items.iter().map(|item| (item, fate(item))).collect();

        let (entries, contents) = fates.split_at_mut(self.tree.unsynced.len());
        for of_file in contents.chunk_by_mut(|a, b| a.0.file == b.0.file) {
            self.settle_file(of_file);
        }
        let mut lands: Vec<bool> = entries.iter().map(|one| one.1 == Fate::Kept).collect();
        self.tree.settle_entries(&mut lands);
        for (entry, _) in entries.iter_mut().zip(lands).filter(|(_, lands)| *lands) {
            entry.1 = Fate::Kept;
        }
        self.evict_caches();
        self.powered = true;

        let losses = fates.iter().filter(|(_, fate)| *fate != Fate::Kept);
        for (item, fate) in losses.clone() {
            self.journal.tally(loss_kind(&item.change, *fate));
        }
        self.log(|| {
            let line = |(item, fate): &(&Item, Fate)| Settled {
                verdict: item.verdict(*fate),
                calls: item.calls.clone(),
            };
            EventKind::PowerRestored(fates.iter().map(line).collect())
        });
        losses.map(|(item, fate)| item.verdict(*fate)).collect()
    }

    /// Settles one file. A sector past the length that survives is lost, whatever was asked.
    fn settle_file(&mut self, fates: &mut [(&Item, Fate)]) {
        let Some(file) = fates[0].0.file else {
            return;
        };
        let sector_bytes = self.sector_bytes;
        let mut length = Fate::Lost;
        let mut sectors = BTreeMap::new();
        for (item, fate) in fates.iter() {
            match item.change {
                Change::Sector { offset, .. } => drop(sectors.insert(offset, (*fate, 0))),
                _ => length = *fate,
            }
        }
        let wants_stale = fates.iter().any(|one| matches!(one.1, Fate::Stale(_)));
        let stale = wants_stale.then(|| stale_pages(&self.tree, file));
        let stale = stale.unwrap_or_default();

        let inode = self.tree.file_mut(file);
        let synced_size = land_steps(inode, length, &mut sectors, sector_bytes);
        for (item, fate) in fates {
            let Change::Sector { offset, .. } = item.change else {
                continue;
            };
            let end = offset + sector_bytes;
            let grown = offset.max(synced_size)..end.min(inode.size);
            *fate = match *fate {
                Fate::Kept | Fate::Lost | Fate::Version(_) => *fate,
                _ if offset >= inode.size => Fate::Lost,
                Fate::Garbage(_) | Fate::Stale(_) if grown.is_empty() => Fate::Lost,
                Fate::Stale(seed) if stale.is_empty() => Fate::Garbage(seed),
                other => other,
            };
            match *fate {
                Fate::Garbled(seed) => write_noise(&mut inode.media, offset..end, seed),
                Fate::Garbage(seed) => write_noise(&mut inode.media, grown, seed),
                Fate::Stale(seed) => write_stale(&mut inode.media, grown, &stale, seed),
                _ => {}
            }
        }
        inode.media.cut(inode.size);
        inode.diverged = true;
    }
}

fn entry_items(tree: &Tree) -> Vec<Item> {
    let items = tree.unsynced.iter().map(|operation| {
        let from = operation.from.as_ref().map(|name| tree.path(name));
        let to = operation.to.as_ref().map(|name| tree.path(name));
        let change = match (from, to) {
            (Some(from), Some(to)) => Change::Rename { from, to },
            (Some(path), None) => Change::Remove(path),
            (None, path) => Change::Create(path.unwrap_or_default()),
        };
        Item {
            change,
            occurrence: 0,
            calls: vec![operation.call],
            file: None,
            grown: false,
            crosses_page: false,
        }
    });
    items.collect()
}

fn file_items(file: FileId, inode: &Inode, path: &str, sector_bytes: u64) -> Vec<Item> {
    let mut resizes = Vec::new();
    let mut sectors: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
    let (mut shortest, mut longest) = (inode.durable_size, inode.durable_size);
    for step in &inode.unsynced {
        match step {
            Step::Resize { call, to, .. } => {
                resizes.push(*call);
                shortest = shortest.min(*to);
                longest = longest.max(*to);
            }
            Step::Write(write) => {
                for offset in write.sectors.clone().step_by(sector_bytes as usize) {
                    sectors.entry(offset).or_default().push(write.call);
                }
            }
        }
    }

    let item = |change, calls, grown| Item {
        change,
        occurrence: 0,
        calls,
        file: Some(file),
        grown,
        crosses_page: false,
    };
    let length = (!resizes.is_empty()).then(|| Item {
        crosses_page: !inode.midway_pages().is_empty(),
        ..item(Change::Length(path.into()), resizes, false)
    });
    let sectors = sectors.into_iter().map(|(offset, calls)| {
        let grown = longest.min(offset + sector_bytes) > shortest;
        let path = path.into();
        item(Change::Sector { path, offset }, calls, grown)
    });
    length.into_iter().chain(sectors).collect()
}

/// The nearest fate to `fate` that `item` can have.
fn allowed(item: &Item, fate: Fate, device: Device) -> Fate {
    match fate {
        Fate::Kept => Fate::Kept,
        Fate::Lost | Fate::Version(0) => Fate::Lost,
        Fate::Version(count) if count as usize >= item.calls.len() => Fate::Kept,
        Fate::Version(_) => fate,
        Fate::Midway(_) if item.crosses_page => fate,
        Fate::Midway(_) => Fate::Lost,
        Fate::Torn(seed) | Fate::Garbled(seed) | Fate::Garbage(seed) | Fate::Stale(seed) => {
            let mut spoilers = item.spoilers(device, seed);
            spoilers.find(|one| *one == fate).unwrap_or(Fate::Lost)
        }
    }
}

fn landed_versions(fate: Fate) -> u32 {
    match fate {
        Fate::Kept => u32::MAX,
        Fate::Version(count) => count,
        _ => 0,
    }
}

fn loss_kind(change: &Change, fate: Fate) -> FaultKind {
    match (change, fate) {
        (_, Fate::Torn(_)) => FaultKind::TornSector,
        (_, Fate::Garbled(_)) => FaultKind::GarbledSector,
        (_, Fate::Garbage(_)) => FaultKind::GarbageTail,
        (_, Fate::Stale(_)) => FaultKind::StaleTail,
        (Change::Sector { .. }, _) => FaultKind::LostSector,
        (Change::Length(_), _) => FaultKind::LostLength,
        _ => FaultKind::LostEntry,
    }
}

/// The place with this number among [`Inode::midway_pages`], counting round and round. A sparse
/// file has too many to list.
fn midway_length(inode: &Inode, number: u32) -> (u32, u64) {
    let places = inode.midway_pages();
    let count = |pages: &Range<u64>| pages.end - pages.start;
    let total: u64 = places.iter().map(|(_, pages)| count(pages)).sum();
    let mut rest = u64::from(number) % total;
    for (resizes, pages) in places {
        if rest < count(&pages) {
            return (resizes, (pages.start + rest) * PAGE_BYTES as u64);
        }
        rest -= count(&pages);
    }
    unreachable!("the counts add up to the total")
}

/// Lands the changes of length that `length` keeps, and the writes that each sector's fate keeps;
/// `sectors` also counts the writes seen. Returns how much of the synced file is left.
fn land_steps(
    inode: &mut Inode,
    length: Fate,
    sectors: &mut BTreeMap<u64, (Fate, u32)>,
    sector_bytes: u64,
) -> u64 {
    let (mut resizes, midway_size) = match length {
        Fate::Midway(number) => {
            let (resizes, size) = midway_length(inode, number);
            (resizes, Some(size))
        }
        _ => (landed_versions(length), None),
    };
    let mut synced_size = inode.durable_size;
    for step in std::mem::take(&mut inode.unsynced) {
        match step {
            Step::Resize {
                from, to, cut_at, ..
            } if resizes > 0 => {
                resizes -= 1;
                inode.durable_size = to;
                if to < from {
                    inode.media.cut(cut_at);
                    synced_size = synced_size.min(to);
                }
            }
            Step::Resize { .. } => {}
            Step::Write(write) => {
                for (offset, (fate, seen)) in sectors.range_mut(write.sectors.clone()) {
                    let sector = *offset..offset + sector_bytes;
                    *seen += 1;
                    if let Fate::Torn(seed) = *fate {
                        tear(&write, &mut inode.media, sector, seed.wrapping_add(*seen));
                    } else if *seen <= landed_versions(*fate) {
                        write.land(&mut inode.media, sector);
                    }
                }
            }
        }
    }
    inode.durable_size = midway_size.unwrap_or(inode.durable_size);
    inode.size = inode.durable_size;
    synced_size
}

/// Lands some runs of the bytes that `write` put in `sector`: its start, its end, or scattered.
fn tear(write: &Write, media: &mut Pages, sector: Range<u64>, seed: u32) {
    let mut random = Random::numbered(seed.into(), "tear", sector.start);
    let start = write.written.start.max(sector.start);
    let end = write.written.end.min(sector.end);
    if start >= end {
        // The sector only shares a page with the write, so its old and new bytes are the same.
        return;
    }
    let cut_count = *random.pick(&[1, 1, 2, 9]);
    let mut cuts: Vec<u64> = (0..cut_count)
        .map(|_| start + 1 + random.below(end - start - 1))
        .chain([start, end])
        .collect();
    cuts.sort_unstable();
    for run in cuts.windows(2).skip(random.below(2) as usize).step_by(2) {
        write.land(media, run[0]..run[1]);
    }
}

fn write_noise(media: &mut Pages, range: Range<u64>, seed: u32) {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    Random::numbered(seed.into(), "noise", range.start).fill(&mut bytes);
    media.write(&bytes, range.start);
}

/// Pages of deleted files, and the first pages of the other files.
fn stale_pages(tree: &Tree, except: FileId) -> Vec<Page> {
    let others = tree.files.iter().filter(|(file, _)| **file != except);
    let live = others.flat_map(|(_, inode)| inode.media.iter().take(4).map(|(_, page)| page));
    tree.freed.iter().chain(live).cloned().collect()
}

/// The bytes keep their place in the page, as they would in a reused block, so that they look as
/// much like valid data as they can.
fn write_stale(media: &mut Pages, range: Range<u64>, pages: &[Page], seed: u32) {
    let page = &pages[seed as usize % pages.len()];
    let byte = |offset: u64| page[(offset % PAGE_BYTES as u64) as usize];
    let bytes: Vec<u8> = range.clone().map(byte).collect();
    media.write(&bytes, range.start);
}
