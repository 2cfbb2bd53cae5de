//! Follows a path through imports and re-exports, to the module that defines what it names.

use crate::source::{Modules, Names};

/// Globs may import each other, so a search gives up after this many imports in a row.
const MAX_DEPTH: usize = 8;

enum Target {
    Module(Names),
    /// An item of this module.
    Item(Names),
}

/// The module that `path`, as written in the module `from`, leads to. None if it is another crate's.
pub fn home(modules: &Modules, from: &[String], path: &[String]) -> Option<Names> {
    let (Target::Module(home) | Target::Item(home)) = follow(modules, from, path, 0)?;
    Some(home)
}

fn follow(modules: &Modules, from: &[String], path: &[String], depth: usize) -> Option<Target> {
    let mut at = from.to_vec();
    for (index, name) in path.iter().enumerate() {
        match name.as_str() {
            "crate" => at.clear(),
            "self" => {}
            "super" => drop(at.pop()),
            _ => match look_up(modules, &at, name, depth) {
                Some(Target::Module(inner)) => at = inner,
                Some(item) => return Some(item),
                // A macro may have made the item.
                None if index > 0 && !modules[&at].imports.contains_key(name) => {
                    return Some(Target::Item(at));
                }
                None => return None,
            },
        }
    }
    Some(Target::Module(at))
}

fn look_up(modules: &Modules, at: &[String], name: &str, depth: usize) -> Option<Target> {
    let module = &modules[at];
    let child = [at, &[name.to_owned()]].concat();
    if modules.contains_key(&child) {
        return Some(Target::Module(child));
    }
    if module.defined.contains(name) {
        return Some(Target::Item(at.to_vec()));
    }
    if depth == MAX_DEPTH {
        return None;
    }
    if let Some(path) = module.imports.get(name) {
        return follow(modules, at, path, depth + 1);
    }
    let mut globs = module.globs.iter().filter(|glob| glob[0] != name);
    globs.find_map(|glob| match follow(modules, at, glob, depth + 1)? {
        Target::Module(other) => look_up(modules, &other, name, depth + 1),
        Target::Item(_) => None,
    })
}
