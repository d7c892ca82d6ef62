//! Text as people save it (UTF-8, UTF-16 or UTF-32, marked or not, with any line ends), and as they paste it.

/// A file that is not text in any encoding that it marks or shows.
#[derive(Debug, PartialEq, Eq)]
pub struct NotText {
    /// What could be read before the first bad byte.
    pub readable: String,
}

/// A form of Unicode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16 { big: bool },
    Utf32 { big: bool },
}

impl Encoding {
    /// By a file's mark, or else by the zero bytes beside a first ASCII character.
    pub fn of(bytes: &[u8]) -> Self {
        match bytes {
            [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => Self::Utf32 { big: false },
            [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => Self::Utf32 { big: true },
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Self::Utf16 { big: false },
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Self::Utf16 { big: true },
            _ => Self::Utf8,
        }
    }

    /// Every character, the mark and the line ends included.
    pub fn decode(self, bytes: &[u8]) -> Result<String, NotText> {
        let mut text = String::with_capacity(bytes.len());
        let whole = match self {
            Self::Utf32 { big } => {
                utf32(bytes, if big { u32::from_be_bytes } else { u32::from_le_bytes }, &mut text)
            }
            Self::Utf16 { big } => {
                utf16(bytes, if big { u16::from_be_bytes } else { u16::from_le_bytes }, &mut text)
            }
            Self::Utf8 => bytes.utf8_chunks().next().is_none_or(|chunk| {
                text.push_str(chunk.valid());
                chunk.invalid().is_empty()
            }),
        };
        if whole { Ok(text) } else { Err(NotText { readable: tidy(&text) }) }
    }

    /// The inverse of [`Encoding::decode`].
    pub fn encode(self, text: &str) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into(),
            Self::Utf16 { big } => text
                .encode_utf16()
                .flat_map(if big { u16::to_be_bytes } else { u16::to_le_bytes })
                .collect(),
            Self::Utf32 { big } => text
                .chars()
                .map(u32::from)
                .flat_map(if big { u32::to_be_bytes } else { u32::to_le_bytes })
                .collect(),
        }
    }
}

/// Decodes a whole file, leaving no byte-order mark and `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    Encoding::of(bytes).decode(bytes).map(|text| tidy(&text))
}

/// The same for a file whose data are ASCII, so that a legacy code page can harm only a title.
pub fn decode_leniently(bytes: &[u8]) -> Result<String, NotText> {
    match Encoding::of(bytes) {
        Encoding::Utf8 => Ok(tidy(&String::from_utf8_lossy(bytes))),
        _ => decode(bytes),
    }
}

/// The ways to end a line, the longest first.
const LINE_ENDS: [&str; 3] = ["\r\r\n", "\r\n", "\r"];

/// Removes byte-order marks and DOS's end-of-file mark, and unifies line ends.
pub fn tidy(text: &str) -> String {
    let mut rest = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let mut tidied = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\r') {
        tidied.extend([&rest[..at], "\n"]);
        rest = &rest[at + step(&rest.as_bytes()[at..])..];
    }
    tidied + rest
}

/// The place in `text` of a place in what [`tidy`] makes of it.
pub fn untidied(text: &str, place: usize) -> usize {
    let start = text.len() - text.trim_start_matches('\u{feff}').len();
    (0..place).fold(start, |at, _| at + step(&text.as_bytes()[at..]))
}

/// The bytes at the start of `rest` that become one.
fn step(rest: &[u8]) -> usize {
    LINE_ENDS.iter().find(|end| rest.starts_with(end.as_bytes())).map_or(1, |end| end.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> bool {
    let (units, rest) = bytes.as_chunks();
    let mut characters = char::decode_utf16(units.iter().copied().map(unit));
    characters.all(|decoded| decoded.map(|c| text.push(c)).is_ok()) && rest.is_empty()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32, text: &mut String) -> bool {
    let (units, rest) = bytes.as_chunks();
    let mut characters = units.iter().copied().map(unit).map(char::from_u32);
    characters.all(|decoded| decoded.map(|c| text.push(c)).is_some()) && rest.is_empty()
}

/// A word as a shell must be given it.
pub fn for_shell(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
