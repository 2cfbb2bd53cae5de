//! How directory operations reach the media: by a sync, or by luck at a power cut.
//! A rename always lands whole, so its file is never left with neither name.

use std::collections::{BTreeMap, BTreeSet};

use super::tree::{DirectoryId, FileId, Name, Node, Operation, ROOT, Tree};

const FREED_PAGES: usize = 16;

impl Operation {
    fn names(&self) -> impl Iterator<Item = &Name> {
        self.from.iter().chain(&self.to)
    }

    fn shares_name(&self, other: &Operation) -> bool {
        self.names()
            .any(|name| other.names().any(|theirs| theirs == name))
    }

    /// Whether this can land only if `earlier` does. Reusing the name that a rename left, or
    /// moving its file on, would otherwise show half of that rename.
    fn needs(&self, earlier: &Operation) -> bool {
        let is_rename = earlier.from.is_some() && earlier.to.is_some();
        let moves_on = self.to.is_some() && self.from == earlier.to;
        is_rename && (self.to == earlier.from || moves_on)
    }
}

impl Tree {
    pub(super) fn sync_directory(&mut self, directory: DirectoryId) {
        let inside = |operation: &Operation| operation.names().any(|at| at.directory == directory);
        let mut lands: Vec<bool> = self.unsynced.iter().map(inside).collect();
        // A rename from another directory takes the earlier history of its names along.
        self.add_needed(&mut lands, Operation::shares_name);
        for (operation, lands) in std::mem::take(&mut self.unsynced).into_iter().zip(lands) {
            if lands {
                self.land(&operation);
            } else {
                self.unsynced.push(operation);
            }
        }
    }

    fn add_needed(&self, lands: &mut [bool], needs: fn(&Operation, &Operation) -> bool) {
        for index in (0..lands.len()).rev() {
            let earlier = &self.unsynced[index];
            let needed = |later: usize| lands[later] && needs(&self.unsynced[later], earlier);
            lands[index] = lands[index] || (index + 1..lands.len()).any(needed);
        }
    }

    fn land(&mut self, operation: &Operation) {
        if let Some(from) = &operation.from {
            let durable = &mut self.directories[from.directory].durable;
            if durable.get(&from.text) == Some(&operation.node) {
                durable.remove(&from.text);
            }
        }
        if let Some(to) = &operation.to {
            let durable = &mut self.directories[to.directory].durable;
            durable.insert(to.text.clone(), operation.node);
        }
    }

    /// Lands the operations that `lands` picks, adding to it those that they need, and forgets
    /// the rest. What no name then reaches is gone.
    pub(super) fn settle_entries(&mut self, lands: &mut [bool]) {
        if self.unsynced.is_empty() {
            return;
        }
        self.add_needed(lands, Operation::needs);
        for (operation, lands) in std::mem::take(&mut self.unsynced).iter().zip(lands) {
            if *lands {
                self.land(operation);
            }
        }

        let mut names = self.reload_directories();
        self.orphans.clear();
        for file in self.files.keys().copied().collect::<Vec<_>>() {
            let Some(names) = names.remove(&file) else {
                self.free(file);
                continue;
            };
            let inode = self.file_mut(file);
            inode.links = names.len() as u32;
            if !names.contains(&inode.name) {
                inode.name = names[0].clone();
            }
        }
    }

    /// Fills the cache from the media, and returns the names of each file that the root reaches.
    fn reload_directories(&mut self) -> BTreeMap<FileId, Vec<Name>> {
        let mut names: BTreeMap<FileId, Vec<Name>> = BTreeMap::new();
        let mut reached = BTreeSet::from([ROOT]);
        let mut queue = vec![ROOT];
        while let Some(directory) = queue.pop() {
            let mut entries = std::mem::take(&mut self.directories[directory].durable);
            entries.retain(|text, node| {
                let text = text.clone();
                let name = Name { directory, text };
                match *node {
                    Node::File(file) => names.entry(file).or_default().push(name),
                    Node::Directory(child) if reached.insert(child) => {
                        self.directories[child].name = Some(name);
                        queue.push(child);
                    }
                    // A directory has one name, as a filesystem check would see to.
                    Node::Directory(_) => return false,
                }
                true
            });
            self.directories[directory].entries = entries.clone();
            self.directories[directory].durable = entries;
        }
        for (id, directory) in self.directories.iter_mut().enumerate() {
            if !reached.contains(&id) {
                *directory = Default::default();
            }
        }
        names
    }

    /// Frees the files that no handle reaches and no power cut can bring back.
    pub(super) fn collect(&mut self, is_open: impl Fn(FileId) -> bool) {
        for file in std::mem::take(&mut self.orphans) {
            let node = Node::File(file);
            let needed = is_open(file)
                || self.unsynced.iter().any(|operation| operation.node == node)
                || (self.directories.iter()).any(|all| all.durable.values().any(|at| *at == node));
            if needed {
                self.orphans.push(file);
            } else {
                self.free(file);
            }
        }
    }

    fn free(&mut self, file: FileId) {
        if let Some(inode) = self.files.remove(&file) {
            let pages = inode.media.iter().take(FREED_PAGES / 4);
            self.freed.extend(pages.map(|(_, page)| page.clone()));
            let excess = self.freed.len().saturating_sub(FREED_PAGES);
            self.freed.drain(..excess);
        }
    }
}
