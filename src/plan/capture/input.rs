//! A file or standard input, unpacked if it is gzip, and told apart by its content.

use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Cursor, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use itertools::Itertools;
use sapor_core::text;

use super::container;
use super::records::Form;
use crate::progress::Progress;

/// The bytes at the start of a text by which flow records are known.
const HEAD: u64 = 16 << 10;
/// The most text that is held whole, to change its encoding or its line ends.
const MAX_TEXT_MEBIBYTES: u64 = 256;
const MAX_FILES: usize = 10_000;

/// Formats that are recognised only to say what to do with them.
const FOREIGN: [(&[u8], &str); 8] = [
    (
        b"\x0c\xa5",
        "in nfdump's own format: pipe `nfdump -r FILE -o json` in, and give - as the file",
    ),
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
    /// Whether its user needs only loads, which records of sampled packets give too.
    pub is_for_loads: bool,
    /// How its flow records are written, if it has any.
    pub(super) form: Option<Form>,
    pub(super) bytes: BufReader<Box<dyn Read>>,
    /// Whether it is text that cannot be read line by line as it is.
    needs_decoding: bool,
    /// The further files of the same input.
    pub(super) following: Vec<PathBuf>,
}

struct Watched<R>(R, Progress);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.advance(read as u64))
    }
}

/// The first so many bytes, and a reader that starts with them still.
fn peek(mut reader: Box<dyn Read>, bytes: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    reader.by_ref().take(bytes).read_to_end(&mut start)?;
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

    /// Opens the files that a capture or an export was rotated into, as one input. Captures are put in the
    /// order of their first packets.
    pub fn open_all(paths: &[PathBuf]) -> Result<Self> {
        ensure!(paths.len() <= MAX_FILES, "the limit is {MAX_FILES} files");
        // A rotation may have just begun its last file.
        let is_empty = |file: Metadata| file.is_file() && file.len() == 0;
        let mut files = paths.to_vec();
        files.retain(|path| paths.len() == 1 || !path.metadata().is_ok_and(is_empty));
        let real = |path: &&PathBuf| path.canonicalize().unwrap_or(path.to_path_buf());
        if let Some(path) = files.iter().duplicates_by(real).next() {
            bail!("{} is named twice", path.display());
        }
        // A pipe can be read only once.
        if files.len() > 1 && files.iter().all(|path| path.is_file()) {
            let timed = files.into_iter().map(|path| Ok((Self::open(&path)?.first_time(), path)));
            let timed = timed.collect::<Result<Vec<_>>>()?.into_iter();
            files = timed.sorted_by_key(|&(time, _)| time).map(|(_, path)| path).collect();
        }
        let mut paths = files.into_iter();
        let first = Self::open(&paths.next().context("every file is empty")?)?;
        let several = paths.len() > 0;
        ensure!(
            !several || first.is_traffic(),
            "{} has neither packets nor flow records, so no other file can go with it",
            first.name
        );
        Ok(Self { following: paths.collect(), ..first })
    }

    fn first_time(mut self) -> Option<i128> {
        let mut time = None;
        let _ = container::read(&mut self.bytes, &mut |record| {
            time = record.time;
            bail!("the first is enough")
        });
        time
    }

    /// Takes any source of so many bytes.
    pub fn new(name: &str, source: impl Read + 'static, size: Option<u64>) -> Result<Self> {
        let unpack = || {
            let watched = Watched(source, Progress::start(&format!("reading {name}"), size));
            let (mut start, mut reader) = peek(Box::new(watched), 4)?;
            if start.starts_with(b"\x1f\x8b") {
                (start, reader) = peek(Box::new(MultiGzDecoder::new(reader)), 4)?;
            }
            if container::is_magic(&start) { Ok((start, reader)) } else { peek(reader, HEAD) }
        };
        let (start, reader) = unpack().with_context(|| format!("cannot read {name}"))?;
        ensure!(!start.is_empty(), "{name} is empty");
        if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("{name} is {advice}");
        }
        let is_capture = container::is_magic(&start);
        let head = (!is_capture).then(|| text::decode(&start));
        Ok(Self {
            name: name.to_owned(),
            is_capture,
            is_for_loads: false,
            form: head.and_then(|head| Form::of(&head.unwrap_or_else(|cut| cut.readable))),
            bytes: BufReader::with_capacity(1 << 16, reader),
            needs_decoding: text::is_utf16(&start)
                || (start.contains(&b'\r') && !start.contains(&b'\n')),
            following: Vec::new(),
        })
    }

    /// Whether it has packets or flow records.
    pub fn is_traffic(&self) -> bool {
        self.is_capture || self.is_records()
    }

    /// Whether it has flow records.
    pub fn is_records(&self) -> bool {
        self.form.is_some()
    }

    /// Each of its files, opened in turn.
    pub(super) fn files(mut self) -> impl Iterator<Item = Result<Self>> {
        let following = std::mem::take(&mut self.following);
        let steps = following.len() as u64 + 1;
        let progress = (steps > 1).then(|| Progress::start("reading", Some(steps)));
        let kind = (self.is_capture, self.is_records());
        let first = self.name.clone();
        let others = following.into_iter().map(move |path| {
            progress.iter().for_each(|progress| progress.advance(1));
            let file = Self::open(&path)?;
            ensure!(
                (file.is_capture, file.is_records()) == kind,
                "{} and {first} are not of one kind",
                file.name
            );
            Ok(file)
        });
        std::iter::once(Ok(self)).chain(others)
    }

    /// Its text as lines of UTF-8.
    pub(super) fn into_lines(self) -> Result<Box<dyn BufRead>> {
        if !self.needs_decoding {
            return Ok(Box::new(self.bytes));
        }
        Ok(Box::new(Cursor::new(self.read_text()?)))
    }

    pub(super) fn read_text(self) -> Result<String> {
        let name = self.name.clone();
        text::decode(&self.read_all(MAX_TEXT_MEBIBYTES)?).or_else(|damaged| {
            let line = damaged.readable.matches('\n').count() + 1;
            bail!(
                "{name}: line {line} has bytes that are not {}; save the file as UTF-8",
                text::ENCODINGS
            )
        })
    }

    /// All of it, if that is no more than so many MiB.
    pub fn read_all(self, mebibytes: u64) -> Result<Vec<u8>> {
        let (name, most) = (self.name, mebibytes << 20);
        let mut bytes = Vec::new();
        let read = self.bytes.take(most + 1).read_to_end(&mut bytes);
        read.with_context(|| format!("cannot read {name}"))?;
        ensure!(
            bytes.len() as u64 <= most,
            "{name} is not a capture, and is past the limit of {mebibytes} MiB for text"
        );
        Ok(bytes)
    }
}
