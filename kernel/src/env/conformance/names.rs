//! The promises about names and directories.

use std::io::ErrorKind::{AlreadyExists, DirectoryNotEmpty, NotFound};
use std::path::Path;

use super::Check;
use super::scene::{Outcome, Scene, ensure, fails, fails_with, holds, ok, same, write};
use crate::env::OpenMode::{CreateNew, Read, ReadWrite};
use crate::env::{FileKind, Metadata};

#[rustfmt::skip]
pub(super) const CHECKS: &[Check] = &[
    ("a missing name is NotFound, and is not made", missing_name),
    ("a missing parent is NotFound, and is not made", missing_parent),
    ("a name that is taken is AlreadyExists, and is left as it is", taken_name),
    ("a file is not taken for a directory, nor a directory for a file", wrong_kind),
    ("metadata tells the kind, and a file's length", metadata),
    ("list_dir gives a directory's own names, sorted", listing),
    ("remove_dir removes a directory only if it is empty", remove_dir),
    ("rename moves a file, and replaces any at its target", rename),
    ("a handle follows its file through renames and removal", handle_follows),
    ("hard_link gives the same file a second name", hard_link),
    ("hard_link needs a file to link and a free name", hard_link_errors),
    ("absolute names the same file from the root", absolute),
];

fn missing_name(scene: &mut Scene<'_>) -> Outcome {
    let (fs, path) = (&scene.fs, &scene.path("missing"));
    fails_with(NotFound, "open as Read", fs.open(path, Read))?;
    fails_with(NotFound, "open as ReadWrite", fs.open(path, ReadWrite))?;
    fails_with(NotFound, "metadata", fs.metadata(path))?;
    fails_with(NotFound, "list_dir", fs.list_dir(path))?;
    fails_with(NotFound, "sync_dir", fs.sync_dir(path))?;
    fails_with(NotFound, "remove_file", fs.remove_file(path))?;
    fails_with(NotFound, "remove_dir", fs.remove_dir(path))?;
    scene.create("target", b"kept")?;
    fails_with(NotFound, "rename", fs.rename(path, &scene.path("target")))?;
    scene.holds("target", b"kept")?;
    scene.lists(&["target"])
}

fn missing_parent(scene: &mut Scene<'_>) -> Outcome {
    let (fs, path) = (&scene.fs, &scene.path("missing/child"));
    scene.create("file", b"kept")?;
    fails_with(NotFound, "open as CreateNew", fs.open(path, CreateNew))?;
    fails_with(NotFound, "create_dir", fs.create_dir(path))?;
    fails_with(NotFound, "lock", fs.lock(path))?;
    fails_with(NotFound, "rename", fs.rename(&scene.path("file"), path))?;
    scene.lists(&["file"])
}

fn taken_name(scene: &mut Scene<'_>) -> Outcome {
    scene.create("file", b"kept")?;
    scene.create_dir("directory")?;
    let (fs, file) = (&scene.fs, &scene.path("file"));
    fails_with(AlreadyExists, "open as CreateNew", fs.open(file, CreateNew))?;
    fails_with(AlreadyExists, "create_dir over a file", fs.create_dir(file))?;
    let again = fs.create_dir(&scene.path("directory"));
    fails_with(AlreadyExists, "create_dir over a directory", again)?;
    scene.holds("file", b"kept")
}

/// Systems differ in the kinds of these errors.
fn wrong_kind(scene: &mut Scene<'_>) -> Outcome {
    scene.create("file", b"kept")?;
    scene.create_dir("directory")?;
    let (fs, file, directory) = (&scene.fs, &scene.path("file"), &scene.path("directory"));
    fails("list_dir of a file", fs.list_dir(file))?;
    fails("remove_dir of a file", fs.remove_dir(file))?;
    fails("create_dir in a file", fs.create_dir(&file.join("child")))?;
    fails("open in a file", fs.open(&file.join("child"), CreateNew))?;
    fails("remove_file of a directory", fs.remove_file(directory))?;
    fails("rename over a directory", fs.rename(file, directory))?;
    fails("lock of a directory", fs.lock(directory))?;
    for mode in [ReadWrite, CreateNew] {
        fails("open of a directory to write", fs.open(directory, mode))?;
    }
    let opened = fs.open(directory, Read);
    let read = opened.and_then(|file| file.read_full_at(&mut [0], 0));
    fails("reading a directory", read)?;
    scene.holds("file", b"kept")?;
    scene.lists(&["directory", "file"])
}

fn metadata(scene: &mut Scene<'_>) -> Outcome {
    let of = |name| ok("metadata", scene.fs.metadata(&scene.path(name)));
    scene.create_dir("directory")?;
    let kind = of("directory")?.kind;
    same("the kind of a directory", kind, FileKind::Directory)?;
    let file = scene.create("file", b"")?;
    same("a new file", of("file")?, Metadata::new(FileKind::File, 0))?;
    write(&*file, b"abc", 5000)?;
    same("the size after an unsynced write", of("file")?.size, 5003)
}

fn listing(scene: &mut Scene<'_>) -> Outcome {
    scene.lists(&[])?;
    scene.create_dir("a")?;
    for name in ["b", "9", "a/inner", "a.b", "Z", "10", ".hidden", "a b"] {
        scene.create(name, b"")?;
    }
    scene.lists(&[".hidden", "10", "9", "Z", "a", "a b", "a.b", "b"])
}

fn remove_dir(scene: &mut Scene<'_>) -> Outcome {
    let remove = || scene.fs.remove_dir(&scene.path("directory"));
    scene.create_dir("directory")?;
    scene.create("directory/file", b"kept")?;
    fails_with(DirectoryNotEmpty, "remove_dir", remove())?;
    scene.holds("directory/file", b"kept")?;
    scene.remove_file("directory/file")?;
    ok("remove_dir", remove())?;
    scene.lists(&[])
}

fn rename(scene: &mut Scene<'_>) -> Outcome {
    scene.create("first", b"new")?;
    scene.create("third", b"old and longer")?;
    scene.rename("first", "second")?;
    scene.lists(&["second", "third"])?;
    scene.rename("second", "third")?;
    scene.holds("third", b"new")?;
    scene.rename("third", "third")?;
    scene.create_dir("directory")?;
    scene.rename("third", "directory/fourth")?;
    scene.holds("directory/fourth", b"new")?;
    scene.lists(&["directory"])
}

fn handle_follows(scene: &mut Scene<'_>) -> Outcome {
    let moved = scene.create("from", b"moved")?;
    let replaced = scene.create("to", b"replaced")?;
    scene.rename("from", "to")?;
    write(&*moved, b"M", 0)?;
    scene.holds("to", b"Moved")?;
    holds("a file that a rename replaced", &*replaced, b"replaced")?;

    scene.remove_file("to")?;
    scene.create("to", b"another")?;
    write(&*moved, b"!", 5)?;
    ok("sync_data of a removed file", moved.sync_data())?;
    holds("a removed file", &*moved, b"Moved!")?;
    scene.holds("to", b"another")
}

fn hard_link(scene: &mut Scene<'_>) -> Outcome {
    let file = scene.create("first", b"shared")?;
    scene.hard_link("first", "second")?;
    write(&*file, b"S", 0)?;
    scene.holds("second", b"Shared")?;
    drop(file);
    scene.remove_file("first")?;
    scene.holds("second", b"Shared")?;
    scene.lists(&["second"])
}

fn hard_link_errors(scene: &mut Scene<'_>) -> Outcome {
    let link = |from, to| scene.fs.hard_link(&scene.path(from), &scene.path(to));
    scene.create("file", b"linked")?;
    scene.create("taken", b"kept")?;
    scene.hard_link("file", "link")?;
    fails_with(AlreadyExists, "hard_link", link("file", "taken"))?;
    fails_with(NotFound, "hard_link of nothing", link("missing", "new"))?;
    fails_with(NotFound, "hard_link into nothing", link("file", "no/new"))?;
    scene.holds("taken", b"kept")?;
    scene.lists(&["file", "link", "taken"])
}

fn absolute(scene: &mut Scene<'_>) -> Outcome {
    let absolute = |path: &Path| ok("absolute", scene.fs.absolute(path));
    let found = absolute(Path::new("not/there"))?;
    ensure(found.has_root() && found.ends_with("not/there"), || {
        format!("absolute makes {found:?} of \"not/there\"")
    })?;
    same("an absolute path, made so again", absolute(&found)?, found)?;
    scene.create("file", b"same")?;
    let file = scene.fs.open(&absolute(&scene.path("file"))?, Read);
    holds("the file", &*ok("open by absolute path", file)?, b"same")
}
