//! Writes a file so that a reader, or a crash, finds either the old content or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sapor_core::config::profile::ProfileFile;
use sapor_plan::capture::Input;

/// Replaces or creates the file at `path`, or behind it if it is a link. Its mode and owner stay.
pub fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || -> io::Result<()> {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            // A pipe or a device, such as /dev/stdout.
            return fs::write(path, bytes);
        }
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let directory = path.parent().unwrap_or(&path);
        let mut new = match old {
            // Only its owner can open it until it has the old one's mode.
            Some(_) => tempfile::NamedTempFile::new_in(directory)?,
            None => tempfile::Builder::new().make_in(directory, |path| File::create_new(path))?,
        };
        if let Some(old) = old {
            // Renaming would get round a file's being read-only.
            File::options().write(true).open(&path)?;
            #[cfg(unix)]
            {
                use std::os::unix::fs::{MetadataExt, fchown};
                fchown(&new, Some(old.uid()), Some(old.gid()))?;
            }
            new.as_file().set_permissions(old.permissions())?;
        }
        new.write_all(bytes)?;
        new.as_file().sync_all()?;
        new.persist(&path)?;
        if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) }
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Refuses to write a profile over anything else.
pub fn spare_all_but_profiles(path: &Path) -> Result<()> {
    let is_taken = path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
    let is_profile = || {
        let bytes = Input::open(path).and_then(|old| old.read_all(ProfileFile::MAX_MEBIBYTES));
        bytes.is_ok_and(|bytes| ProfileFile::parse("", &bytes, |_| true, usize::MAX).is_ok())
    };
    ensure!(
        !is_taken || is_profile(),
        "{} exists and is not a traffic profile, so it is left alone",
        path.display()
    );
    Ok(())
}
