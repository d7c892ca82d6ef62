//! Whether a link leads anywhere beyond its next hop, when no one has named a host to probe.
//!
//! While connections by the link are answered, it does, and nothing is sent. When they are not, a *check* asks the
//! *peers*: a few hosts that the LAN has lately chosen. A host may be down, so the link fails only if none
//! answers by it, and one does by another link.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::Ipv4Net;

use super::event::Uplink;
use crate::wire::{Flow, protocol};

/// The peers are so many hosts that have answered, and as many that have not.
const PEERS: usize = 3;
/// A check begins after so long without an answer, and no sooner than this after the last.
const SILENCE: Duration = Duration::from_secs(2);
const BETWEEN_CHECKS: Duration = Duration::from_secs(10);
/// It has a round in each such time. The link can fail after the first number of rounds, and is left alone after the
/// second.
const ROUND: Duration = Duration::from_secs(1);
const ROUNDS: [u32; 2] = [4, 8];
/// A link that has failed is asked this often, and is back when so many rounds in a row have been answered.
const RETRY: Duration = Duration::from_secs(4);
const RECOVERY: u32 = 2;
/// The time between the checks that only try whether the host's own probes can be answered.
const BETWEEN_SELF_TESTS: Duration = Duration::from_secs(60);
const DNS: u16 = 53;
const SHARED: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);

#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub to: IpAddr,
    /// That of its TCP service, if it was asked for one.
    pub port: Option<u16>,
}

/// Those of one family, the latest first.
#[derive(Default)]
pub(super) struct Peers {
    answered: VecDeque<Peer>,
    unanswered: VecDeque<Peer>,
}

/// One link in one family.
#[derive(Default)]
pub(super) struct Provider {
    pub has_failed: bool,
    /// When something beyond the next hop last answered by it.
    pub heard_at: Duration,
    /// The number of its latest probe.
    pub sequence: u16,
    /// Whether a probe has ever been answered. Without NAT, the link's own address may be one that the world has no route to.
    is_reachable: bool,
    /// Since when the LAN has wanted something, and not been answered.
    wanted_since: Option<Duration>,
    /// When the next round may be.
    next_at: Duration,
    /// The rounds of the check that is under way; or, once it has failed, those in a row that were answered.
    rounds: u32,
    /// Whether a peer has answered by another link during the check; or, once it has failed, by it in this round.
    is_answered: bool,
}

/// Whom a round asks.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Round {
    /// The latest peer, by the link. That is all that most checks need.
    First,
    /// Every peer, by the link.
    Alone,
    /// And by another link too.
    Compared,
}

/// Whether an address may be a modem's or its provider's, which answer though the line leads nowhere.
pub(super) fn is_near(address: IpAddr, uplink: &Uplink) -> bool {
    // Where all addresses are unique local ones, as in a lab, only the link's own site is near.
    let may_share_site = |own: Ipv6Addr, known: &IpAddr| match known {
        IpAddr::V6(known) if known.is_unique_local() => {
            known.segments()[..3] == own.segments()[..3]
        }
        known => known.is_ipv6() && !uplink.hops.contains(known),
    };
    let mut known = uplink.addresses.iter().chain(&uplink.hops);
    match address {
        _ if uplink.hops.contains(&address) => true,
        IpAddr::V4(own) => own.is_private() || own.is_link_local() || SHARED.contains(&own),
        IpAddr::V6(own) if own.is_unique_local() => known.any(|known| may_share_site(own, known)),
        IpAddr::V6(own) => own.is_unicast_link_local(),
    }
}

/// Whether an answer to a flow shows that its link leads somewhere. A resolver answers even if it can reach no one.
pub(super) fn shows_connectivity(flow: &Flow, uplink: &Uplink) -> bool {
    flow.ports[1] != DNS && !is_near(flow.destination().ip(), uplink)
}

impl Peers {
    pub fn add(&mut self, flow: &Flow, is_answered: bool) {
        let to = flow.destination();
        let peer =
            Peer { to: to.ip(), port: (flow.protocol == protocol::TCP).then_some(to.port()) };
        if is_answered || !self.answered.iter().any(|own| own.to == peer.to) {
            self.unanswered.retain(|own| own.to != peer.to);
            let list = if is_answered { &mut self.answered } else { &mut self.unanswered };
            list.retain(|own| own.to != peer.to);
            list.push_front(peer);
            list.truncate(PEERS);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Peer> + Clone {
        self.answered.iter().chain(&self.unanswered).copied()
    }
}

impl Provider {
    /// Notes that the LAN has sent something by the link, which may have been answered from beyond the next hop.
    pub fn note(&mut self, is_heard: bool, has_nat: bool, now: Duration) {
        self.is_reachable |= has_nat;
        if is_heard && self.is_reachable {
            self.hear(now);
        } else {
            self.wanted_since.get_or_insert(now);
        }
    }

    /// Takes in the answer to a probe by this link.
    pub fn take_answer(&mut self, now: Duration) {
        if !std::mem::replace(&mut self.is_reachable, true) {
            self.next_at = now;
        }
        self.hear(now);
    }

    /// Notes that a peer has answered by another link.
    pub fn note_answer_elsewhere(&mut self) {
        self.is_answered |= !self.has_failed && self.rounds > 0;
    }

    fn hear(&mut self, now: Duration) {
        self.heard_at = now;
        self.wanted_since = None;
        if !self.has_failed {
            self.end_check(now);
        } else if !std::mem::replace(&mut self.is_answered, true) {
            self.rounds += 1;
            if self.rounds == RECOVERY {
                (self.has_failed, self.rounds, self.is_answered) = (false, 0, false);
            }
        }
    }

    fn end_check(&mut self, now: Duration) {
        if std::mem::take(&mut self.rounds) > 0 {
            self.next_at = now + BETWEEN_CHECKS;
        }
        self.is_answered = false;
    }

    /// When the next round is due.
    pub fn deadline(&self) -> Option<Duration> {
        let from = if self.has_failed { Some(Duration::ZERO) } else { self.wanted_since };
        from.map(|from| self.next_at.max(from + SILENCE))
    }

    /// Judges the link, and gives the round that is due.
    pub fn advance(&mut self, now: Duration) -> Option<Round> {
        self.deadline().filter(|&due| now >= due)?;
        if !self.is_reachable {
            (self.next_at, self.wanted_since) = (now + BETWEEN_SELF_TESTS, None);
            return Some(Round::Alone);
        }
        if self.has_failed || (self.rounds >= ROUNDS[0] && self.is_answered) {
            let was_answered = std::mem::take(&mut self.is_answered) && self.has_failed;
            self.rounds = if was_answered { self.rounds } else { 0 };
            (self.has_failed, self.next_at) = (true, now + RETRY);
            return Some(Round::Alone);
        }
        if self.rounds == ROUNDS[1] {
            self.end_check(now);
            self.wanted_since = None;
            return None;
        }
        self.rounds += 1;
        self.next_at = now + ROUND;
        Some(match self.rounds {
            1 => Round::First,
            3.. if !self.is_answered => Round::Compared,
            _ => Round::Alone,
        })
    }
}
