//! The shape of the source. Cargo keeps circles out of the crates, and this keeps them out of each crate's folders.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const CRATES: [&str; 6] = ["fs", "fs/merge", "node", "node/cluster", "node/net", "node/proto"];

/// The code of each top-level folder or file of a crate, without comments and unit tests.
type Modules = BTreeMap<String, String>;

fn read_code(path: &Path, depth: usize) -> String {
    if path.is_dir() {
        let inner = |entry: PathBuf| read_code(&entry, if entry.ends_with("mod.rs") { depth } else { depth + 1 });
        return fs::read_dir(path).unwrap().map(|entry| inner(entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {").filter(|line| !line.trim().starts_with("//"));
    lines.map(|line| line.replace(&"super::".repeat(depth), "crate::") + "\n").collect()
}

/// Also returns the module of each name that the crate's root re-exports.
fn read_crate(name: &str) -> (Modules, BTreeMap<String, String>) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
    let module = |path: PathBuf| (path.file_stem().unwrap().to_str().unwrap().to_owned(), read_code(&path, 1));
    let mut modules: Modules = fs::read_dir(source).unwrap().map(|entry| module(entry.unwrap().path())).collect();
    let root = modules.remove("lib").or_else(|| modules.remove("main")).unwrap();
    let mut homes: BTreeMap<_, _> = modules.keys().map(|name| (name.clone(), name.clone())).collect();
    for export in root.split("use ").skip(1) {
        let mut names = words(export.split(';').next().unwrap()).filter(|word| !["crate", "self"].contains(word));
        let home = names.next().unwrap();
        for name in names {
            homes.entry(name.into()).or_insert(home.into());
        }
    }
    (modules, homes)
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The names that follow `crate::`, also those in a list.
fn imports(code: &str) -> BTreeSet<&str> {
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.filter_map(|path| words(path).next()).collect()
}

/// What is left of a graph once all that is in no circle, and leads to none, is taken away.
fn circles<'a>(mut graph: BTreeMap<&'a str, BTreeSet<&'a str>>) -> BTreeMap<&'a str, BTreeSet<&'a str>> {
    while let Some((&leaf, _)) =
        graph.iter().find(|(from, to)| to.iter().all(|to| to == *from || !graph.contains_key(to)))
    {
        graph.remove(leaf);
    }
    graph
}

/// The types that have an inherent `impl` block in the code, but are not defined in it.
fn foreign_impls(code: &str) -> BTreeSet<&str> {
    let all: Vec<&str> = words(code).collect();
    let defines = |name| all.windows(2).any(|pair| ["struct", "enum", "byte_id"].contains(&pair[0]) && pair[1] == name);
    let blocks = code.lines().filter(|line| line.starts_with("impl") && !line.contains(" for "));
    let types = blocks.filter_map(|line| {
        let (_, path) = line.split_once(if line.starts_with("impl<") { "> " } else { " " })?;
        words(path.split('<').next()?).last()
    });
    types.filter(|name| !defines(*name)).collect()
}

#[test]
fn the_folders_of_a_crate_import_each_other_in_no_circle() {
    for name in CRATES {
        let (modules, homes) = read_crate(name);
        let used = |code| imports(code).into_iter().filter_map(|name| homes.get(name)).map(String::as_str).collect();
        let left = circles(modules.iter().map(|(module, code)| (module.as_str(), used(code))).collect());
        assert!(left.is_empty(), "{name} has a circle among these imports: {left:#?}");
    }
}

#[test]
fn a_type_s_methods_are_in_its_own_folder() {
    for name in CRATES {
        for (module, code) in read_crate(name).0 {
            assert_eq!(
                foreign_impls(&code),
                BTreeSet::new(),
                "{name}/src/{module} has methods of another folder's type"
            );
        }
    }
}

#[test]
fn a_circle_and_a_stray_method_are_found() {
    let graph = [("a", imports("use crate::{b::B, c};")), ("b", imports("crate::a::f()")), ("c", imports("crate::c"))];
    assert_eq!(circles(graph.into()).into_keys().collect::<Vec<_>>(), ["a", "b"]);
    let code = "struct Own;\nimpl Own {}\nimpl<'a> crate::Other<'a> {}\nimpl Drop for Third {}";
    assert_eq!(foreign_impls(code), ["Other"].into());
}
