//! A row of conntrack's table.

use super::layout::{Layout, Place};
use crate::accounts::{Account, Reason};
use crate::engine::{Direction, Facts, Origin, Sample, Worker, account_for, reason_of, spend};
use crate::wire::{Family, Flow, protocol};

/// For each family, the headers that a segment of a super-packet has on the wire, if it is TCP with timestamps.
pub const HEADERS: [u64; 2] = [52, 72];

/// The bytes of the headers that so many packets, of so many bytes, gain when they are cut to the MTU.
pub fn hidden_headers([packets, bytes]: [u64; 2], family: Family, mtu: u64) -> u64 {
    let each = HEADERS[family as usize];
    let segments = bytes.saturating_sub(packets * each) / mtu.saturating_sub(each).max(1);
    segments.saturating_sub(packets) * each
}

/// The bytes that both directions of a connection have on the wire. Bare acknowledgements hide as many segments of their
/// direction's super-packets. So if TCP shows any super-packet, every second segment is taken to have had one (RFC 5681).
fn on_wire(counts: [[u64; 2]; 2], flow: &Flow, mtu: u64) -> [u64; 2] {
    let (family, each) = (flow.family, HEADERS[flow.family as usize]);
    let is_coalesced = flow.protocol == protocol::TCP
        && counts.iter().any(|&own| hidden_headers(own, family, mtu) > 0);
    [0, 1].map(|way| {
        let ([packets, bytes], [answered, answered_bytes]) = (counts[way], counts[1 - way]);
        let segments = answered_bytes.saturating_sub(answered * each) / mtu;
        let bare = if is_coalesced { (segments / 2).min(packets.saturating_sub(1)) } else { 0 };
        bytes + hidden_headers([packets - bare, bytes.saturating_sub(bare * each)], family, mtu)
    })
}

#[derive(Clone, Copy, Default)]
pub struct Connection {
    /// What tells it from an earlier one of the same flow.
    pub id: u32,
    /// Its whole mark.
    pub mark: u32,
    /// The packets of the host that began it and of the one that answers, as each sends them.
    pub as_sent: [Flow; 2],
    /// For each of those, the packets and the IP bytes so far.
    pub counts: [[u64; 2]; 2],
    /// Whether it has been neither given another source nor answered.
    pub is_bare: bool,
    /// Whether it is TCP, past its handshake, and may still have data to carry.
    pub is_open_tcp: bool,
    /// Conntrack does not show this. A simulation gives it, as its addresses do not say that it began on the LAN.
    pub origin: Origin,
}

impl Connection {
    /// From the host that began it to the one that answers, as those two have their own addresses.
    pub(super) fn flow(&self) -> Flow {
        let [forth, back] = self.as_sent;
        // Masquerading may change an echo's identifier.
        let is_echo = matches!(forth.protocol, protocol::ICMP | protocol::ICMPV6);
        let to = if is_echo { forth.ports[0] } else { back.ports[0] };
        Flow { destination: back.source, ports: [forth.ports[0], to], ..forth }
    }

    /// Where those two are.
    pub fn ends(&self, layout: &Layout) -> [Place; 2] {
        let [from, to] = self.as_sent.map(|flow| layout.place(flow.source().ip()));
        [if self.origin == Origin::Unknown { from } else { Place::Inside }, to]
    }

    /// The packets and the bytes that its inside end has sent and received since it had some counts.
    pub(super) fn since(&self, earlier: [[u64; 2]; 2], is_outbound: bool) -> [[u64; 2]; 2] {
        let ways = [!is_outbound, is_outbound].map(usize::from);
        ways.map(|way| [0, 1].map(|at| self.counts[way][at].saturating_sub(earlier[way][at])))
    }

    /// Accounts for what it has carried by a link since it had some counts. The table marks whatever crosses one.
    pub(super) fn account(&self, engine: &Worker, layout: &Layout, earlier: [[u64; 2]; 2]) {
        let Some(exit) = layout.marked(self.mark).filter(|_| self.counts != earlier) else {
            return;
        };
        let (flow, is_outbound, reason) = match self.ends(layout) {
            [Place::Here | Place::Inside, Place::Here | Place::Inside] => return,
            [Place::Here, _] => (self.flow(), true, Reason::Router),
            [_, Place::Here] => (self.flow(), false, Reason::Router),
            [Place::Inside, _] => {
                (self.flow(), true, reason_of(engine, &self.flow(), self.origin, exit.link))
            }
            [_, Place::Inside] => (self.flow().reversed(), false, Reason::Default),
            _ => return,
        };
        let bytes = on_wire(self.since(earlier, is_outbound), &flow, exit.mtu);
        for (way, bytes) in Direction::BOTH.into_iter().zip(bytes) {
            let account = match reason {
                Reason::Router => Account::new(exit.link, way == Direction::Received, reason),
                _ => account_for(&flow, exit.link, way, reason),
            };
            spend(engine, account, bytes);
        }
    }

    /// The flow that leaves by its link, unless it is to the host. One that `is_old` began before sapor did.
    pub(super) fn sample(
        &self,
        layout: &Layout,
        ends: [Place; 2],
        is_old: bool,
    ) -> Option<Sample<'static>> {
        let link = layout.marked(self.mark)?.link;
        let (flow, is_outbound) = match ends {
            [_, Place::Routed { .. }] => (self.flow(), true),
            [Place::Routed { .. }, Place::Inside] => (self.flow().reversed(), false),
            [Place::Here | Place::Inside, Place::Unrouted { .. }]
                if !layout.config.is_routed(self.as_sent[0].family) =>
            {
                (self.flow(), true)
            }
            _ => return None,
        };
        let entry = layout.host_route(flow.source().ip()).and_then(|route| route.interface);
        let (class, is_listed) = layout.entry(entry);
        let is_own = ends[0] == Place::Here;
        // While sapor runs, it notes for itself which of the connections that do not overflow it has displaced.
        let may_overflow = !is_own && (is_listed || self.origin != Origin::Unknown);
        let is_chosen = ends[1] == Place::Routed { usual: Some(link), is_chosen: true };
        let origin = if is_own { Origin::Own } else { self.origin };
        let is_at_home = is_chosen || !(may_overflow || is_old);
        // A firewall may have saved its mark with the connection.
        let mark = Some(self.mark & !layout.mask.0)
            .filter(|&mark| layout.marks.iter().any(|own| own.matches(mark)));
        let facts = Facts { interface: entry.map(|_| class), mark, ..Facts::default() };
        Some(Sample { flow, link, is_outbound, origin, facts, is_at_home, bytes: [0; 2] })
    }

    /// The packets of its end that is inside, if that end could not carry on by another link. One that was made to
    /// the host itself is left out, as it may be the operator's.
    pub(super) fn inner_end(&self, layout: &Layout, ends: [Place; 2]) -> Option<Flow> {
        match ends {
            [Place::Here, Place::Routed { .. }] => Some(self.as_sent[0]),
            _ if !layout.breaks_on_moving => None,
            [_, Place::Routed { .. }] => Some(self.as_sent[0]),
            [Place::Routed { .. }, Place::Inside] => Some(self.as_sent[1]),
            _ => None,
        }
    }
}
