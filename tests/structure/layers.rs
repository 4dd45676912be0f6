//! No module of the server names one that `src/lib.rs` lists after it.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};

use crate::{Source, assert_none, read, server_sources};

/// The top-level modules, lowest first, from the table in `src/lib.rs`.
fn listed_order() -> Vec<String> {
    let text = read("src/lib.rs");
    let cells = text.lines().filter_map(|line| line.strip_prefix("//! |")?.split('|').nth(1));
    cells.filter_map(|cell| Some(cell.trim().strip_prefix('`')?.strip_suffix('`')?.to_owned())).collect()
}

/// An `impl` block, by the last names in its paths.
struct Implementation {
    of_trait: Option<String>,
    for_type: String,
}

/// What one file names, declares and implements.
#[derive(Default)]
struct Survey {
    /// The module that is being visited, from the crate's root.
    module: Vec<String>,
    /// The first name after the crate's root, of each path that passes there.
    named: BTreeSet<String>,
    declared: BTreeSet<String>,
    /// What it imports from other crates.
    foreign: BTreeSet<String>,
    implementations: Vec<Implementation>,
}

impl Survey {
    fn of(source: &Source) -> Self {
        let mut survey = Self { module: source.module(), ..Self::default() };
        survey.visit_file(&source.syntax);
        survey
    }

    fn note_path(&mut self, path: &[String]) {
        if !path.first().is_some_and(|first| ["crate", "super", "self"].contains(&first.as_str())) {
            return;
        }
        let mut resolved = self.module.clone();
        for name in path {
            match name.as_str() {
                "crate" => resolved.clear(),
                "super" => drop(resolved.pop()),
                "self" => {}
                _ => resolved.push(name.clone()),
            }
        }
        self.named.insert(resolved.first().map_or("crate", String::as_str).to_owned());
    }

    fn note_imports(&mut self, prefix: &[String], tree: &syn::UseTree) {
        let with = |name: String| [prefix, &[name]].concat();
        let last = match tree {
            syn::UseTree::Path(path) => return self.note_imports(&with(path.ident.to_string()), &path.tree),
            syn::UseTree::Group(group) => return group.items.iter().for_each(|item| self.note_imports(prefix, item)),
            syn::UseTree::Name(name) => name.ident.to_string(),
            syn::UseTree::Rename(rename) => rename.ident.to_string(),
            syn::UseTree::Glob(_) => "*".into(),
        };
        self.note_path(&with(last.clone()));
        if prefix.first().is_some_and(|first| first.starts_with("cottle_") || first == "std") {
            self.foreign.insert(last);
        }
    }

    /// A macro's input is not parsed, so its paths are found among its tokens.
    fn note_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => path.push(name.to_string()),
                other => {
                    // A lone `crate` is a visibility, and a lone `self` a value.
                    if path.len() > 1 {
                        self.note_path(&path);
                    }
                    path.clear();
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.note_tokens(group.stream()),
                        TokenTree::Punct(_) | TokenTree::Literal(_) => {}
                    }
                }
            }
            colons = 0;
        }
        if path.len() > 1 {
            self.note_path(&path);
        }
    }
}

fn last_name(path: &syn::Path) -> String {
    path.segments.last().map(|segment| segment.ident.to_string()).unwrap_or_default()
}

impl Visit<'_> for Survey {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Use(import) => return self.note_imports(&[], &import.tree),
            syn::Item::Mod(inner) => {
                self.module.push(inner.ident.to_string());
                visit::visit_item_mod(self, inner);
                self.module.pop();
                return;
            }
            syn::Item::Struct(syn::ItemStruct { ident, .. })
            | syn::Item::Enum(syn::ItemEnum { ident, .. })
            | syn::Item::Trait(syn::ItemTrait { ident, .. }) => drop(self.declared.insert(ident.to_string())),
            syn::Item::Impl(block) if let syn::Type::Path(ty) = &*block.self_ty => {
                let of_trait = block.trait_.as_ref().map(|(_, path, _)| last_name(path));
                self.implementations.push(Implementation { of_trait, for_type: last_name(&ty.path) });
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.note_path(&path.segments.iter().map(|segment| segment.ident.to_string()).collect::<Vec<_>>());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.note_tokens(call.tokens.clone());
        visit::visit_macro(self, call);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn faults(order: &[String], sources: &[Source]) -> Vec<String> {
    let rank = |module: &str| order.iter().position(|listed| listed == module);
    let surveys: Vec<Survey> = sources.iter().map(Survey::of).collect();
    let mut declared: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for survey in &surveys {
        declared.entry(&survey.module[0]).or_default().extend(survey.declared.iter().map(String::as_str));
    }
    let mut faults = Vec::new();
    for (Source { name: file, .. }, survey) in sources.iter().zip(&surveys) {
        let module = survey.module[0].as_str();
        let Some(own_rank) = rank(module) else {
            faults.push(format!("{file}: `{module}` is not in the table in src/lib.rs"));
            continue;
        };
        for other in &survey.named {
            match rank(other) {
                Some(rank) if rank <= own_rank => {}
                Some(_) => faults.push(format!("{file} names `{other}`, which is higher than `{module}`")),
                None => faults.push(format!("{file} names `{other}` at the crate's root, which is no listed module")),
            }
        }
        // A lower module could call such methods without naming the module that has them.
        for Implementation { of_trait, for_type } in &survey.implementations {
            let is_own = |name: &String| declared[module].contains(name.as_str());
            let owner = declared.iter().find(|(_, names)| names.contains(for_type.as_str()));
            if let Some((owner, _)) = owner
                && !is_own(for_type)
                && !of_trait.as_ref().is_some_and(is_own)
                && !survey.foreign.contains(for_type)
            {
                faults.push(format!("{file} gives methods to `{for_type}`, which belongs to `{owner}`"));
            }
        }
    }
    faults
}

#[test]
fn no_module_names_a_higher_one() {
    assert_none(faults(&listed_order(), &server_sources()));
}

#[test]
fn the_table_lists_each_module_once() {
    let mut listed = listed_order();
    listed.sort();
    let present: BTreeSet<String> = server_sources().iter().map(|source| source.module().remove(0)).collect();
    assert_eq!(listed, Vec::from_iter(present));
}

/// How many faults one more file brings to a crate of the modules `low` and `high`.
fn faults_of(file: &str, text: &str) -> usize {
    let sources = [Source::new("low/mod.rs", "pub struct Low;"), Source::new(file, text)];
    faults(&["low".into(), "high".into()], &sources).len()
}

#[test]
fn every_way_of_naming_a_higher_module_is_found() {
    for text in [
        "use crate::high;",
        "use crate::{low::Low, high::{self as other}};",
        "use super::super::high::High;",
        "use crate::*;",
        "use crate as root;",
        "fn f(_: Vec<crate::high::High>) {}",
        "fn f() { crate::ReExported::new(); }",
        "fn f() { bail!(CODE, \"{}\", crate::high::name()); }",
        "macro_rules! m { () => { $crate::high::f() }; }",
        "mod inner { use super::super::super::high; }",
    ] {
        assert_eq!(faults_of("low/file.rs", text), 1, "{text}");
    }
    assert_eq!(faults_of("low/file.rs", "pub(crate) use super::Low; mod tests { use super::super::*; }"), 0);
    assert_eq!(faults_of("high.rs", "use super::low::Low;"), 0);
}

#[test]
fn an_unlisted_module_and_methods_given_from_above_are_found() {
    assert_eq!(faults_of("other.rs", ""), 1);
    assert_eq!(faults_of("high.rs", "impl crate::low::Low { fn hidden(&self) {} }"), 1);
    assert_eq!(faults_of("high.rs", "use crate::low::Low; impl Drop for Low {}"), 1);
    assert_eq!(faults_of("high.rs", "use crate::low::Low; trait Own {} impl Own for Low {}"), 0);
}
