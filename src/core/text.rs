//! Text as people save it (UTF-8, or UTF-16 with a byte-order mark, and any line ends), and as they paste it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE};

/// The encodings that are read, for an error to name.
pub const ENCODINGS: &str = "UTF-8, or UTF-16 with a byte-order mark";

/// A file that is not text in one of the [`ENCODINGS`].
#[derive(Debug, PartialEq, Eq)]
pub struct NotText {
    /// What could be read before the first bad byte.
    pub readable: String,
}

/// Decodes a whole file, leaving no byte-order mark and `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    decode_untidied(bytes).map(|text| tidy(&text))
}

/// The same with the line ends as they are.
pub(crate) fn decode_untidied(bytes: &[u8]) -> Result<String, NotText> {
    let (text, _, is_malformed) = UTF_8.decode(bytes);
    match text.find(|c| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some(at) => Err(NotText { readable: tidy(&text[..at]) }),
        None => Ok(text.into_owned()),
    }
}

/// Whether a file that starts so is marked as UTF-16.
pub fn is_utf16(start: &[u8]) -> bool {
    Encoding::for_bom(start).is_some_and(|(encoding, _)| encoding != UTF_8)
}

/// A text in the encoding of a file, and with its mark.
pub(crate) fn encode_like(file: &[u8], text: &str) -> Vec<u8> {
    let (encoding, mark) = Encoding::for_bom(file).unwrap_or((UTF_8, 0));
    let unit = if encoding == UTF_16BE { u16::to_be_bytes } else { u16::to_le_bytes };
    let body: Vec<u8> =
        if encoding == UTF_8 { text.into() } else { text.encode_utf16().flat_map(unit).collect() };
    [&file[..mark], &body].concat()
}

/// The ways to end a line, the longest first.
const LINE_ENDS: [&str; 3] = ["\r\r\n", "\r\n", "\r"];

/// Removes byte-order marks and DOS's end-of-file mark, and unifies line ends.
pub(crate) fn tidy(text: &str) -> String {
    let mut rest = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut tidied = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\r') {
        tidied.extend([&rest[..at], "\n"]);
        rest = &rest[at + step(&rest.as_bytes()[at..])..];
    }
    tidied + rest
}

/// The place in `text` of a place in what [`tidy`] makes of it.
pub(crate) fn untidied(text: &str, place: usize) -> usize {
    let start = text.len() - text.trim_start_matches('\u{feff}').len();
    (0..place).fold(start, |at, _| at + step(&text.as_bytes()[at..]))
}

/// The bytes at the start of `rest` that become one.
fn step(rest: &[u8]) -> usize {
    LINE_ENDS.iter().find(|end| rest.starts_with(end.as_bytes())).map_or(1, |end| end.len())
}

/// A word as a shell must be given it.
pub fn for_shell(word: &str) -> String {
    let is_plain = word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c) || (c == '=' && !word.starts_with(c)));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Anyone's text, without what would command a terminal, end a line, or turn the text around it round.
pub fn printable(text: &str) -> String {
    let is_command = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.replace(is_command, "\u{fffd}")
}
