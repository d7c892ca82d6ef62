//! As much of DNS (RFC 1035) as a probe needs.

const RECURSION_DESIRED: u16 = 0x0100;
const IS_RESPONSE: u8 = 0x80;
/// The response codes of a resolver that works: no error, and no such name.
const SOUND: [u8; 2] = [0, 3];

/// Whether a name can be asked for. It may end in a dot.
pub fn is_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    name.len() <= 253 && name.split('.').all(is_label)
}

/// A query for a name's IPv4 address.
pub fn query(id: u16, name: &str) -> Vec<u8> {
    let header = [id, RECURSION_DESIRED, 1, 0, 0, 0].map(u16::to_be_bytes);
    let mut message = header.as_flattened().to_vec();
    for label in name.split_terminator('.') {
        message.push(label.len() as u8);
        message.extend(label.bytes());
    }
    // The root, the type A and the class IN.
    message.extend([0, 0, 1, 0, 1]);
    message
}

/// The identifier of the query that a message answers, unless it reports a failure or a refusal.
pub fn answered(message: &[u8]) -> Option<u16> {
    let &[high, low, flags, code, ..] = message.first_chunk::<12>()?;
    (flags & IS_RESPONSE != 0 && SOUND.contains(&(code & 0xf)))
        .then_some(u16::from_be_bytes([high, low]))
}
