//! The promises about what survives a power cut. Handles stay open until the cut, so that closing
//! one cannot stand in for its sync.

use super::Check;
use super::scene::{Outcome, Scene, ok, pattern, write};

#[rustfmt::skip]
pub(super) const CHECKS: &[Check] = &[
    ("sync_data makes written bytes durable", bytes),
    ("sync_data makes a new length durable", lengths),
    ("sync_dir makes new, renamed and removed names durable", names),
    ("sync_dir makes a hard link durable", link),
];

fn bytes(scene: &mut Scene<'_>) -> Outcome {
    let mut expected = pattern(10_000);
    let file = scene.create("file", &expected)?;
    scene.sync_dir()?;
    ok("sync_data", file.sync_data())?;
    expected[4000..5000].fill(0xFF);
    write(&*file, &expected[4000..5000], 4000)?;
    ok("sync_data", file.sync_data())?;
    scene.cut_power()?;
    scene.holds("file", &expected)
}

fn lengths(scene: &mut Scene<'_>) -> Outcome {
    let (cut, grown) = (scene.create("cut", b"abcd")?, scene.create("grown", b"a")?);
    scene.sync_dir()?;
    for file in [&cut, &grown] {
        ok("sync_data", file.sync_data())?;
        ok("set_size", file.set_size(2))?;
        ok("sync_data", file.sync_data())?;
    }
    scene.cut_power()?;
    scene.holds("cut", b"ab")?;
    scene.holds("grown", b"a\0")
}

fn names(scene: &mut Scene<'_>) -> Outcome {
    for name in ["draft", "target", "removed"] {
        let file = scene.create(name, name.as_bytes())?;
        ok("sync_data", file.sync_data())?;
    }
    scene.sync_dir()?;
    scene.rename("draft", "target")?;
    scene.remove_file("removed")?;
    scene.create_dir("directory")?;
    scene.create("new", b"")?;
    scene.sync_dir()?;
    scene.cut_power()?;
    scene.lists(&["directory", "new", "target"])?;
    scene.holds("target", b"draft")
}

fn link(scene: &mut Scene<'_>) -> Outcome {
    let file = scene.create("file", b"shared")?;
    ok("sync_data", file.sync_data())?;
    scene.sync_dir()?;
    scene.hard_link("file", "link")?;
    scene.sync_dir()?;
    scene.cut_power()?;
    scene.holds("link", b"shared")
}
