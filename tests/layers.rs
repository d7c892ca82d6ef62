//! Imports run downward only. The compiler sees to that between crates, and this within them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(path)
}

fn modules_in(directory: &Path) -> BTreeMap<String, PathBuf> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.is_dir() || path.extension().unwrap() == "rs");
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
fn the_controller_the_engine_and_the_gateway_have_no_io_and_no_clock() {
    for module in ["core/controller", "core/engine", "core/gateway", "core/history"] {
        let code = code(&source(module));
        for word in ["Instant", "SystemTime", "::now(", "std::fs", "std::thread", "Socket::"] {
            assert!(!code.contains(word), "{module} uses `{word}`");
        }
    }
}

/// The parts of a crate or a module that are in a circle of imports, or import one that is.
fn parts_in_circles(module: &str) -> Vec<String> {
    let mut parts = modules_in(&source(module));
    let parent = code(&parts.remove("mod").or_else(|| parts.remove("lib")).unwrap());
    // An item that the parent only passes on belongs to the part that it comes from.
    let owner = |name: &str| {
        let passes_on =
            |part: &&String| names_after(&parent, &format!("use {part}::")).contains(&name);
        let found =
            parts.keys().find(|part| *part == name).or_else(|| parts.keys().find(passes_on));
        found.map_or("mod", String::as_str)
    };
    // One that it passes on from outside belongs to none.
    let is_inside = |name: &&str| {
        let mut outside = parent.lines().filter(|line| line.starts_with("pub use crate::"));
        !outside.any(|line| line.ends_with(&format!("::{name};")))
    };
    let path: String = module.split('/').skip(1).flat_map(|name| [name, "::"]).collect();
    let mut imports = BTreeMap::from([("mod", parts.keys().map(String::as_str).collect())]);
    for (part, file) in &parts {
        let all = code(file);
        let own = code(&if file.is_dir() { file.join("mod.rs") } else { file.clone() });
        let mut names = names_after(&all, &format!("crate::{path}"));
        names.extend(names_after(&own, "super::").into_iter().filter(|&name| name != "super"));
        let used: BTreeSet<&str> =
            names.into_iter().filter(is_inside).map(owner).filter(|used| used != part).collect();
        imports.insert(part, used);
    }
    loop {
        let is_lowest = |used: &BTreeSet<&str>| used.iter().all(|part| !imports.contains_key(part));
        let Some((&lowest, _)) = imports.iter().find(|(_, used)| is_lowest(used)) else { break };
        imports.remove(lowest);
    }
    imports.keys().map(|part| format!("{module}/{part}")).collect()
}

/// The same at every depth.
fn all_in_circles(module: &str) -> Vec<String> {
    let parts = modules_in(&source(module)).into_iter().filter(|(_, path)| path.is_dir());
    let deeper = parts.flat_map(|(part, _)| all_in_circles(&format!("{module}/{part}")));
    deeper.chain(parts_in_circles(module)).collect()
}

#[test]
fn modules_import_each_other_in_no_circle() {
    assert_eq!(["core", "plan", "linux"].map(parts_in_circles).concat(), [""; 0]);
    let deep = [
        "core/config",
        "core/controller",
        "core/engine",
        "core/gateway",
        "linux/daemon",
        "linux/io/xdp",
        "plan/sim",
    ];
    assert_eq!(deep.map(all_in_circles).concat(), [""; 0]);
}
