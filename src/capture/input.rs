//! A file or standard input, unpacked if it is gzip, and told apart by its content.

use std::fs::File;
use std::io::{self, BufReader, Cursor, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;

use super::container;
use crate::progress::Progress;

/// Formats that are recognised only to say what to do with them.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"\x28\xb5\x2f\xfd", "zstd: pipe it through `zstdcat`, and give - as the file"),
    (b"\xfd7zX", "xz: pipe it through `xzcat`, and give - as the file"),
    (b"BZh", "bzip2: pipe it through `bzcat`, and give - as the file"),
    (b"\x04\x22\x4d\x18", "lz4: pipe it through `lz4cat`, and give - as the file"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel file: save the sheet as CSV"),
    (b"GMBU", "a Network Monitor capture: convert it with `editcap`"),
];

/// Something to read once, from start to end.
pub struct Input {
    /// What to call it.
    pub name: String,
    /// Whether it is a pcap or pcapng file.
    pub is_capture: bool,
    pub(super) bytes: BufReader<Box<dyn Read>>,
}

struct Watched<R>(R, Progress);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.advance(read as u64))
    }
}

/// The first four bytes, and a reader that starts with them still.
fn peek(mut reader: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

impl Input {
    /// Opens a path, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            ensure!(
                !io::stdin().is_terminal(),
                "standard input is a terminal; pipe the data in, or name a file"
            );
            return Self::new("standard input", io::stdin(), None);
        }
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let size = file.metadata().ok().map(|metadata| metadata.len());
        Self::new(&name, file, size)
    }

    /// Takes any source of so many bytes.
    pub fn new(name: &str, source: impl Read + 'static, size: Option<u64>) -> Result<Self> {
        let unpack = || {
            let (start, reader) =
                peek(Box::new(Watched(source, Progress::start(&format!("reading {name}"), size))))?;
            if start.starts_with(b"\x1f\x8b") {
                peek(Box::new(MultiGzDecoder::new(reader)))
            } else {
                Ok((start, reader))
            }
        };
        let (start, reader) = unpack().with_context(|| format!("cannot read {name}"))?;
        ensure!(!start.is_empty(), "{name} is empty");
        if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("{name} is {advice}");
        }
        Ok(Self {
            name: name.to_owned(),
            is_capture: container::is_magic(&start),
            bytes: BufReader::with_capacity(1 << 16, reader),
        })
    }

    /// All of it, if that is no more than so many MiB.
    pub fn read_all(self, mebibytes: u64) -> Result<Vec<u8>> {
        let name = self.name;
        let mut bytes = Vec::new();
        self.bytes
            .take((mebibytes << 20) + 1)
            .read_to_end(&mut bytes)
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(
            bytes.len() as u64 <= mebibytes << 20,
            "{name} is not a capture, and is past the limit of {mebibytes} MiB for text"
        );
        Ok(bytes)
    }
}
