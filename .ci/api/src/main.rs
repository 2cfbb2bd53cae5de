//! Prints the public API in a rustdoc JSON file, one item a line.

use std::collections::HashSet;
use std::error::Error;

/// Traits that the compiler implements unasked, and that are no part of the promise.
const UNPROMISED: [&str; 5] = [
    "::Freeze for ",
    "::RefUnwindSafe for ",
    "::StructuralPartialEq for ",
    "::UnsafeUnpin for ",
    "::UnwindSafe for ",
];

fn main() -> Result<(), Box<dyn Error>> {
    let json = std::env::args_os()
        .nth(1)
        .ok_or("name a rustdoc JSON file")?;
    let api = public_api::Builder::from_rustdoc_json(json)
        .omit_blanket_impls(true)
        .build()?;

    let mut trait_impls = HashSet::new();
    for item in api.items() {
        let line = item.to_string();
        if line.trim_start_matches("unsafe ").starts_with("impl") && line.contains(" for ") {
            trait_impls.insert(item.id());
        }
    }
    for item in api.items() {
        let line = item.to_string();
        // The trait says what these look like.
        let is_method = line.starts_with("pub fn ") || line.starts_with("pub async fn ");
        let is_implied = is_method && item.parent_id().is_some_and(|id| trait_impls.contains(&id));
        if !is_implied && !UNPROMISED.iter().any(|name| line.contains(name)) {
            println!("{line}");
        }
    }
    Ok(())
}
