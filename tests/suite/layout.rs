//! The rules of `CONTRIBUTING.md` on which module may import which.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// Each path that a `use` tree names.
fn paths(tree: &str) -> Vec<String> {
    let Some((prefix, list)) = tree.split_once('{') else { return vec![tree.trim().to_owned()] };
    list.trim_end_matches('}')
        .split(',')
        .map(|item| prefix.trim().to_owned() + item.trim())
        .collect()
}

/// For each file under `directory`, the items of the crate that it imports outside its tests.
fn read_imports(directory: &Path, module: &Module, imports: &mut Graph) {
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let own: Module = module.iter().cloned().chain((name != "mod").then_some(name)).collect();
        if path.is_dir() {
            read_imports(&path, &own, imports);
            continue;
        }
        let text = fs::read_to_string(&path).unwrap();
        let trees = text.split("\nuse ").skip(1).map(|rest| rest.split(';').next().unwrap());
        let resolve = |path: String| {
            let mut parts = path.split("::").peekable();
            let mut base = match *parts.peek()? {
                "crate" => parts.next().map(|_| Vec::new())?,
                first if first == "super" || text.contains(&format!("mod {first};")) => own.clone(),
                _ => return None,
            };
            parts.for_each(|part| {
                if part == "super" { drop(base.pop()) } else { base.push(part.to_owned()) }
            });
            Some(base)
        };
        imports.insert(own.clone(), trees.flat_map(paths).filter_map(resolve).collect());
    }
}

/// Imports between modules whose paths are cut to `depth`, among those that start with `inside`.
fn graph(inside: &[&str], depth: usize) -> Graph {
    let mut imports = Graph::new();
    read_imports(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut imports);
    let module_of = |item: &Module| {
        let len = (0..=item.len().min(depth)).rfind(|len| imports.contains_key(&item[..*len]))?;
        Some(item[..len].to_vec())
            .filter(|module| module.len() >= inside.len() && module[..inside.len()] == *inside)
    };
    let mut graph = Graph::new();
    for (file, items) in
        imports.iter().filter(|(file, _)| file.last().is_none_or(|name| name != "tests"))
    {
        if let Some(from) = module_of(file) {
            let to = items.iter().filter_map(module_of).filter(|to| *to != from);
            graph.entry(from.clone()).or_default().extend(to);
        }
    }
    graph
}

/// What is left after taking away, again and again, the modules that import nothing or are not imported.
fn in_cycles(mut graph: Graph) -> Vec<String> {
    while let Some(end) = graph.iter().find_map(|(module, imports)| {
        let is_imported = graph.values().any(|imports| imports.contains(module));
        (!is_imported || !imports.iter().any(|other| graph.contains_key(other)))
            .then(|| module.clone())
    }) {
        graph.remove(&end);
    }
    graph.keys().map(|module| module.join("::")).collect()
}

#[test]
fn no_imports_go_round_between_the_modules_or_inside_switch() {
    for (inside, depth) in [(&[][..], 1), (&["switch"], 2), (&["switch"], usize::MAX)] {
        let graph = graph(inside, depth);
        assert!(graph.values().flatten().count() > 20, "the imports were not understood");
        assert_eq!(in_cycles(graph), [""; 0]);
    }
}

#[test]
fn the_relay_knows_nothing_of_the_switch_and_scsi_nothing_of_iscsi() {
    let graph = graph(&[], 1);
    for (module, other) in
        [("relay", "switch"), ("rules", "relay"), ("scsi", "pdu"), ("pdu", "scsi"), ("disk", "pdu")]
    {
        assert!(
            !graph[&vec![module.to_owned()]].contains(&vec![other.to_owned()]),
            "{module} imports {other}"
        );
    }
}
