//! Where the state and the history are kept.

use std::env;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use rustix::fs::{Access, FlockOperation};
use rustix::io::Errno;
use sapor_core::config::{Config, DEFAULT_CONTROL};

use super::files::{self, PRIVATE, absolute, beside};
use crate::host::system;

const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;

/// A forwarder's files.
#[derive(Clone)]
pub struct Paths {
    pub control: PathBuf,
    pub store: PathBuf,
    /// The store's two files.
    pub databases: [PathBuf; 2],
    /// Where flows wait between a stop and a start.
    pub stored_flows: PathBuf,
    pub domains: PathBuf,
    pub links_checkpoint: PathBuf,
    pub flows_checkpoint: PathBuf,
    pub history: PathBuf,
    pub history_checkpoint: PathBuf,
}

/// Whether a file is in memory, or would be if it were made.
pub fn is_in_memory(path: impl AsRef<Path>) -> bool {
    let found = path.as_ref().ancestors().find_map(|above| rustix::fs::statfs(above).ok());
    found.is_some_and(|found| [TMPFS_MAGIC, RAMFS_MAGIC].contains(&(found.f_type as u32)))
}

/// Where a `control` really is. A router that has only `/var/run` would get a `/run` on its flash.
pub fn socket(control: &Path) -> PathBuf {
    match control.strip_prefix("/run") {
        Ok(rest) if !is_in_memory("/run") && is_in_memory("/var/run") => {
            Path::new("/var/run").join(rest)
        }
        _ => control.to_owned(),
    }
}

/// Where root keeps state. A router whose `/var` is in memory has only `/etc` to outlast a power cut and an upgrade.
/// If the usual directory is a link, systemd has made it, and has put the forwarder's files there.
fn of_root() -> PathBuf {
    let usual = Path::new("/var/lib/sapor");
    let is_writable = rustix::fs::access("/etc", Access::WRITE_OK).is_ok();
    let is_lost = is_in_memory("/var") && is_in_memory(usual) && !usual.is_symlink();
    if is_lost && is_writable && !is_in_memory("/etc") { "/etc/sapor".into() } else { usual.into() }
}

/// The directory of a store that the configuration does not name. None means beside the control socket.
fn default_directory(
    control: &Path,
    of_root: Option<PathBuf>,
    variable: impl Fn(&str) -> Option<PathBuf>,
) -> Option<PathBuf> {
    let temporary = variable("TMPDIR").into_iter().chain(["/tmp".into()]);
    match variable("STATE_DIRECTORY") {
        Some(given) => Some(given),
        // Such a forwarder is a trial, and has another socket the next time.
        None if temporary.into_iter().any(|directory| control.starts_with(directory)) => None,
        None if of_root.is_some() => of_root,
        None => {
            let home = || variable("HOME").map(|home| home.join(".local/state"));
            variable("XDG_STATE_HOME").or_else(home).map(|directory| directory.join("sapor"))
        }
    }
}

/// Its name there, which tells the forwarders of a host apart.
fn default_name(control: &Path, namespace: Option<String>) -> String {
    let socket = (control != Path::new(DEFAULT_CONTROL))
        .then(|| format!("-{:08x}", files::crc32(&control.to_string_lossy())));
    let namespace = namespace.map(|name| format!("@{name}"));
    format!("state{}{}", socket.unwrap_or_default(), namespace.unwrap_or_default())
}

impl Paths {
    pub fn of(config: &Config) -> Self {
        let control = absolute(&config.forwarder().control);
        let store = config.forwarder().state.clone().unwrap_or_else(|| {
            // systemd parts several directories by colons.
            let variable =
                |name: &str| env::split_paths(&env::var_os(name)?).find(|path| path.is_absolute());
            let of_root = rustix::process::geteuid().is_root().then(of_root);
            let directory = default_directory(&control, of_root, variable);
            let directory = directory.unwrap_or_else(|| files::directory_of(&control).to_owned());
            directory.join(default_name(&control, system::namespace_name()))
        });
        let (store, control) = (absolute(&store), socket(&control));
        // The file behind a link is the one to replace.
        let behind = fs::canonicalize(&store).ok().filter(|_| store.is_symlink());
        let store = behind.unwrap_or(store);
        Self {
            databases: [store.clone(), beside(&store, ".copy")],
            stored_flows: beside(&store, ".flows"),
            domains: beside(&store, ".domains"),
            links_checkpoint: beside(&control, ".links"),
            flows_checkpoint: beside(&control, ".flows"),
            history: beside(&store, ".history"),
            history_checkpoint: beside(&control, ".recent"),
            store,
            control,
        }
    }

    /// Whether a checkpoint wears nothing.
    pub fn has_checkpoints_in_memory(&self) -> bool {
        is_in_memory(files::directory_of(&self.control))
    }

    /// Keeps other forwarders from the store for as long as the file is open. Gives nothing where no lock can be had.
    pub fn lock(&self) -> Result<Option<File>> {
        let path = beside(&self.store, ".lock");
        let open = |()| File::options().append(true).create(true).mode(PRIVATE).open(&path);
        let Ok(file) = files::make_directory_of(&path).and_then(open) else { return Ok(None) };
        // Unlike one by `flock`, this lock is not held by a child that has just been forked.
        match rustix::fs::fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Some(file)),
            Err(Errno::AGAIN | Errno::ACCESS) => bail!(
                "another sapor keeps its state in {}\n hint: give this one its own `state` in [forwarder]",
                self.store.display()
            ),
            Err(_) => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_is_where_the_host_keeps_state_unless_the_forwarder_is_a_trial() {
        let directory = |control: &str, is_root: bool, set: &[(&str, &str)]| {
            let variable =
                |name: &str| set.iter().find(|own| own.0 == name).map(|own| own.1.into());
            let of_root = is_root.then(|| "/var/lib/sapor".into());
            default_directory(Path::new(control), of_root, variable).map(PathBuf::into_os_string)
        };
        let all = [("STATE_DIRECTORY", "/s"), ("XDG_STATE_HOME", "/x"), ("HOME", "/h")];
        assert_eq!(directory("/tmp/a/control", true, &all).unwrap(), "/s");
        assert_eq!(directory(DEFAULT_CONTROL, true, &all[1..]).unwrap(), "/var/lib/sapor");
        assert_eq!(directory(DEFAULT_CONTROL, false, &all[1..]).unwrap(), "/x/sapor");
        assert_eq!(directory(DEFAULT_CONTROL, false, &all[2..]).unwrap(), "/h/.local/state/sapor");
        assert_eq!(directory("/tmp/a/control", true, &all[1..]), None);
        assert_eq!(directory("/t/control", true, &[("TMPDIR", "/t")]), None);
    }

    #[test]
    fn each_socket_and_each_namespace_has_a_store_of_its_own() {
        let name = |control, namespace: Option<&str>| {
            default_name(Path::new(control), namespace.map(Into::into))
        };
        assert_eq!(name(DEFAULT_CONTROL, None), "state");
        assert_eq!(name(DEFAULT_CONTROL, Some("blue")), "state@blue");
        assert_eq!(name("/run/sapor/lab.sock", None), "state-143bd27c");
    }
}
