//! Runs the `nft` program.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// The `nft` program, which an ordinary user's path may lack.
pub fn program() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories =
        ["/usr/sbin".into(), "/sbin".into()].into_iter().chain(std::env::split_paths(&path));
    directories
        .map(|directory: PathBuf| directory.join("nft"))
        .find(|program| program.is_absolute() && program.is_file())
}

/// Runs a script, or with `only_check` has the kernel try it and take it back.
pub fn run(script: &str, only_check: bool) -> io::Result<()> {
    call(&["--check", "--file", "-"][usize::from(!only_check)..], script).map(drop)
}

/// Every table, without the elements of sets.
pub fn list() -> io::Result<String> {
    call(&["--terse", "--stateless", "list", "ruleset"], "")
}

fn call(arguments: &[&str], script: &str) -> io::Result<String> {
    let mut command = Command::new(
        program().ok_or_else(|| io::Error::other("the program `nft` is not installed"))?,
    );
    command.args(arguments).env_clear();
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    // It reads all of a script before it says anything. If it ends first, what it says is the better error.
    let _ = child.stdin.take().map(|mut input| input.write_all(script.as_bytes()));
    let output = child.wait_with_output()?;
    let complaint =
        String::from_utf8_lossy(&output.stderr).lines().take(3).collect::<Vec<_>>().join("\n");
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        Err(io::Error::other(format!("nft failed: {complaint}")))
    }
}
