//! Imports run downward only. `docs/architecture.md` shows the floors.

use std::path::Path;

const FLOORS: [&[&str]; 9] = [
    &["units", "text", "save", "progress", "sync", "memory", "netlink", "wire", "model"],
    &["prefix", "fragments"],
    &["config", "capture", "report", "workload"],
    &["engine", "io", "host"],
    &["controller", "router", "plan"],
    &["daemon", "sim"],
    &["lab"],
    &["cli"],
    &["lib", "main"],
];

fn floor(module: &str) -> usize {
    FLOORS
        .iter()
        .position(|floor| floor.contains(&module))
        .unwrap_or_else(|| panic!("`{module}` has no floor"))
}

fn check(module: &str, path: &Path) {
    if path.is_dir() {
        return path.read_dir().unwrap().for_each(|entry| check(module, &entry.unwrap().path()));
    }
    let text = std::fs::read_to_string(path).unwrap();
    for rest in text.split("crate::").skip(1).filter(|rest| !rest.starts_with('$')) {
        let used: String = rest.chars().take_while(|&c| c.is_alphanumeric() || c == '_').collect();
        assert!(
            used == module || floor(&used) < floor(module),
            "{} imports `{used}`",
            path.display()
        );
    }
    let may_wait = ["daemon", "lab"].contains(&module);
    assert!(may_wait || !text.contains("tokio::"), "{} uses tokio", path.display());
}

#[test]
fn a_module_imports_only_from_the_floors_below_it() {
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        check(path.file_stem().unwrap().to_str().unwrap(), &path);
    }
}
