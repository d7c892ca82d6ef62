//! Making, replacing and setting aside files that only their owner can read: they tell who has been speaking to whom.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Result;
use flate2::Crc;

use crate::netlink::Ignoring;

pub const PRIVATE: u32 = 0o600;

/// A path with more at the end of its name.
pub fn beside(path: &Path, ending: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), ending.as_ref()]).into()
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

/// A path that is the same for every process, however its directory was named.
pub fn real(path: &Path) -> PathBuf {
    let path = absolute(path);
    let directory = fs::canonicalize(directory_of(&path)).ok();
    directory.zip(path.file_name()).map_or(path.clone(), |(directory, name)| directory.join(name))
}

pub fn make_directory_of(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory_of(path))
}

pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).ignoring(&[libc::ENOENT])
}

/// Has `fill` make a file, which then takes the place of `path`. The new file always has one name, so that
/// crashes leave no more than one behind.
pub fn replace<T>(path: &Path, fill: impl FnOnce(&Path, File) -> Result<T>) -> Result<T> {
    let new = beside(path, ".new");
    let attempt = || {
        make_directory_of(path)?;
        remove(&new)?;
        let file = File::options().write(true).create_new(true).mode(PRIVATE).open(&new)?;
        let outcome = fill(&new, file)?;
        fs::rename(&new, path)?;
        anyhow::Ok(outcome)
    };
    attempt().inspect_err(|_| _ = remove(&new))
}

/// Renames a file that is of no use to this program, and may be to someone else.
pub fn set_aside(path: &Path, fault: &anyhow::Error) -> io::Result<()> {
    // The clock may show the same time twice.
    let names =
        (chrono::Utc::now().timestamp_millis()..).map(|at| beside(path, &format!(".damaged-{at}")));
    let aside = names.take(1000).find(|name| !name.exists()).ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(path, &aside)?;
    // It may be another user's.
    let _ = fs::set_permissions(&aside, Permissions::from_mode(PRIVATE));
    let (path, aside) = (path.display(), aside.display());
    tracing::warn!("{path} is not used, as {fault}; it is set aside as {aside}");
    Ok(())
}

pub fn crc32(text: &str) -> u32 {
    let mut crc = Crc::new();
    crc.update(text.as_bytes());
    crc.sum()
}
