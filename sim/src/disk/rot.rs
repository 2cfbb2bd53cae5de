//! Damage to stored files. It strikes the media, the cache and every mapping at once, and is
//! recorded only if it changed something.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::inode::{Inode, Step};
use super::state::State;
use super::tree::{FileId, Node};
use crate::{Damage, EventKind, Rot};

impl State {
    pub(super) fn rot(&mut self, path: &Path, rot: Rot) -> io::Result<bool> {
        let file = self.tree.find_file(path)?;
        let (name, _) = self.tree.place(path, ErrorKind::IsADirectory)?;
        if rot == Rot::Remove {
            // An unsynced operation must not bring the name back.
            for operation in &mut self.tree.unsynced {
                operation.to.take_if(|to| *to == name);
            }
            (self.tree.unsynced).retain(|one| one.from.is_some() || one.to.is_some());
            let directory = &mut self.tree.directories[name.directory];
            directory.durable.remove(&name.text);
            let removed = directory.entries.remove(&name.text);
            self.tree.unlinked(removed);
        } else if spoil(self.tree.file_mut(file), rot, self.sector_bytes) {
            self.views.refresh(file, &self.tree.files[&file]);
        } else {
            return Ok(false);
        }

        let damage = Damage {
            path: self.tree.path(&name),
            inode: file,
            rot,
            at: self.stamp(),
        };
        self.journal.tally(rot.kind());
        self.journal.digest.add_bytes(format!("{rot:?}").as_bytes());
        self.log(|| EventKind::Rot(damage.clone()));
        self.damage.push(damage);
        self.collect();
        Ok(true)
    }

    pub(super) fn is_damaged(&self, path: &Path) -> bool {
        let file: Option<FileId> = match self.tree.find(path) {
            Ok(Node::File(file)) => Some(file),
            _ => None,
        };
        let absolute = Path::new("/").join(path);
        let hit = |one: &Damage| Some(one.inode) == file || Path::new(&one.path) == absolute;
        self.damage.iter().any(hit)
    }
}

/// Returns whether the file changed.
fn spoil(inode: &mut Inode, rot: Rot, sector_bytes: u64) -> bool {
    let start = |offset: u64| offset - offset % sector_bytes;
    let length = sector_bytes as usize;
    let revert = |inode: &mut Inode, offset: u64| {
        let earlier = inode.earlier.to_vec(start(offset), length);
        overwrite(inode, &earlier, start(offset))
    };
    match rot {
        Rot::FlipBit { offset, bit } if offset < inode.size => {
            let byte = inode.cache.to_vec(offset, 1)[0] ^ (1 << (bit % 8));
            overwrite(inode, &[byte], offset)
        }
        Rot::ZeroSector(offset) => overwrite(inode, &vec![0; length], start(offset)),
        Rot::UnreadableSector(offset) if offset < inode.size => {
            overwrite(inode, &vec![0; length], start(offset));
            inode.unreadable.insert(start(offset))
        }
        Rot::LostWrite(offset) if offset < inode.durable_size => revert(inode, offset),
        Rot::MisdirectedWrite { from, to } if from < inode.durable_size => {
            let bytes = inode.media.to_vec(start(from), length);
            start(from) != start(to) && revert(inode, from) | overwrite(inode, &bytes, start(to))
        }
        Rot::Truncate(size) if size < inode.size => {
            truncate(inode, size);
            true
        }
        _ => false,
    }
}

/// Replaces bytes inside the file, and returns whether reads see a difference.
fn overwrite(inode: &mut Inode, bytes: &[u8], offset: u64) -> bool {
    let within = |size: u64| &bytes[..size.saturating_sub(offset).min(bytes.len() as u64) as usize];
    let cached = within(inode.size);
    if inode.cache.to_vec(offset, cached.len()) == cached {
        return false;
    }
    inode.cache.write(cached, offset);
    inode.media.write(within(inode.durable_size), offset);
    inode.diverged = true;
    true
}

fn truncate(inode: &mut Inode, size: u64) {
    inode.resize(size, u64::MAX);
    inode.media.cut(size);
    inode.durable_size = inode.durable_size.min(size);
    // No unsynced length may grow the file again.
    for step in &mut inode.unsynced {
        if let Step::Resize { to, cut_at, .. } = step {
            (*to, *cut_at) = (size.min(*to), size.min(*cut_at));
        }
    }
}
