//! What this process may do with a file.

use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD};

pub(super) fn may(path: &Path, access: Access) -> bool {
    rustix::fs::accessat(CWD, path, access, AtFlags::EACCESS).is_ok()
}

/// Whether a file and its missing directories can be made. If not, the directory that is in the way.
pub(super) fn may_create(path: &Path) -> Result<(), &Path> {
    let directory = path.ancestors().skip(1).find(|above| above.exists()).unwrap_or(Path::new("."));
    let is_open = directory.is_dir() && may(directory, Access::WRITE_OK | Access::EXEC_OK);
    if is_open { Ok(()) } else { Err(directory) }
}
