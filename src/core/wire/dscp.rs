//! The names of classes of service (RFC 2474, 2597, 3246, 5865 and 8622).

pub const HINT: &str =
    "give a number from 0 to 63, or a name: ef, va, le, cs0 to cs7, af11 to af43";

/// The code point of a name in either case, or of a number.
pub fn named(text: &str) -> Option<u8> {
    match *text.to_ascii_lowercase().as_bytes() {
        [b'e', b'f'] => Some(46),
        [b'v', b'a'] => Some(44),
        [b'l', b'e'] => Some(1),
        [b'c', b's', class @ b'0'..=b'7'] => Some(8 * (class - b'0')),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some(8 * (class - b'0') + 2 * (drop - b'0'))
        }
        _ => text.parse().ok().filter(|&point| point < 64),
    }
}
