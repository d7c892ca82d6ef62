//! The kernel's neighbour table: ARP and neighbour discovery stay its job.

use std::io;
use std::net::IpAddr;

use ahash::HashMap;
use netlink_packet_core::NLM_F_CREATE;
use sapor_core::wire::{Family, Mac};

use crate::netlink::{self, Netlink, Request, Value, family_code, family_of};

/// The length of `struct ndmsg`.
const HEADER: usize = 12;

/// A neighbour whose address is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// Its Ethernet address.
    pub mac: Mac,
    /// Whether the kernel would check on it before relying on it for long.
    pub stale: bool,
}

/// An interface's number, and an address on it.
type Key = (u32, IpAddr);

/// The known neighbours.
#[derive(Clone, Debug, Default)]
pub struct Neighbours(pub HashMap<Key, Neighbour>);

impl Neighbours {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let request = Request::new(libc::RTM_GETNEIGH, &[0; HEADER]);
        netlink.fold(request, |all: &mut Self, message| all.apply(message, true))
    }

    /// Takes in a report that an entry `exists` as described, or is deleted.
    pub(super) fn apply(&mut self, message: Value<'_>, exists: bool) {
        match parse(message) {
            Some((key, Some(neighbour))) if exists => self.0.insert(key, neighbour),
            other => other.and_then(|(key, _)| self.0.remove(&key)),
        };
    }

    /// Has the kernel act as if it were sending to a neighbour: it resolves an unknown one, and
    /// checks on a stale one. It sees none of the forwarded traffic, so it would not by itself.
    /// Returns whether that made the neighbour known at once.
    pub fn resolve(&mut self, netlink: &Netlink, key: Key) -> io::Result<bool> {
        let known = self.0.get(&key);
        // The request would also turn an administrator's permanent entry into an ordinary one.
        if known.is_some_and(|known| !known.stale) {
            return Ok(false);
        }
        let entry = |kind, flags| Self::request(kind, key, libc::NUD_NONE, flags);
        netlink.change(entry(libc::RTM_NEWNEIGH, libc::NTF_USE).flags(NLM_F_CREATE))?;
        if known.is_some() {
            return Ok(false);
        }
        // On an interface without ARP, such as many an LTE modem, the entry is made without a word.
        let found = netlink.get(entry(libc::RTM_GETNEIGH, 0), |message| parse(message)?.1)?;
        self.0.extend(found.map(|neighbour| (key, neighbour)));
        Ok(found.is_some())
    }

    /// A request that names one entry, with one of the `NUD_*` and any of the `NTF_*`.
    pub fn request(kind: u16, (interface, address): Key, state: u16, flags: u8) -> Request {
        let family = [family_code(Family::of(address)), 0, 0, 0];
        let header = [&family[..], &interface.to_ne_bytes(), &state.to_ne_bytes(), &[flags, 0]];
        Request::new(kind, &header.concat()).with([netlink::address(libc::NDA_DST, address)])
    }
}

/// The entry that a message is about, and its neighbour if that is known.
fn parse(message: Value<'_>) -> Option<(Key, Option<Neighbour>)> {
    let [family, .., low, high, flags, _] = message.bytes::<HEADER>()?;
    let family = family_of(family).filter(|_| flags & libc::NTF_PROXY == 0)?;
    let state = u16::from_ne_bytes([low, high]);
    let [address, mac] = message.skip(HEADER).get([libc::NDA_DST, libc::NDA_LLADDR]);
    let is_valid = ![libc::NUD_NONE, libc::NUD_INCOMPLETE, libc::NUD_FAILED].contains(&state);
    let mac = Mac::try_from(mac.0).ok().filter(|_| is_valid);
    let neighbour = mac.map(|mac| Neighbour { mac, stale: state == libc::NUD_STALE });
    Some(((message.skip(4).ne32()?, address.address(family)?), neighbour))
}
