use std::path::Path;

/// The cycles of a crate in which `high` uses `low`, and `low.rs` holds `low`.
fn cycles(argument: &str, low: &str) -> Result<Vec<String>, String> {
    let files = [
        (
            "lib.rs",
            "mod high; mod low; pub use high::High as Renamed; pub use high::inner::*; fn own(_: Renamed) {}",
        ),
        (
            "high/mod.rs",
            "pub mod inner; pub struct High(crate::low::Low);",
        ),
        ("high/inner.rs", "pub struct Inner;"),
        ("low.rs", &format!("pub struct Low;\n{low}")),
    ];
    let read = |path: &Path| {
        let found = files.iter().find(|(name, _)| path == Path::new(name));
        found.map(|(_, text)| text.to_string())
    };
    crate::check(argument, &read)
}

#[test]
fn every_way_to_name_a_higher_part_is_a_cycle() {
    for low in [
        "use crate::high::High;",
        "use super::high;",
        "use crate::{low::Low as Same, high::{self, inner::Inner}};",
        "use crate::high::*;",
        "pub use crate::high::High;",
        "use crate::Renamed;",
        "use crate::Inner;",
        "use crate::*; fn f(_: Inner) {}",
        "fn f() { crate::own() }",
        "fn f(_: Vec<crate::high::High>) {}",
        "fn f() { use crate::high::High; }",
        "fn f() { assert!(super::high::High::new()); }",
        "macro_rules! m { () => { $crate::high::High } }",
        "mod deep { use super::super::high::High; }",
        "#[cfg(not(test))] use crate::high::High;",
    ] {
        let found = cycles("lib.rs", low).unwrap();
        assert!(!found.is_empty(), "{low}");
        assert!(found[0].contains("low.rs:2: low uses "), "{found:?}");
        assert!(
            found[0].contains("high/mod.rs:1: high uses low"),
            "{found:?}"
        );
    }
}

#[test]
fn tests_docs_and_other_crates_are_no_cycle() {
    for low in [
        "/// See [`High`](crate::high::High).\nfn f() {}",
        "#[cfg(test)] mod tests { use crate::high::High; }",
        "#[cfg(all(test, unix))] mod absent;",
        "impl Low { #[cfg(test)] fn f(_: crate::Renamed) {} }",
        "use other::high::High;",
        "pub(crate) fn f(high: u8) -> &str { \"crate::high\" }",
    ] {
        assert_eq!(cycles("lib.rs", low), Ok(Vec::new()), "{low}");
    }
}

#[test]
fn the_parts_of_a_module_are_checked_only_if_it_is_named() {
    let low = "mod a { use super::b::B; } mod b { use crate::low::a; pub struct B; }";
    assert_eq!(cycles("lib.rs", low), Ok(Vec::new()));
    assert!(cycles("lib.rs:low", low).unwrap()[0].starts_with("a -> b -> a"));
    assert!(cycles("lib.rs:gone", low).is_err());
}
