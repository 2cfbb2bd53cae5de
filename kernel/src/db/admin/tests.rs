//! Pinned files, and work that must leave the database as it is.

use super::{Pinned, Source, verify};
use crate::db::testing::Rig;
use crate::env::fs;

fn source(rig: &Rig) -> Source<'_> {
    Source {
        context: &rig.context,
        versions: &rig.versions,
        reader: &rig.reader,
        retention: &rig.retention,
        queue: Some(&rig.queue),
    }
}

#[test]
fn pinned_files_outlast_flushes_and_compactions() {
    let rig = Rig::new();
    rig.put("a", "flushed");
    rig.flush();
    rig.put("b", "logged");
    let log = rig
        .context
        .layout()
        .log(rig.versions.current().logs()[0].id);
    let files = [rig.segments().remove(0), log];
    let pinned = Pinned::new(source(&rig)).unwrap();
    rig.flush();
    rig.compact();
    assert!(files.iter().all(|path| rig.exists(path)));

    drop(pinned);
    rig.put("c", "later");
    rig.flush();
    rig.compact();
    assert!(!files.iter().any(|path| rig.exists(path)));
}

#[test]
fn damage_that_verify_finds_halts_nothing() {
    let rig = Rig::new();
    rig.put("a", "flushed");
    rig.flush();
    let (env, segment) = (&rig.context.env, rig.segments().remove(0));
    let mut bytes = fs::read(env, &segment).unwrap();
    let at = bytes.windows(7).position(|window| window == b"flushed");
    bytes[at.unwrap()] ^= 1;
    fs::write(env, &segment, bytes).unwrap();

    let damage = verify(source(&rig)).unwrap().damage;
    assert_eq!(Vec::from_iter(damage.iter().map(|it| &it.path)), [&segment]);
    rig.put("b", "still writable");
    assert_eq!(rig.get("b").as_deref(), Some("still writable"));
}
