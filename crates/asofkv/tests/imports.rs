//! Checks that imports point one way between the top-level modules of each crate.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// For each top-level module, the others that it imports, each with one file that does so.
type Imports = BTreeMap<String, BTreeMap<String, PathBuf>>;

#[test]
fn no_crate_has_an_import_cycle_between_its_top_level_modules() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap();
    let others = ["jepsen", "jepsen/workloads", "sim"].map(|dir| project.join(dir));
    let crates = entries(&project.join("crates")).into_iter().chain(others);
    let mut cycles = Vec::new();
    for source in crates.map(|dir| dir.join("src")) {
        let imports = imports_in(&source);
        cycles.extend(imports.keys().find_map(|start| find_cycle(&imports, &mut vec![start])));
    }
    assert!(cycles.is_empty(), "import cycles:\n{}", cycles.join("\n\n"));
}

#[test]
fn a_cycle_is_found_through_groups_and_reexports() {
    let source = std::env::temp_dir().join(format!("asofkv-imports-{}", std::process::id()));
    fs::create_dir_all(source.join("b")).unwrap();
    fs::write(source.join("lib.rs"), "mod a; mod b; mod c; pub use a::{One, Two as Other};")
        .unwrap();
    fs::write(source.join("a.rs"), "use crate::{c::{X, Y}, b::Z};").unwrap();
    fs::write(source.join("b/mod.rs"), "fn f() { crate::Other::new(); }").unwrap();
    fs::write(source.join("c.rs"), "/// See [`crate::a`].\nstruct X;").unwrap();
    let imports = imports_in(&source);
    fs::remove_dir_all(&source).unwrap();

    assert_eq!(Vec::from_iter(imports["a"].keys()), ["b", "c"]);
    assert!(imports["c"].is_empty());
    assert!(find_cycle(&imports, &mut vec![&"a".to_owned()]).unwrap().contains("b imports a"));
}

fn find_cycle<'a>(imports: &'a Imports, path: &mut Vec<&'a String>) -> Option<String> {
    for next in imports[*path.last()?].keys() {
        let seen_at = path.iter().position(|module| *module == next);
        path.push(next);
        if let Some(start) = seen_at {
            let steps = path[start..].windows(2).map(|pair| {
                let file = imports[pair[0]][pair[1]].display();
                format!("{} imports {} in {file}", pair[0], pair[1])
            });
            return Some(steps.collect::<Vec<_>>().join("\n"));
        } else if let Some(cycle) = find_cycle(imports, path) {
            return Some(cycle);
        }
        path.pop();
    }
    None
}

fn imports_in(source: &Path) -> Imports {
    let (roots, modules): (Vec<_>, Vec<_>) = (entries(source).into_iter())
        .partition(|path| path.ends_with("lib.rs") || path.ends_with("main.rs"));
    let name_of = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let names: BTreeSet<_> = modules.iter().map(|path| name_of(path)).collect();

    // `crate::X` names either a module, or an item that the crate's root imports from one.
    let mut owners: BTreeMap<_, _> = names.iter().map(|name| (name.clone(), name)).collect();
    for statement in roots.iter().flat_map(|root| statements(root)) {
        let Some((_, path)) = statement.split_once("use ") else { continue };
        let mut words = words(path).filter(|word| !["self", "crate"].contains(word));
        if let Some(owner) = words.next().and_then(|first| names.get(first)) {
            words.for_each(|item| _ = owners.entry(item.to_owned()).or_insert(owner));
        }
    }

    let mut imports = Imports::new();
    for module in &modules {
        let imported = imports.entry(name_of(module)).or_default();
        for file in files(module) {
            let is_top = file == *module || file == module.join("mod.rs");
            for statement in statements(&file) {
                let from_root = if is_top && statement.starts_with("use super::") {
                    statement.replacen("super", "crate", 1)
                } else {
                    statement
                };
                let heads = from_root.split("crate::").skip(1).flat_map(first_segments);
                let used = heads.filter_map(|head| owners.get(head));
                imported.extend(used.map(|owner| ((*owner).clone(), file.clone())));
            }
        }
        imported.remove(&name_of(module));
    }
    imports
}

/// The first segment of a path, or of each path in a group like `{a::B, c::{D, E}}`.
fn first_segments(path: &str) -> Vec<&str> {
    let (mut segments, mut depth) = (Vec::new(), 0);
    if !path.starts_with('{') {
        return words(path).take(1).collect();
    }
    for (at, character) in path.char_indices() {
        depth += i32::from(character == '{') - i32::from(character == '}');
        if depth == 1 && "{,".contains(character) {
            segments.extend(words(&path[at..]).next());
        }
    }
    segments
}

/// A file's code without its comments and its unit tests, split at semicolons.
fn statements(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
    code.join(" ").split(';').map(|statement| statement.trim().to_owned()).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The Rust files at or under a path, other than those with unit tests only.
fn files(path: &Path) -> Vec<PathBuf> {
    if path.is_dir() {
        return entries(path).iter().flat_map(|entry| files(entry)).collect();
    }
    let name = path.to_str().unwrap();
    Vec::from_iter((name.ends_with(".rs") && !name.ends_with("tests.rs")).then(|| path.to_owned()))
}

fn entries(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect()
}
