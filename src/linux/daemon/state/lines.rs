//! Whole files of lines.

use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sapor_core::controller::SavedLink;

use super::format::{self, Heading, Line};
use crate::stored::files::replace;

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
