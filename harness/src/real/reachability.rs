//! Whether a power cut on the simulated disk can leave a given tree.
//!
//! There are too many crash images to try, so it settles the names first, then the lengths, and then
//! each sector, whose fate does not depend on that of any other. It asks the simulator for each
//! outcome, and knows none of its rules.

use std::io;

use stormkeel_sim::{Change, Disk, Fate};

use super::calls::{Tree, read_tree};

const SECTOR_BYTES: usize = 512;
/// No call of a sequence takes a length past the ends of more pages than this.
const PAGES_PER_CALL: u32 = 4;

/// How the simulator comes to a tree, from the best answer to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reachability {
    /// By keeping all that is unsynced, or by losing it all.
    AllOrNothing,
    /// By keeping some of it.
    Mixed,
    /// Only if noise in a file that has grown may stand for any bytes.
    WithNoise,
    Never,
}

/// The fates of the directory operations and of the lengths, each in the disk's order.
#[derive(Clone, Copy)]
struct MetadataFates<'a> {
    entries: &'a [Fate],
    lengths: &'a [Fate],
}

/// No sector or length of `disk` has more unsynced versions than `versions`.
pub fn reach(disk: &Disk, real: &Tree, versions: u32) -> io::Result<Reachability> {
    let pending = disk.pending();
    let is_length = |change: &&Change| matches!(change, Change::Length(_));
    let is_sector = |change: &&Change| matches!(change, Change::Sector { .. });
    let length_count = pending.changes().filter(is_length).count();
    let entry_count = pending.changes().filter(|it| !is_sector(it)).count() - length_count;
    for fate in [Fate::Kept, Fate::Lost] {
        let (entries, lengths) = (&vec![fate; entry_count], &vec![fate; length_count]);
        if outcome(disk, MetadataFates { entries, lengths }, fate)? == *real {
            return Ok(Reachability::AllOrNothing);
        }
    }

    let midway = (0..versions * PAGES_PER_CALL).map(Fate::Midway);
    let versions = Vec::from_iter((0..=versions).map(Fate::Version));
    let length_fates = Vec::from_iter(versions.iter().copied().chain(midway));
    let mut best = Reachability::Never;
    for entries in &combinations(&vec![vec![Fate::Kept, Fate::Lost]; entry_count]) {
        let lengths = &[];
        let named = outcome(disk, MetadataFates { entries, lengths }, Fate::Kept)?;
        if !named.keys().eq(real.keys()) {
            continue;
        }
        // A length bears on its own file alone, so each is narrowed down by itself.
        let mut choices = vec![Vec::new(); length_count];
        for (index, choice) in choices.iter_mut().enumerate() {
            for fate in &length_fates {
                let lengths = &[&vec![Fate::Kept; index][..], &[*fate]].concat();
                let tree = outcome(disk, MetadataFates { entries, lengths }, Fate::Kept)?;
                let mut files = sizes(&tree).zip(sizes(&named)).zip(sizes(real));
                if files.all(|((size, untouched), real)| size == untouched || size == real) {
                    choice.push(*fate);
                }
            }
        }
        for lengths in &combinations(&choices) {
            let outline = MetadataFates { entries, lengths };
            if sizes(&outcome(disk, outline, Fate::Kept)?).eq(sizes(real)) {
                best = best.min(reach_of_bytes(disk, outline, &versions, real)?);
            }
            if best == Reachability::Mixed {
                return Ok(best);
            }
        }
    }
    Ok(best)
}

fn reach_of_bytes(
    disk: &Disk,
    outline: MetadataFates,
    fates: &[Fate],
    real: &Tree,
) -> io::Result<Reachability> {
    let outcomes = |fates: &[Fate]| -> io::Result<Vec<Tree>> {
        let trees = fates.iter().map(|fate| outcome(disk, outline, *fate));
        trees.collect()
    };
    let exact = outcomes(fates)?;
    let noisy = outcomes(&[1, 2, 3, 4].map(Fate::Garbage))?;
    let exact = Vec::from_iter(exact.iter().map(sectors));
    let noisy = Vec::from_iter(noisy.iter().map(sectors));

    let mut worst = Reachability::Mixed;
    for (index, sector) in sectors(real).into_iter().enumerate() {
        if exact.iter().any(|sectors| sectors[index] == sector) {
            continue;
        }
        // A byte is noise if it changes with the seed.
        let first = noisy[0][index];
        let is_noise = |at: usize| noisy.iter().any(|other| other[index][at] != first[at]);
        if !(0..sector.len()).all(|at| sector[at] == first[at] || is_noise(at)) {
            return Ok(Reachability::Never);
        }
        worst = Reachability::WithNoise;
    }
    Ok(worst)
}

/// The tree after a cut in which every sector meets the same fate.
fn outcome(disk: &Disk, outline: MetadataFates, sectors: Fate) -> io::Result<Tree> {
    let (mut entries, mut lengths) = (outline.entries.iter(), outline.lengths.iter());
    let image = disk.pending().image(|change| match change {
        Change::Sector { .. } => sectors,
        Change::Length(_) => *lengths.next().unwrap_or(&Fate::Kept),
        _ => *entries.next().unwrap_or(&Fate::Kept),
    });
    let disk = disk.fork();
    disk.restore_power(&image);
    read_tree(&disk.driver_mount(), "/".as_ref())
}

/// Every way to take one fate from each of `choices`.
fn combinations(choices: &[Vec<Fate>]) -> Vec<Vec<Fate>> {
    let mut all = vec![Vec::new()];
    for fates in choices {
        let longer = |fate: &Fate| Vec::from_iter(all.iter().map(|it| [it, &[*fate][..]].concat()));
        all = fates.iter().flat_map(longer).collect();
    }
    all
}

fn sizes(tree: &Tree) -> impl Iterator<Item = Option<usize>> {
    tree.values().map(|bytes| bytes.as_ref().map(Vec::len))
}

fn sectors(tree: &Tree) -> Vec<&[u8]> {
    let files = tree.values().flatten();
    files.flat_map(|bytes| bytes.chunks(SECTOR_BYTES)).collect()
}

#[cfg(test)]
mod tests {
    use super::super::calls::{Call, sequence};
    use super::*;
    use stormkeel_crashtest::Random;

    fn disk_after(calls: &[Call]) -> Disk {
        let disk = Disk::default();
        let fs = disk.mount("caller");
        for call in calls {
            let _ = call.run(&fs, "/".as_ref());
        }
        disk
    }

    #[test]
    fn whatever_the_simulator_draws_is_within_reach() {
        for seed in 0..100 {
            let calls = sequence(&mut Random::new(seed, "calls"));
            let disk = disk_after(&calls);
            let cut = disk.fork();
            cut.restore_power(&disk.pending().draw(seed));
            let tree = read_tree(&cut.driver_mount(), "/".as_ref()).unwrap();
            let found = reach(&disk, &tree, calls.len() as u32).unwrap();
            assert_ne!(found, Reachability::Never, "seed {seed}");
        }
    }

    #[test]
    fn synced_names_lengths_and_bytes_are_held_to() {
        let write = |offset, byte| Call::Write {
            file: "a",
            offset,
            length: 1024,
            byte,
        };
        let syncs = [Call::Sync("a"), Call::SyncDirectory("")];
        let start = [Call::Create("a"), write(0, 1)];
        let disk = disk_after(&[&start[..], &syncs, &[write(512, 2)]].concat());
        let reach_of = |name: &str, sectors: &[u8]| {
            let bytes = sectors.iter().flat_map(|byte| [*byte; SECTOR_BYTES]);
            let tree = Tree::from([(name.into(), Some(bytes.collect()))]);
            reach(&disk, &tree, 2).unwrap()
        };
        assert_eq!(reach_of("a", &[1, 1]), Reachability::AllOrNothing);
        assert_eq!(reach_of("a", &[1, 1, 2]), Reachability::Mixed);
        assert_eq!(reach_of("a", &[1, 2, 9]), Reachability::WithNoise);
        assert_eq!(reach_of("a", &[1, 9, 2]), Reachability::Never);
        assert_eq!(reach_of("a", &[1]), Reachability::Never);
        assert_eq!(reach_of("b", &[1, 1]), Reachability::Never);
    }
}
