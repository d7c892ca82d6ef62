//! Options that a router must act on: IPv4's (RFC 791 section 3.1, RFC 1812 section 5.3.13) and
//! IPv6's hop-by-hop header (RFC 8200 section 4.2). Where the RFCs leave a choice, it is Linux's.

use std::net::Ipv4Addr;
use std::ops::Range;

use super::ip::{self, V4_HEADER, V6_HEADER};
use super::{Family, Header, bytes, checksum, protocol};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const RECORD_ROUTE: u8 = 7;
const TIMESTAMP: u8 = 68;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;
const ROUTER_ALERT: u8 = 148;
const COPIED: u8 = 0x80;

const PAD1: u8 = 0;
const PADN: u8 = 1;
const ROUTER_ALERT_V6: u8 = 5;
/// Linux's default `net.ipv6.max_hbh_opts_number`.
const MAX_HOP_BY_HOP_OPTIONS: usize = 8;

/// Why a packet's options keep it from being forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The sender is told which byte is at fault.
    Report(usize),
    /// The packet is dropped without a word.
    Silent,
}

/// Checks the options of a packet that has some.
#[cold]
pub fn check(header: &Header, packet: &[u8]) -> Result<(), Refusal> {
    match header.flow.family {
        Family::V4 => check_v4(&packet[..header.transport]),
        Family::V6 => {
            let rest = &packet[V6_HEADER..header.length];
            check_v6(ip::extension(protocol::HOP_BY_HOP, rest).ok_or(Refusal::Silent)?)
        }
    }
}

/// The bytes of the next IPv4 option at or after `at`, which moves past it, or the start of a broken one.
fn next(options: &[u8], at: &mut usize) -> Result<Option<Range<usize>>, usize> {
    let start = *at + options[*at..].iter().take_while(|&&kind| kind == NO_OPERATION).count();
    match options[start..] {
        [] | [END, ..] => Ok(None),
        [_, length @ 2..=255, ..] if start + usize::from(length) <= options.len() => {
            *at = start + usize::from(length);
            Ok(Some(start..*at))
        }
        _ => Err(start),
    }
}

fn check_v4(header: &[u8]) -> Result<(), Refusal> {
    let mut at = V4_HEADER;
    let mut source_routed = false;
    let mut recorded = false;
    let mut stamped = false;
    while let Some(Range { start, end }) = next(header, &mut at).map_err(Refusal::Report)? {
        let option = &header[start..end];
        let again = |seen: &mut bool| std::mem::replace(seen, true).then_some(0);
        let fault = match option[0] {
            RECORD_ROUTE => again(&mut recorded).or(slot_fault(option, 3, 4)),
            TIMESTAMP => again(&mut stamped).or(timestamp_fault(option)),
            LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE => {
                slot_fault(option, 3, 0).or(again(&mut source_routed))
            }
            ROUTER_ALERT if option.len() < 4 => Some(1),
            _ => None,
        };
        if let Some(offset) = fault {
            return Err(Refusal::Report(start + offset));
        }
    }
    // RFC 7126 section 4.3, and Linux with `accept_source_route` off.
    if source_routed { Err(Refusal::Silent) } else { Ok(()) }
}

/// The faulty byte of an option that has a `fixed` part, then slots that its third byte points into.
fn slot_fault(option: &[u8], fixed: usize, slot: usize) -> Option<usize> {
    if option.len() < fixed {
        return Some(1);
    }
    let pointer = usize::from(option[2]);
    let partly_outside = pointer <= option.len() && pointer + slot > option.len() + 1;
    (pointer <= fixed || partly_outside).then_some(2)
}

fn timestamp_fault(option: &[u8]) -> Option<usize> {
    let with_addresses = option.get(3).is_some_and(|flags| matches!(flags & 0xf, 1 | 3));
    slot_fault(option, 4, if with_addresses { 8 } else { 4 }).or_else(|| {
        let full = usize::from(option[2]) > option.len();
        (full && option[3] >> 4 == 15).then_some(3)
    })
}

fn check_v6(extension: &[u8]) -> Result<(), Refusal> {
    let mut at = 2;
    let mut padding = 0;
    let mut count = 0;
    while let Some(&kind) = extension.get(at) {
        let length = match extension.get(at + 1) {
            _ if kind == PAD1 => 1,
            Some(&length) => 2 + usize::from(length),
            None => return Err(Refusal::Silent),
        };
        let option = extension.get(at..at + length).ok_or(Refusal::Silent)?;
        let is_padding = matches!(kind, PAD1 | PADN);
        (padding, count) = if is_padding { (padding + length, count) } else { (0, count + 1) };
        // RFC 4942 section 2.1.9.5: padding is short and zero, or it is a covert channel.
        let hides = is_padding && (padding > 7 || option.iter().skip(2).any(|&byte| byte != 0));
        if hides || count > MAX_HOP_BY_HOP_OPTIONS || (kind == ROUTER_ALERT_V6 && length != 4) {
            return Err(Refusal::Silent);
        }
        // An option's top two bits say what a node that does not know it must do.
        match kind >> 6 {
            0 => at += length,
            1 => return Err(Refusal::Silent),
            _ => return Err(Refusal::Report(V6_HEADER + at)),
        }
    }
    Ok(())
}

/// What a router writes into the IPv4 options that ask for it.
pub struct Stamp<'a> {
    /// Its address on the side that the packet came from.
    pub arriving: Ipv4Addr,
    /// Its address on the side that the packet leaves by.
    pub leaving: Ipv4Addr,
    /// Milliseconds since midnight UTC.
    pub time: u32,
    /// Whether an address is the router's own.
    pub is_own: &'a dyn Fn(Ipv4Addr) -> bool,
}

/// Fills in record-route and timestamp options in an IPv4 header that passed [`check`].
#[cold]
pub fn stamp(header: &mut [u8], stamp: &Stamp<'_>) {
    let mut at = V4_HEADER;
    while let Ok(Some(option)) = next(header, &mut at) {
        let option = &mut header[option];
        let has_room = option.get(2).is_some_and(|&pointer| usize::from(pointer) <= option.len());
        let time = stamp.time.to_be_bytes();
        match (option[0], has_room) {
            (RECORD_ROUTE, true) => append(option, &[stamp.leaving.octets()]),
            (TIMESTAMP, false) => option[3] += 1 << 4,
            (TIMESTAMP, true) => {
                let named: [u8; 4] = bytes(option, usize::from(option[2]) - 1);
                match option[3] & 0xf {
                    0 => append(option, &[time]),
                    1 => append(option, &[stamp.arriving.octets(), time]),
                    3 if (stamp.is_own)(named.into()) => append(option, &[named, time]),
                    _ => {}
                }
            }
            _ => {}
        }
    }
    checksum::refresh_v4(header);
}

fn append(option: &mut [u8], words: &[[u8; 4]]) {
    let at = usize::from(option[2]) - 1;
    let words = words.as_flattened();
    option[at..at + words.len()].copy_from_slice(words);
    option[2] += words.len() as u8;
}

/// Replaces with no-operations the IPv4 options that only a first fragment carries.
pub(super) fn blank_uncopied(options: &mut [u8]) {
    let mut at = 0;
    while let Ok(Some(option)) = next(options, &mut at) {
        if options[option.start] & COPIED == 0 {
            options[option].fill(NO_OPERATION);
        }
    }
}
