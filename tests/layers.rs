//! Imports run downward only. `docs/internals/architecture.md` shows the floors.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const FLOORS: [&[&str]; 9] = [
    &["units", "text", "save", "progress", "sync", "memory", "netlink", "wire", "model"],
    &["prefix", "fragments"],
    &["config", "capture", "report"],
    &["engine", "io", "host", "workload"],
    &["controller", "router", "plan"],
    &["daemon", "sim"],
    &["lab", "simulation"],
    &["cli"],
    &["lib", "main"],
];

/// The modules whose parts, at every depth, are in floors too.
const WITHOUT_CIRCLES: [&str; 6] = ["config", "controller", "daemon", "engine", "io/xdp", "sim"];

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(path)
}

fn modules_in(directory: &Path) -> BTreeMap<String, PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.file_stem().unwrap().to_str().unwrap().to_owned(), path)).collect()
}

/// A module's code, with that of its parts, and without comments or unit tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return modules_in(path).values().map(|path| code(path)).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    let lines = text.lines().take_while(|&line| line != "mod tests {");
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The names that follow `prefix` in paths: `a` for `prefix::a::b`, and `a` and `c` for `prefix::{a::b, c}`.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let mut names = Vec::new();
    for rest in code.split(prefix).skip(1) {
        names.push(first_word(rest));
        let mut depth = 0;
        for (at, c) in rest.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            if depth == 0 {
                break;
            } else if depth == 1 && "{,".contains(c) {
                names.push(first_word(&rest[at + 1..]));
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

#[test]
fn a_module_imports_only_from_the_floors_below_it() {
    let floor = |module: &str| {
        let found = FLOORS.iter().position(|floor| floor.contains(&module));
        found.unwrap_or_else(|| panic!("`{module}` has no floor"))
    };
    for (module, path) in modules_in(&source("")) {
        let code = code(&path);
        for used in names_after(&code, "crate::") {
            assert!(used == module || floor(used) < floor(&module), "{module} imports `{used}`");
        }
        let may_wait = ["daemon", "lab"].contains(&&*module);
        assert!(may_wait || !code.contains("tokio::"), "{module} uses tokio");
    }
}

#[test]
fn the_controller_and_the_engine_have_no_io_and_no_clock() {
    for module in ["controller", "engine"] {
        let code = code(&source(module));
        for word in
            ["Instant", "SystemTime", "::now(", "std::io", "std::fs", "Socket::", "tracing::"]
        {
            assert!(!code.contains(word), "{module} uses `{word}`");
        }
        let imports = names_after(&code, "crate::");
        assert!(!imports.contains(&"io") && !imports.contains(&"host"), "{module}: {imports:?}");
    }
}

/// The parts of a module that are in a circle of imports, or import one that is.
fn parts_in_circles(module: &str) -> Vec<String> {
    let mut parts = modules_in(&source(module));
    let parent = code(&parts.remove("mod").unwrap());
    // An item that the parent only passes on belongs to the part that it comes from.
    let owner = |name: &str| {
        let passes_on =
            |part: &&String| names_after(&parent, &format!("use {part}::")).contains(&name);
        let found =
            parts.keys().find(|part| *part == name).or_else(|| parts.keys().find(passes_on));
        found.map_or("mod", String::as_str)
    };
    let mut imports = BTreeMap::from([("mod", parts.keys().map(String::as_str).collect())]);
    for (part, path) in &parts {
        let all = code(path);
        let own = code(&if path.is_dir() { path.join("mod.rs") } else { path.clone() });
        let mut names = names_after(&all, &format!("crate::{}::", module.replace('/', "::")));
        names.extend(names_after(&own, "super::").into_iter().filter(|&name| name != "super"));
        let used: BTreeSet<&str> =
            names.into_iter().map(owner).filter(|used| used != part).collect();
        imports.insert(part, used);
    }
    loop {
        let is_lowest = |used: &BTreeSet<&str>| used.iter().all(|part| !imports.contains_key(part));
        let Some((&lowest, _)) = imports.iter().find(|(_, used)| is_lowest(used)) else { break };
        imports.remove(lowest);
    }
    let mut found: Vec<String> = imports.keys().map(|part| format!("{module}/{part}")).collect();
    for (part, _) in parts.iter().filter(|(_, path)| path.is_dir()) {
        found.extend(parts_in_circles(&format!("{module}/{part}")));
    }
    found
}

#[test]
fn the_parts_of_a_module_import_each_other_in_no_circle() {
    assert_eq!(WITHOUT_CIRCLES.map(parts_in_circles).concat(), [""; 0]);
}
