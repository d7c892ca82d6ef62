//! Text files as people save them: UTF-8, UTF-16 or UTF-32, marked or not, with any line ends.

/// A file that is not text in any encoding that it marks or shows.
#[derive(Debug, PartialEq, Eq)]
pub struct NotText {
    /// What could be read before the first bad byte.
    pub readable: String,
}

/// Decodes a whole file, leaving no byte-order mark and `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let mut text = String::with_capacity(bytes.len());
    // Without a mark, the zero bytes beside a first ASCII character give the encoding away.
    let whole = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => {
            utf32(bytes, u32::from_le_bytes, &mut text)
        }
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => {
            utf32(bytes, u32::from_be_bytes, &mut text)
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes, &mut text),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes, &mut text),
        _ => bytes.utf8_chunks().next().is_none_or(|chunk| {
            text.push_str(chunk.valid());
            chunk.invalid().is_empty()
        }),
    };
    let text = tidy(&text);
    if whole { Ok(text) } else { Err(NotText { readable: text }) }
}

/// Removes byte-order marks and DOS's end-of-file mark, and unifies line ends.
pub fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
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
