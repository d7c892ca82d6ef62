//! The sources that have been seen lately, in bounded room.

use std::net::IpAddr;
use std::time::Duration;

use ahash::HashMap;
use itertools::Itertools;

use super::directory::{Directory, Identity};
use super::listing::{LISTED, unlisted};
use super::records::Device;

/// A source is a device once it has carried this, which a forged one seldom does.
const LEAST_BYTES: u64 = 10_000;
/// With so many members, a stranger must be heavy or a neighbour to join, and with twice as many none can.
const CROWD: usize = 4096;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(86_400);

struct Member {
    /// Its place in the order of joining.
    birth: u64,
    bytes: u64,
    seen: Duration,
    address: IpAddr,
    name: Option<String>,
    is_asked_for: bool,
}

impl Member {
    fn add(&mut self, address: IpAddr, bytes: u64, now: Duration) {
        self.bytes = self.bytes.saturating_add(bytes);
        self.seen = self.seen.max(now);
        if address.is_ipv4() || self.address.is_ipv6() {
            self.address = address;
        }
    }
}

#[derive(Default)]
pub(super) struct Roster {
    members: HashMap<Identity, Member>,
    births: u64,
    directory: Directory,
}

impl Roster {
    /// Gives whose the bytes are, if there is room to know.
    pub fn add(&mut self, address: IpAddr, bytes: u64, now: Duration) -> Option<Identity> {
        let identity = self.directory.identify(address);
        let is_welcome = bytes >= LEAST_BYTES || matches!(identity, Identity::Ethernet(_));
        if self.members.len() >= CROWD << u8::from(is_welcome)
            && !self.members.contains_key(&identity)
        {
            return None;
        }
        self.births += 1;
        let new = Member {
            birth: self.births,
            bytes: 0,
            seen: now,
            address,
            name: None,
            is_asked_for: false,
        };
        self.members.entry(identity).or_insert(new).add(address, bytes, now);
        Some(identity)
    }

    /// Takes in a newer directory, and makes room. Gives the members that are no more, and who each has become.
    pub fn revise(
        &mut self,
        directory: Directory,
        now: Duration,
    ) -> HashMap<Identity, Option<Identity>> {
        let mut gone = HashMap::default();
        let by_address =
            self.members.iter().filter(|(identity, _)| matches!(identity, Identity::Ip(_)));
        let found = by_address.map(|(&old, member)| {
            (member.seen, member.birth, old, directory.identify(member.address))
        });
        for (.., old, new) in
            found.filter(|(.., old, new)| old != new).sorted_by_key(|own| (own.0, own.1))
        {
            let Some(member) = self.members.remove(&old) else { continue };
            if let Some(known) = self.members.get_mut(&new) {
                known.add(member.address, member.bytes, member.seen);
                known.birth = known.birth.min(member.birth);
            } else {
                self.members.insert(new, member);
            }
            gone.insert(old, Some(new));
        }
        let (idle, active): (Vec<_>, _) =
            self.members.iter().partition(|(_, member)| now > member.seen + FORGOTTEN_AFTER);
        let crowded_out = unlisted(active, CROWD / 4, |(_, member)| (member.birth, member.bytes));
        gone.extend(idle.into_iter().chain(crowded_out).map(|(&identity, _)| (identity, None)));
        self.members.retain(|identity, _| !gone.contains_key(identity));
        for (&identity, member) in &mut self.members {
            member.name = directory.name(identity).cloned().or(member.name.take());
        }
        self.directory = directory;
        gone
    }

    /// Devices whose Ethernet addresses are not known, each once.
    pub fn strangers(&mut self) -> impl Iterator<Item = IpAddr> {
        self.members.iter_mut().filter_map(|(identity, member)| {
            let is_stranger = matches!(identity, Identity::Ip(_)) && member.bytes >= LEAST_BYTES;
            (is_stranger && !std::mem::replace(&mut member.is_asked_for, true))
                .then_some(member.address)
        })
    }

    /// Those to list, of some sources with their bytes. The oldest comes first.
    pub fn devices(&self, bytes: HashMap<Identity, u64>) -> Vec<(Identity, Device)> {
        let known = bytes
            .into_iter()
            .filter_map(|(identity, bytes)| Some((identity, self.members.get(&identity)?, bytes)));
        let mut all: Vec<_> = known.filter(|(_, member, _)| member.bytes >= LEAST_BYTES).collect();
        let left_out = unlisted(all.clone(), LISTED, |(_, member, bytes)| (member.birth, *bytes));
        let left_out: ahash::HashSet<_> = left_out.into_iter().map(|own| own.0).collect();
        all.retain(|own| !left_out.contains(&own.0));
        all.sort_by_key(|(_, member, _)| member.birth);
        let device = |(identity, member, _): (Identity, &Member, _)| {
            (
                identity,
                Device {
                    id: identity.to_string(),
                    address: member.address,
                    name: member.name.clone(),
                },
            )
        };
        all.into_iter().map(device).collect()
    }
}
