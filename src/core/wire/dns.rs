//! As much of DNS (RFC 1035) as probes and rules need.

use std::net::IpAddr;

const RECURSION_DESIRED: u16 = 0x0100;
const IS_RESPONSE: u8 = 0x80;
/// The response codes of a resolver that works: no error, and no such name.
const SOUND: [u8; 2] = [0, 3];
const OPCODE: u8 = 0x78;
const HEADER: usize = 12;
const INTERNET: u16 = 1;
const A: u16 = 1;
const CNAME: u16 = 5;
const AAAA: u16 = 28;
/// These two, and their parameters, are RFC 9460's.
const SVCB: u16 = 64;
const HTTPS: u16 = 65;
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;
const LONGEST_NAME: usize = 255;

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
    [header.as_flattened(), &encoded(name), &A.to_be_bytes(), &INTERNET.to_be_bytes()].concat()
}

/// A name as a question has it: each label after its length, and then the root's.
pub fn encoded(name: &str) -> Vec<u8> {
    let labels = name.split_terminator('.').chain([""]);
    labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())).collect()
}

/// The identifier of the query that a message answers, unless it reports a failure or a refusal.
pub fn answered(message: &[u8]) -> Option<u16> {
    let &[high, low, flags, code, ..] = message.first_chunk::<12>()?;
    (flags & IS_RESPONSE != 0 && SOUND.contains(&(code & 0xf)))
        .then_some(u16::from_be_bytes([high, low]))
}

/// A name's 128-bit FNV-1a. The kernel's table keeps it from one version to the next, so it must not change.
pub fn digest(name: &str) -> u128 {
    let step = |hash: u128, byte: u8| (hash ^ u128::from(byte)).wrapping_mul(1 << 88 | 0x13b);
    name.bytes().fold(0x6c62_272e_07bb_0142_62b8_2175_6295_c58d, step)
}

/// What a query and its answer have in common. A name is in lower case, without a final dot.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub id: u16,
    pub name: String,
    pub kind: u16,
}

/// One thing that an answer says of a name, for so many seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub name: String,
    pub ttl: u32,
    pub data: Data,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    Address(IpAddr),
    /// Another name, whose addresses are this one's.
    Alias(String),
}

/// A place in a message, which may be anyone's bytes.
#[derive(Clone, Copy)]
struct Reader<'a> {
    message: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        let bytes = self.message.get(self.at..self.at + count)?;
        self.at += count;
        Some(bytes)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// A byte that no rule's name can have, such as a dot within a label, becomes a question mark.
    fn name(&mut self) -> Option<String> {
        let (mut name, mut rest, mut end) = (String::new(), *self, None);
        // Pointers may go round in a circle.
        for _ in 0..LONGEST_NAME {
            match rest.array()? {
                [0] => {
                    self.at = end.unwrap_or(rest.at);
                    name.pop();
                    return Some(name);
                }
                [length @ 1..64] if name.len() + usize::from(length) < LONGEST_NAME => {
                    let letter = |&byte: &u8| match byte.is_ascii_graphic() && byte != b'.' {
                        true => char::from(byte.to_ascii_lowercase()),
                        false => '?',
                    };
                    name.extend(rest.bytes(length.into())?.iter().map(letter).chain(['.']));
                }
                [high @ 0xc0..=0xff] => {
                    let [low] = rest.array()?;
                    end.get_or_insert(rest.at);
                    rest.at = u16::from_be_bytes([high & 0x3f, low]).into();
                }
                _ => return None,
            }
        }
        None
    }

    fn question(message: &'a [u8], is_answer: bool) -> Option<(Question, Self)> {
        let mut reader = Self { message, at: 0 };
        let [high, low, flags, _, 0, 1, ..] = reader.array::<HEADER>()? else { return None };
        let (id, name, kind) = (u16::from_be_bytes([high, low]), reader.name()?, reader.number()?);
        let is_usual = flags & OPCODE == 0 && reader.number()? == INTERNET;
        (is_usual && (flags & IS_RESPONSE != 0) == is_answer)
            .then_some((Question { id, name, kind }, reader))
    }

    fn record(&mut self, records: &mut Vec<Record>) -> Option<()> {
        let (name, kind, class) = (self.name()?, self.number()?, self.number()?);
        let (ttl, length) = (u32::from_be_bytes(self.array()?), self.number()?.into());
        let at = self.at;
        let body = self.bytes(length)?;
        let mut rest = Self { message: &self.message[..self.at], at };
        let mut add = |data| records.push(Record { name: name.clone(), ttl, data });
        match (class, kind, length) {
            (INTERNET, A, 4) => addresses::<4>(body).for_each(add),
            (INTERNET, AAAA, 16) => addresses::<16>(body).for_each(add),
            (INTERNET, CNAME, _) => add(Data::Alias(rest.name()?)),
            (INTERNET, SVCB | HTTPS, _) => {
                let (_priority, target) = (rest.number()?, rest.name()?);
                if !target.is_empty() {
                    add(Data::Alias(target));
                }
                while let Some((key, length)) = rest.number().zip(rest.number()) {
                    match (key, rest.bytes(length.into())?) {
                        (IPV4_HINT, hints) => addresses::<4>(hints).for_each(&mut add),
                        (IPV6_HINT, hints) => addresses::<16>(hints).for_each(&mut add),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
        Some(())
    }
}

fn addresses<const N: usize>(bytes: &[u8]) -> impl Iterator<Item = Data>
where
    IpAddr: From<[u8; N]>,
{
    bytes.as_chunks::<N>().0.iter().map(|&own| Data::Address(IpAddr::from(own).to_canonical()))
}

/// Whether some bytes begin as a query or an answer does.
pub fn has_question(bytes: &[u8]) -> bool {
    [false, true].into_iter().any(|is_answer| Reader::question(bytes, is_answer).is_some())
}

/// What a query asks.
pub fn asked(query: &[u8]) -> Option<Question> {
    Reader::question(query, false).map(|(question, _)| question)
}

/// The question that a message answers, and its records of every section, as far as they are whole. A failure has none.
pub fn answer(message: &[u8]) -> Option<(Question, Vec<Record>)> {
    let (question, mut reader) = Reader::question(message, true)?;
    let counts =
        message[6..HEADER].as_chunks().0.iter().map(|&own| usize::from(u16::from_be_bytes(own)));
    let count = if message[3] & 0xf == 0 { counts.sum() } else { 0 };
    let mut records = Vec::new();
    (0..count).try_for_each(|_| reader.record(&mut records));
    Some((question, records))
}
