//! Which part of a module uses which, and the cycles in that.
//!
//! The parts of a module are the modules directly inside it, and its own items.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::resolve::home;
use crate::source::Modules;

/// The name of the part that is the module's own items.
const OWN: &str = "self";

/// For each part, those that it uses, each with a place where it does.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// Cycles among the parts of `parent`, in words, shortest first. Each use that is on a cycle shows
/// in at least one.
pub fn cycles(modules: &Modules, parent: &[String]) -> Vec<String> {
    let graph = build(modules, parent);
    let mut all = Vec::new();
    for (user, used) in &graph {
        all.extend(
            used.keys()
                .filter_map(|used| shortest_cycle(&graph, user, used)),
        );
    }
    all.sort_by_key(Vec::len);

    let mut shown = BTreeSet::new();
    let mut found = Vec::new();
    for cycle in all {
        if shown.contains(&(cycle[0], cycle[1])) {
            continue;
        }
        let mut text = cycle.join(" -> ");
        for pair in cycle.windows(2) {
            text += &format!("\n  {}", graph[pair[0]][pair[1]]);
            shown.insert((pair[0], pair[1]));
        }
        found.push(text);
    }
    found
}

fn build(modules: &Modules, parent: &[String]) -> Graph {
    let part_of = |module: &[String]| {
        let inside = module.strip_prefix(parent)?;
        Some(inside.first().map_or(OWN, String::as_str).to_owned())
    };
    let mut graph = Graph::new();
    for (path, module) in modules {
        let Some(user) = part_of(path) else { continue };
        // The parent only passes on what it re-exports. Whoever takes it from there is the user.
        let mentions = module.mentions.iter();
        for mention in mentions.filter(|one| !(one.is_reexport && user == OWN)) {
            let used = home(modules, path, &mention.path).and_then(|home| part_of(&home));
            if let Some(used) = used.filter(|used| *used != user) {
                let (file, line, what) =
                    (module.file.display(), mention.line, mention.path.join("::"));
                let place = format!("{file}:{line}: {user} uses {used}, as {what}");
                graph
                    .entry(user.clone())
                    .or_default()
                    .entry(used)
                    .or_insert(place);
            }
        }
    }
    graph
}

/// The parts on the way from `start` over `second` back to it, with `start` at both ends.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a str, second: &'a str) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut ways = VecDeque::from([vec![start, second]]);
    while let Some(way) = ways.pop_front() {
        for next in graph.get(*way.last()?).into_iter().flat_map(BTreeMap::keys) {
            let longer = [way.as_slice(), &[next.as_str()]].concat();
            if next == start {
                return Some(longer);
            }
            if seen.insert(next) {
                ways.push_back(longer);
            }
        }
    }
    None
}
