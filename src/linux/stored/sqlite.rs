//! Opening SQLite files for writing, and judging their errors.

use std::io;
use std::path::Path;

use anyhow::Result;
use rusqlite::{Connection, ErrorCode, OpenFlags};

pub fn code(error: &anyhow::Error) -> Option<ErrorCode> {
    error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code)
}

/// Whether an error is of the file's content. What cannot be read is not known to be damaged.
pub fn is_damage(error: &anyhow::Error) -> bool {
    use ErrorCode::*;
    let of_the_host = [
        CannotOpen,
        DatabaseBusy,
        DatabaseLocked,
        DiskFull,
        OutOfMemory,
        PermissionDenied,
        ReadOnly,
        SystemIoFailure,
    ];
    !error.is::<io::Error>() && !code(error).is_some_and(|code| of_the_host.contains(&code))
}

/// It is opened for each use, so that a file which has been removed, replaced or damaged meanwhile is noticed.
pub fn open(path: &Path, settings: &str) -> Result<Connection> {
    let database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    database.execute_batch(settings)?;
    Ok(database)
}

pub const JOURNALLED: &str =
    "PRAGMA journal_mode = PERSIST; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY";
