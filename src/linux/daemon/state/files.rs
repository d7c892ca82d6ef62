//! Making, replacing and setting aside files that only their owner can read: they tell who has been speaking to whom.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Seek, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sapor_core::controller::SavedLink;

use super::format::{self, Heading, Line};
use crate::netlink::Ignoring;

pub(super) const PRIVATE: u32 = 0o600;

/// A path with more at the end of its name.
pub(super) fn beside(path: &Path, ending: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), ending.as_ref()]).into()
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

pub(in crate::daemon) fn make_directory_of(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory_of(path))
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).ignoring(&[libc::ENOENT])
}

/// Has `fill` make a file, which then takes the place of `path`. The new file always has one name, so that
/// crashes leave no more than one behind.
pub(super) fn replace<T>(path: &Path, fill: impl FnOnce(&Path, File) -> Result<T>) -> Result<T> {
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

/// A whole file of lines, which is open at its start so that its flows can be read.
pub(super) struct Lines {
    pub path: PathBuf,
    pub file: BufReader<File>,
    pub heading: Heading,
    pub links: Vec<SavedLink>,
}

pub(super) fn read_lines(path: &Path) -> Result<Lines> {
    let mut file = BufReader::new(File::open(path)?);
    let mut links = Vec::new();
    let heading = format::read(&mut file, |line| {
        if let Line::Link(link) = line {
            links.push(*link);
        }
    })?;
    file.rewind()?;
    Ok(Lines { path: path.to_owned(), file, heading, links })
}

/// Writes lines without a sync, and gives their size. A power cut may spoil them, which their checksum shows.
pub(super) fn write_lines<'a>(
    path: &Path,
    heading: &Heading,
    lines: impl Iterator<Item = Line<'a>>,
) -> Result<u64> {
    let fill = |_: &Path, file: File| {
        let mut out = BufWriter::with_capacity(1 << 16, file);
        format::write(&mut out, heading, lines)?;
        out.flush()?;
        Ok(out.get_ref().metadata()?.len())
    };
    replace(path, fill).with_context(|| path.display().to_string())
}

/// Renames a file that is of no use to this program, and may be to someone else.
pub(super) fn set_aside(path: &Path, fault: &anyhow::Error) -> io::Result<()> {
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
