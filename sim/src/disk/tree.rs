//! Directories and inodes, with the answers that Linux gives. Each directory has the entries that
//! lookups see and the entries on the media; the unsynced operations lead from one to the other.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::{Component, Path};
use std::sync::Arc;

use super::inode::Inode;
use super::pages::Page;

pub(super) type FileId = u64;
pub(super) type DirectoryId = usize;

pub(super) const ROOT: DirectoryId = 0;
const NAME_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    File(FileId),
    Directory(DirectoryId),
}

/// A place for an entry.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Name {
    pub directory: DirectoryId,
    pub text: Arc<OsStr>,
}

#[derive(Clone, Default)]
pub(super) struct Directory {
    /// The root has none.
    pub name: Option<Name>,
    pub entries: BTreeMap<Arc<OsStr>, Node>,
    pub durable: BTreeMap<Arc<OsStr>, Node>,
}

/// An unsynced operation: `node` loses one name, gains one, or both at once.
#[derive(Clone)]
pub(super) struct Operation {
    pub call: u64,
    pub node: Node,
    pub from: Option<Name>,
    pub to: Option<Name>,
}

#[derive(Clone)]
pub(super) struct Tree {
    pub directories: Vec<Directory>,
    pub files: BTreeMap<FileId, Arc<Inode>>,
    pub unsynced: Vec<Operation>,
    /// Files with no name in the cache, which a handle or the media may still reach.
    pub orphans: Vec<FileId>,
    /// Some pages of deleted files, which a grown file may show after a cut.
    pub freed: VecDeque<Page>,
    next_file: FileId,
}

impl Tree {
    pub(super) fn new() -> Tree {
        Tree {
            directories: vec![Directory::default()],
            files: BTreeMap::new(),
            unsynced: Vec::new(),
            orphans: Vec::new(),
            freed: VecDeque::new(),
            next_file: 1,
        }
    }

    /// A file that has a name or a handle.
    pub(super) fn file_mut(&mut self, file: FileId) -> &mut Inode {
        let inode = self.files.get_mut(&file);
        Arc::make_mut(inode.expect("a file in use is never collected"))
    }

    pub(super) fn find(&self, path: &Path) -> io::Result<Node> {
        if path.as_os_str().is_empty() {
            return Err(ErrorKind::NotFound.into());
        }
        let node = self.walk(path)?;
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            as_directory(node)?;
        }
        Ok(node)
    }

    fn walk(&self, path: &Path) -> io::Result<Node> {
        let mut node = Node::Directory(ROOT);
        for component in path.components() {
            let directory = &self.directories[as_directory(node)?];
            node = match component {
                Component::Normal(text) => {
                    let entry = directory.entries.get(checked(text)?);
                    *entry.ok_or(ErrorKind::NotFound)?
                }
                Component::ParentDir => {
                    Node::Directory(directory.name.as_ref().map_or(ROOT, |name| name.directory))
                }
                _ => node,
            };
        }
        Ok(node)
    }

    pub(super) fn find_file(&self, path: &Path) -> io::Result<FileId> {
        match self.find(path)? {
            Node::File(file) => Ok(file),
            Node::Directory(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn find_directory(&self, path: &Path) -> io::Result<DirectoryId> {
        as_directory(self.find(path)?)
    }

    /// The entry that `path` ends in, and what is there. A path such as `/` ends in no entry, and
    /// gives the error `nameless`.
    pub(super) fn place(
        &self,
        path: &Path,
        nameless: ErrorKind,
    ) -> io::Result<(Name, Option<Node>)> {
        let (Some(parent), Some(text)) = (path.parent(), path.file_name()) else {
            self.find(path)?;
            return Err(nameless.into());
        };
        let directory = as_directory(self.walk(parent)?)?;
        let node = self.directories[directory].entries.get(checked(text)?);
        let text = text.into();
        Ok((Name { directory, text }, node.copied()))
    }

    pub(super) fn vacancy(&self, path: &Path) -> io::Result<Name> {
        match self.place(path, ErrorKind::AlreadyExists)? {
            (name, None) => Ok(name),
            _ => Err(ErrorKind::AlreadyExists.into()),
        }
    }

    pub(super) fn path(&self, name: &Name) -> String {
        let parent = self.directories[name.directory].name.as_ref();
        let mut path = parent.map_or(String::new(), |parent| self.path(parent));
        path.push('/');
        path.push_str(&name.text.to_string_lossy());
        path
    }

    pub(super) fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let entries = &self.directories[self.find_directory(path)?].entries;
        Ok(entries.keys().map(|text| text.to_os_string()).collect())
    }

    pub(super) fn create_file(&mut self, name: Name, call: u64) -> FileId {
        let file = self.next_file;
        self.next_file += 1;
        self.files.insert(file, Arc::new(Inode::new(name.clone())));
        self.perform(call, Node::File(file), None, Some(name));
        file
    }

    pub(super) fn create_directory(&mut self, name: Name, call: u64) {
        let node = Node::Directory(self.directories.len());
        self.directories.push(Directory::default());
        self.perform(call, node, None, Some(name));
    }

    pub(super) fn remove_directory(&mut self, path: &Path, call: u64) -> io::Result<()> {
        let (name, node) = self.place(path, ErrorKind::ResourceBusy)?;
        let node = node.ok_or(ErrorKind::NotFound)?;
        self.check_empty(as_directory(node)?)?;
        self.perform(call, node, Some(name), None);
        Ok(())
    }

    pub(super) fn remove_file(&mut self, path: &Path, call: u64) -> io::Result<()> {
        let file = self.find_file(path)?;
        let (name, _) = self.place(path, ErrorKind::IsADirectory)?;
        self.perform(call, Node::File(file), Some(name), None);
        Ok(())
    }

    pub(super) fn link(&mut self, from: &Path, to: &Path, call: u64) -> io::Result<()> {
        let node = self.find(from)?;
        let name = self.vacancy(to)?;
        if let Node::Directory(_) = node {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.perform(call, node, None, Some(name));
        Ok(())
    }

    pub(super) fn rename(&mut self, from: &Path, to: &Path, call: u64) -> io::Result<()> {
        let (from, node) = self.place(from, ErrorKind::ResourceBusy)?;
        let (to, replaced) = self.place(to, ErrorKind::ResourceBusy)?;
        let node = node.ok_or(ErrorKind::NotFound)?;
        if self.holds(node, &to) {
            return Err(ErrorKind::InvalidInput.into());
        }
        match (node, replaced) {
            (_, None) => {}
            (_, Some(replaced)) if replaced == node => return Ok(()),
            (_, Some(replaced)) if self.holds(replaced, &from) => {
                return Err(ErrorKind::DirectoryNotEmpty.into());
            }
            (Node::Directory(_), Some(replaced)) => self.check_empty(as_directory(replaced)?)?,
            (_, Some(Node::Directory(_))) => return Err(ErrorKind::IsADirectory.into()),
            (_, Some(Node::File(_))) => {}
        }
        self.perform(call, node, Some(from), Some(to));
        Ok(())
    }

    /// Whether `name` lies anywhere under `node`.
    fn holds(&self, node: Node, name: &Name) -> bool {
        let parent = self.directories[name.directory].name.as_ref();
        node == Node::Directory(name.directory) || parent.is_some_and(|up| self.holds(node, up))
    }

    fn check_empty(&self, directory: DirectoryId) -> io::Result<()> {
        if self.directories[directory].entries.is_empty() {
            return Ok(());
        }
        Err(ErrorKind::DirectoryNotEmpty.into())
    }

    /// Changes the cached entries, and queues the change for the media.
    fn perform(&mut self, call: u64, node: Node, from: Option<Name>, to: Option<Name>) {
        if let Some(to) = &to {
            match node {
                Node::Directory(directory) => self.directories[directory].name = Some(to.clone()),
                Node::File(file) => {
                    let inode = self.file_mut(file);
                    inode.links += 1;
                    if from.is_some() {
                        inode.name = to.clone();
                    }
                }
            }
            let entries = &mut self.directories[to.directory].entries;
            let replaced = entries.insert(to.text.clone(), node);
            self.unlinked(replaced);
        }
        if let Some(from) = &from {
            let removed = self.directories[from.directory].entries.remove(&from.text);
            self.unlinked(removed);
        }
        self.unsynced.push(Operation {
            call,
            node,
            from,
            to,
        });
    }

    pub(super) fn unlinked(&mut self, node: Option<Node>) {
        if let Some(Node::File(file)) = node {
            let inode = self.file_mut(file);
            inode.links -= 1;
            if inode.links == 0 {
                self.orphans.push(file);
            }
        }
    }
}

fn as_directory(node: Node) -> io::Result<DirectoryId> {
    match node {
        Node::Directory(directory) => Ok(directory),
        Node::File(_) => Err(ErrorKind::NotADirectory.into()),
    }
}

fn checked(text: &OsStr) -> io::Result<&OsStr> {
    if text.len() > NAME_BYTES {
        return Err(ErrorKind::InvalidFilename.into());
    }
    Ok(text)
}
