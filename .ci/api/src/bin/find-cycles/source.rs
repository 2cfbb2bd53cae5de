//! Reads a crate's modules, and notes what each defines, imports and mentions.
//!
//! Comments never reach the parser, so links in docs do not count. Items under `#[cfg(test)]` are
//! skipped. All others count, whatever features they need.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{Spacing, Span, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree, Visibility};

/// The names in a path, as in `["crate", "db", "Db"]`.
pub type Names = Vec<String>;

/// Each module by its path from the crate's root, which is the empty one.
pub type Modules = BTreeMap<Names, Module>;

/// Gives the text of a file, if it is there.
pub type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// The names of its own items.
    pub defined: BTreeSet<String>,
    /// The path, as written, of each name that a `use` brings in.
    pub imports: BTreeMap<String, Names>,
    /// The paths before each `::*`.
    pub globs: Vec<Names>,
    pub mentions: Vec<Mention>,
}

/// A path, as it is written.
pub struct Mention {
    pub path: Names,
    pub line: usize,
    /// Whether it is in a `pub use`.
    pub is_reexport: bool,
}

pub fn load(root: &Path, read: Read<'_>) -> Result<Modules, String> {
    let mut modules = Modules::new();
    let folder = root.parent().unwrap_or(Path::new(""));
    let items = parse(root, read)?;
    add(&mut modules, Vec::new(), root, folder, &items, read)?;
    Ok(modules)
}

fn parse(file: &Path, read: Read<'_>) -> Result<Vec<Item>, String> {
    let name = file.display();
    let text = read(file).ok_or_else(|| format!("cannot read {name}"))?;
    let parsed = syn::parse_file(&text)
        .map_err(|error| format!("{name}:{}: {error}", error.span().start().line))?;
    Ok(match is_for_tests(&parsed.attrs) {
        true => Vec::new(),
        false => parsed.items,
    })
}

/// Adds a module and those inside it, whose files are in `folder`.
fn add(
    modules: &mut Modules,
    path: Names,
    file: &Path,
    folder: &Path,
    items: &[Item],
    read: Read<'_>,
) -> Result<(), String> {
    let mut module = Module {
        file: file.to_owned(),
        ..Module::default()
    };
    for item in items {
        let (attributes, name) = head(item);
        if is_for_tests(attributes) {
            continue;
        }
        let Item::Mod(child) = item else {
            module.defined.extend(name.map(ToString::to_string));
            module.visit_item(item);
            continue;
        };
        let name = child.ident.to_string();
        let mut inner = folder.join(&name);
        let path = [path.as_slice(), &[name]].concat();
        if let Some((_, items)) = &child.content {
            add(modules, path, file, &inner, items, read)?;
            continue;
        }
        let own = match stated_path(attributes) {
            Some(stated) => {
                let own = file.with_file_name(stated);
                inner = own.with_file_name("");
                own
            }
            None if read(&inner.join("mod.rs")).is_some() => inner.join("mod.rs"),
            None => inner.with_extension("rs"),
        };
        add(modules, path, &own, &inner, &parse(&own, read)?, read)?;
    }
    modules.insert(path, module);
    Ok(())
}

/// An item's attributes, and the name that it defines.
fn head(item: &Item) -> (&[Attribute], Option<&syn::Ident>) {
    match item {
        Item::Const(item) => (&item.attrs, Some(&item.ident)),
        Item::Enum(item) => (&item.attrs, Some(&item.ident)),
        Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
        Item::Impl(item) => (&item.attrs, None),
        Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
        Item::Mod(item) => (&item.attrs, Some(&item.ident)),
        Item::Static(item) => (&item.attrs, Some(&item.ident)),
        Item::Struct(item) => (&item.attrs, Some(&item.ident)),
        Item::Trait(item) => (&item.attrs, Some(&item.ident)),
        Item::Type(item) => (&item.attrs, Some(&item.ident)),
        Item::Union(item) => (&item.attrs, Some(&item.ident)),
        Item::Use(item) => (&item.attrs, None),
        _ => (&[], None),
    }
}

/// Whether there is a `#[cfg(test)]` or a `#[cfg(all(test, ..))]`.
fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        attribute.meta.require_list().is_ok_and(|list| {
            let condition = list.tokens.to_string().replace(' ', "");
            list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
        })
    })
}

fn stated_path(attributes: &[Attribute]) -> Option<String> {
    let attribute = attributes.iter().find(|one| one.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        syn::Expr::Lit(syn::ExprLit {
            lit: syn::Lit::Str(text),
            ..
        }) => Some(text.value()),
        _ => None,
    }
}

impl Module {
    fn mention(&mut self, path: Names, at: Span, is_reexport: bool) {
        self.mentions.push(Mention {
            path,
            line: at.start().line,
            is_reexport,
        });
    }

    fn import(&mut self, mut path: Names, tree: &UseTree, is_reexport: bool) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.import(path.clone(), tree, is_reexport);
                }
                return;
            }
            UseTree::Glob(glob) => {
                self.globs.push(path.clone());
                return self.mention(path, glob.star_token.spans[0], is_reexport);
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        if let Some(name) = alias.or_else(|| path.last().cloned()) {
            self.imports.entry(name).or_insert_with(|| path.clone());
        }
        self.mention(path, last.span(), is_reexport);
    }

    /// Finds the paths in the arguments or the body of a macro, which have no grammar to go by.
    fn scan(&mut self, tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        let mut rest = tokens.as_slice();
        while let [first, after @ ..] = rest {
            rest = after;
            match first {
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Ident(start) => {
                    let mut path = vec![start.to_string()];
                    while let [
                        TokenTree::Punct(one),
                        TokenTree::Punct(two),
                        TokenTree::Ident(next),
                        after @ ..,
                    ] = rest
                        && (one.as_char(), one.spacing(), two.as_char())
                            == (':', Spacing::Joint, ':')
                    {
                        path.push(next.to_string());
                        rest = after;
                    }
                    if path.len() > 1 {
                        self.mention(path, start.span(), false);
                    }
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if !is_for_tests(head(item).0) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        if !is_for_tests(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_reexport = !matches!(item.vis, Visibility::Inherited);
        self.import(Vec::new(), &item.tree, is_reexport);
    }

    /// `pub(in crate::db)` names a module, but uses nothing of it.
    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        let names = Vec::from_iter(path.segments.iter().map(|one| one.ident.to_string()));
        // A lone name in lower case is most likely a variable.
        if names.len() > 1 || names[0].starts_with(char::is_uppercase) {
            self.mention(names, path.segments[0].ident.span(), false);
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }
}
