//! Runs the `nft` program.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// A run that takes longer is killed. A large script is given a second more for each so many bytes.
const DEADLINE: Duration = Duration::from_secs(15);
const BYTES_A_SECOND: usize = 1 << 16;

/// The `nft` program, which an ordinary user's path may lack.
pub fn program() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let usual = ["/usr/sbin", "/sbin"].map(PathBuf::from);
    let places = usual.into_iter().chain(std::env::split_paths(&path));
    places.map(|place| place.join("nft")).find(|program| program.is_absolute() && program.is_file())
}

/// Runs a script, or with `only_check` has the kernel try it and take it back.
pub fn run(script: &str, only_check: bool) -> io::Result<()> {
    // `nft` would open /dev/stdin for a dash, and a small router may have none.
    call(&["--check", "--file", "/proc/self/fd/0"][usize::from(!only_check)..], script).map(drop)
}

/// Every table, without the elements of sets.
pub fn list() -> io::Result<String> {
    call(&["--terse", "--stateless", "list", "ruleset"], "")
}

/// The same, of one family. Where nft 1.0.6 lists several, it shows a target of iptables' only in the first.
pub fn list_family(family: &str) -> io::Result<String> {
    call(&["--terse", "--stateless", "list", "ruleset", family], "")
}

/// Its streams are files in memory, so that nothing but the one wait can block.
fn call(arguments: &[&str], script: &str) -> io::Result<String> {
    let program =
        program().ok_or_else(|| io::Error::other("the program `nft` is not installed"))?;
    let stream = || io::Result::Ok(File::from(memfd_create("nft", MemfdFlags::CLOEXEC)?));
    let [mut input, output, errors] = [stream()?, stream()?, stream()?];
    input.write_all(script.as_bytes())?;
    input.rewind()?;
    let mut command = Command::new(program);
    command.args(arguments).env_clear().stdin(input);
    let mut child = command.stdout(output.try_clone()?).stderr(errors.try_clone()?).spawn()?;
    let end = pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?;
    let patience = DEADLINE + Duration::from_secs((script.len() / BYTES_A_SECOND) as u64);
    let deadline = patience.try_into().ok();
    let wait = || poll(&mut [PollFd::new(&end, PollFlags::IN)], deadline.as_ref());
    if rustix::io::retry_on_intr(wait)? == 0 {
        child.kill()?;
        std::thread::spawn(move || child.wait());
        return Err(io::Error::other(format!("nft failed: it took over {patience:?}")));
    }
    let text = |mut file: File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
        io::Result::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    if child.wait()?.success() {
        return text(output);
    }
    let complaint = text(errors)?.lines().take(3).collect::<Vec<_>>().join("\n");
    Err(io::Error::other(format!("nft failed: {complaint}")))
}
