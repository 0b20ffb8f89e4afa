//! Imports point one way, as `docs/architecture.md` draws them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

/// A module may import only those after it.
const ORDER: [&str; 14] = [
    "cli", "check", "bench", "server", "xwayland", "wayland", "seat", "shell", "frame", "config", "render", "plan",
    "display", "text",
];

/// For each child module of a folder, the other children that it imports.
type Graph = BTreeMap<String, BTreeSet<String>>;

fn children(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| !["mod", "lib", "main", "tests"].contains(&name_of(path))).collect()
}

fn name_of(path: &Path) -> &str {
    path.file_stem().unwrap().to_str().unwrap()
}

/// A file without its comments, its tests and its spaces.
fn code_of(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.map(|line| line.split("//").next().unwrap()).collect::<String>().replace(", ", ",").replace("    ", "")
}

/// Reads a path or a tree of them, such as `a::{b, c::d}`, from the start of `text`, and returns the rest.
fn read_paths<'a>(text: &'a str, prefix: &[String], paths: &mut Vec<Vec<String>>) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.starts_with('}') {
            rest = read_paths(rest, prefix, paths);
            rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return &rest[1..];
    }
    let (word, rest) = text.split_at(text.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap());
    let path = match word {
        "crate" => Vec::new(),
        "self" => prefix.to_vec(),
        "super" => prefix[..prefix.len() - 1].to_vec(),
        _ => [prefix, &[word.to_owned()]].concat(),
    };
    match rest.strip_prefix("::") {
        Some(rest) => read_paths(rest, &path, paths),
        None => {
            paths.push(path);
            rest
        }
    }
}

/// The full paths of all that a file of `module` names with one of these first words.
fn paths_in(file: &Path, module: &[String], starts: &[&str]) -> Vec<Vec<String>> {
    let code = code_of(file);
    let mut paths = Vec::new();
    for (at, _) in starts.iter().flat_map(|start| code.match_indices(start)) {
        if !code[..at].ends_with(':') {
            read_paths(&code[at..], module, &mut paths);
        }
    }
    paths
}

fn imports_of(path: &Path, module: &[String]) -> Vec<Vec<String>> {
    if path.is_file() {
        return paths_in(path, module, &["crate::", "super::"]);
    }
    let within = |child: &PathBuf| imports_of(child, &[module, &[name_of(child).to_owned()]].concat());
    children(path).iter().flat_map(within).chain(imports_of(&path.join("mod.rs"), module)).collect()
}

fn graph_of(folder: &Path, module: &[String]) -> Graph {
    // What the folder's own file re-exports counts as the child's that it comes from.
    let own = folder.join(if module.is_empty() { "lib.rs" } else { "mod.rs" });
    let mut owners: BTreeMap<String, String> = BTreeMap::new();
    for path in paths_in(&own, module, &["self::"]) {
        owners.insert(path.last().unwrap().clone(), path[module.len()].clone());
    }
    owners.extend(children(folder).iter().map(|child| (name_of(child).to_owned(), name_of(child).to_owned())));
    let edges = |child: &PathBuf| {
        let name = name_of(child).to_owned();
        let imports = imports_of(child, &[module, std::slice::from_ref(&name)].concat());
        let siblings = imports.iter().filter_map(|path| owners.get(path.strip_prefix(module)?.first()?));
        (name.clone(), siblings.filter(|&other| *other != name).cloned().collect())
    };
    children(folder).iter().map(edges).collect()
}

/// What is left once every module that imports nothing, or that nothing imports, has been taken away in turn.
fn rings(mut graph: Graph) -> Graph {
    loop {
        let before = graph.clone();
        for imports in graph.values_mut() {
            imports.retain(|other| before.contains_key(other));
        }
        graph.retain(|name, imports| !imports.is_empty() && before.values().any(|others| others.contains(name)));
        if graph == before {
            return graph;
        }
    }
}

fn find_rings(folder: &Path, module: &[String], found: &mut BTreeMap<PathBuf, Graph>) {
    let graph = rings(graph_of(folder, module));
    if !graph.is_empty() {
        found.insert(folder.to_owned(), graph);
    }
    for child in children(folder).iter().filter(|child| child.is_dir()) {
        find_rings(child, &[module, &[name_of(child).to_owned()]].concat(), found);
    }
}

fn source(folder: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)
}

#[test]
fn modules_import_only_those_beneath_them() {
    let graph = graph_of(&source("src"), &[]);
    let rank = |name: &str| ORDER.iter().position(|each| *each == name).unwrap_or_else(|| panic!("{name} is new"));
    assert!(graph["server"].contains("wayland") && graph["frame"].contains("plan"), "{graph:?}");
    for (name, imports) in &graph {
        let upward: Vec<_> = imports.iter().filter(|other| rank(other) < rank(name)).collect();
        assert!(upward.is_empty(), "{name} imports {upward:?}");
    }
}

#[test]
fn no_files_of_a_folder_import_each_other_in_a_ring() {
    let mut found = BTreeMap::new();
    find_rings(&source("src"), &[], &mut found);
    find_rings(&source("layer/src"), &[], &mut found);
    assert!(found.is_empty(), "{found:?}");
}

#[test]
fn a_ring_through_a_re_export_is_found() {
    let folder = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("lib.rs", "pub use self::a::{A, B};"),
        ("a.rs", "use super::b::{self, C};"),
        ("b.rs", "fn f(_: crate::B) {}"),
        ("c.rs", "use crate::{a::A, b::C};"),
    ] {
        fs::write(folder.path().join(file), text).unwrap();
    }
    assert!(rings(graph_of(folder.path(), &[])).keys().eq(["a", "b"]));
}
