//! What any IP router does, around the engine's choice of link. It does no I/O: frames come in as
//! a batch and go out through an [`Outbox`].
//!
//! A batch goes through each step together: parsing; the checks that need no link; the engine, for
//! the packets that need one; and rewriting and queueing, in the order of arrival.

mod destinations;
mod drops;
mod handover;
mod heavy;
mod light;
mod limiter;
mod output;
mod requests;
mod view;
mod waiting;
mod watchlist;

use std::sync::Arc;
use std::time::Duration;

pub use destinations::{Bypass, Hop, HostRoutes};
pub use drops::{Drops, Reason};
pub use handover::{Handover, bypass};
pub use heavy::HEAVY_PACKETS;
pub use light::{LightFlows, Way as LightWay, Ways};
pub use requests::Requests;
pub use view::{Crossing, EgressPath, Topology, View};
pub use watchlist::Watchlist;

use crate::io::meters::Meters;
use crate::io::offload::Ticket;
use crate::io::{Frame, Outbox, Port};
use destinations::Destination;
use output::{Batch, Output, Transit};
use sapor_core::config::LinkId;
use sapor_core::engine::{self, Packet, SharedSetup, Verdict};
use sapor_core::wire::options::{self, Refusal};
use sapor_core::wire::transport::{FLAGS_AT, SYN};
use sapor_core::wire::{self, ETHERNET, Family, Fragment, Header, checksum, icmp, protocol};

/// How the back end differs from a plain wire.
#[derive(Clone, Copy, Debug)]
pub struct Quirks {
    /// Frames from a software device may have unfinished checksums that nothing marks.
    pub unmarked_checksums: bool,
    /// The kernel sees each frame too, and reports bad hop-by-hop options before it can be stopped.
    pub kernel_has_copy: bool,
}

/// What all the workers' routers have in common.
#[derive(Clone)]
pub struct Shared {
    pub quirks: Quirks,
    /// Where they ask for unknown neighbours.
    pub requests: Arc<Requests>,
    /// What links are held to.
    pub meters: Arc<Meters>,
    pub watchlist: Arc<Watchlist>,
}

/// What is known of a frame so far.
#[derive(Clone, Copy, Default)]
struct Parsed {
    transit: Transit,
    way: Way,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Way {
    /// It is left to the kernel, or is no packet at all.
    #[default]
    Nowhere,
    /// It has been dropped, and still counts for a link that it came by.
    Refused,
    /// By the link that the engine chooses.
    Link,
    /// To a station on a port: its destination, or a gateway that the host's routes name.
    Direct(Destination),
}

/// One worker's router.
pub struct Router {
    engine: engine::Worker,
    view: Arc<View>,
    output: Output,
    handover: Option<Handover>,
    meters: Arc<Meters>,
    watchlist: Arc<Watchlist>,
    /// One for each frame of the batch.
    parsed: Vec<Parsed>,
    routed: Vec<Packet>,
    verdicts: Vec<Verdict>,
    /// Packets that arrived on a link, one after another on the same.
    downloads: Vec<Packet>,
}

impl Router {
    /// With a `handover`, the kernel carries the flows that it can.
    pub fn new(
        engine: engine::Worker,
        view: Arc<View>,
        Shared { quirks, requests, meters, watchlist }: Shared,
        drops: Arc<Drops>,
        handover: Option<Handover>,
    ) -> Self {
        Self {
            engine,
            view,
            output: Output::new(quirks, requests, drops),
            handover,
            meters,
            watchlist,
            parsed: Vec::new(),
            routed: Vec::new(),
            verdicts: Vec::new(),
            downloads: Vec::new(),
        }
    }

    /// Returns the tickets of the packets that have left. Call it with an empty outbox, and the back
    /// end's `pass_mark`.
    #[inline]
    pub fn return_tickets(&mut self, now: Duration, pass_mark: impl FnMut() -> bool) {
        if let Some(handover) = &mut self.handover {
            handover.run_errands(now, &self.engine, pass_mark);
        }
    }

    /// Takes a new view with the rules that go with it, and sends the packets whose next hop it knows,
    /// ahead of any that follow.
    pub fn set_view(
        &mut self,
        view: Arc<View>,
        rules: &SharedSetup,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        rules.install(&mut self.engine);
        self.view = view;
        self.output.release(&mut Batch { view: &self.view, now, outbox });
    }

    /// Asks again for next hops that have not answered, and gives up on those that will not.
    /// Call it a few times a second.
    pub fn retry_next_hops(&mut self, now: Duration, outbox: &mut Outbox) {
        self.output.retry_next_hops(&mut Batch { view: &self.view, now, outbox });
    }

    /// Call it a few times a second.
    pub fn flush_accounts(&self) {
        engine::flush_accounts(&self.engine);
    }

    /// Routes a batch that arrived on `port`.
    pub fn route(
        &mut self,
        now: Duration,
        port: Port,
        frames: &mut [Frame<'_>],
        outbox: &mut Outbox,
    ) {
        self.parse(port, frames);
        self.routed.clear();
        let mut download_link: Option<LinkId> = None;
        for (index, frame) in frames.iter().enumerate() {
            if self.parsed[index].way == Way::Nowhere {
                continue;
            }
            let from = self.view.link_towards(port, || wire::sender(frame.bytes));
            self.parsed[index].way = self.inspect(now, index, (frame, from), outbox);
            let Parsed { transit: Transit { header, extent, .. }, way } = &self.parsed[index];
            let packet = Packet {
                fragment: header.fragment,
                is_syn: is_syn(header, frame),
                ..Packet::new(header.flow, extent.bytes as u32)
            };
            match way {
                Way::Nowhere => continue,
                Way::Link => {
                    let origin =
                        self.view.topology.origin(port, header.dscp, wire::sender(frame.bytes));
                    let came_by =
                        from.filter(|&link| self.view.is_next_hop(link, wire::sender(frame.bytes)));
                    self.routed.push(Packet { origin, came_by, ..packet });
                }
                Way::Direct(_) | Way::Refused => {}
            }
            if let Some(link) = from {
                if download_link != Some(link) {
                    self.count_downloads(now, download_link.replace(link));
                }
                self.downloads.push(packet);
            }
        }
        self.count_downloads(now, download_link);
        self.engine.route(now, &self.routed, &mut self.verdicts);
        self.hand_over(now, port, frames);
        if !self.watchlist.is_empty() {
            self.watch(now, port, frames);
        }

        let view = &*self.view;
        let mut verdicts = self.verdicts.iter();
        let batch = &mut Batch { view, now, outbox };
        for (index, (frame, Parsed { transit, way })) in
            frames.iter_mut().zip(&self.parsed).enumerate()
        {
            let flow = &transit.header.flow;
            let pay = |link: LinkId| pay(view, &self.meters, link, transit);
            let hop = match *way {
                Way::Nowhere | Way::Refused => continue,
                Way::Link => {
                    let link = self.output.drops.judge(verdicts.next()).and_then(pay);
                    link.and_then(|link| view.next_hop(link, flow.family).ok_or(Reason::NoRoute))
                }
                Way::Direct(destination) => {
                    let Some(hop) = view.topology.destinations.hop_to(destination, flow) else {
                        continue;
                    };
                    view.topology.destinations.link_by(hop).map(pay).transpose().map(|link| {
                        link.inspect(|&link| {
                            bypass(&mut self.engine, flow, link, transit.extent.bytes as u32)
                        });
                        (hop, view.neighbour(&hop))
                    })
                }
            };
            match hop {
                Ok(hop) => self.output.forward(batch, transit, frame, Some(index), hop),
                Err(reason) => {
                    // These two may pass by the next tick.
                    let is_lasting = !matches!(reason, Reason::LinksFull | Reason::Quota);
                    let error = is_lasting.then_some(icmp::Error::NoRoute);
                    self.output.refuse(batch, transit, frame.bytes, reason, error);
                }
            }
        }
    }

    /// Offers for offload a batch that has been decided, and not yet rewritten.
    #[inline]
    fn hand_over(&mut self, now: Duration, port: Port, frames: &[Frame<'_>]) {
        let Some(handover) = &mut self.handover else { return };
        let (view, ways) = (&*self.view, handover.light.ways.load());
        let own = &view.topology.ports[port];
        let mut verdicts = self.verdicts.iter();
        for (frame, Parsed { transit: Transit { header, .. }, way }) in
            frames.iter().zip(&self.parsed)
        {
            let verdict = if *way == Way::Link { verdicts.next() } else { None };
            let ticket = Ticket::on(frame.bytes, &own.mac);
            let light_ticket = ticket.and_then(Ticket::of_light_flow);
            let link = match (ticket, way, verdict) {
                (Some(ticket), ..) if light_ticket.is_none() => {
                    handover.keep(ticket, header);
                    continue;
                }
                (_, Way::Direct(_), _) => None,
                (_, _, Some(Verdict::Link(link) | Verdict::Forced(link))) => Some(*link),
                _ => continue,
            };
            let flow = header.flow;
            if !header.is_plain()
                || !matches!(flow.protocol, protocol::TCP | protocol::UDP)
                || (!self.watchlist.is_empty() && self.watchlist.wants(&flow))
            {
                continue;
            }
            let from = view.link_towards(port, || wire::sender(frame.bytes));
            let may_be_unfinished =
                own.is_software && checksum::may_be_unfinished(header, &frame.bytes[ETHERNET..]);
            let crossing = Crossing {
                flow,
                dscp: header.dscp,
                sender: wire::sender(frame.bytes),
                port,
                from,
                link,
                may_be_unfinished,
            };
            handover.offer(now, &ways, (&self.engine, view), &crossing, light_ticket);
        }
    }

    #[inline(never)]
    fn watch(&self, now: Duration, port: Port, frames: &[Frame<'_>]) {
        for (frame, Parsed { transit: Transit { header, .. }, way }) in
            frames.iter().zip(&self.parsed)
        {
            if *way != Way::Nowhere && self.watchlist.wants(&header.flow) {
                let from = self.view.link_towards(port, || wire::sender(frame.bytes));
                self.watchlist.note(now, header, &frame.bytes[ETHERNET..], from);
            }
        }
    }

    fn count_downloads(&mut self, now: Duration, link: Option<LinkId>) {
        if let Some(link) = link {
            self.engine.receive(now, link, &self.downloads);
            self.downloads.clear();
        }
    }

    #[inline]
    fn parse(&mut self, port: Port, frames: &[Frame<'_>]) {
        if self.parsed.len() < frames.len() {
            self.parsed.resize(frames.len(), Parsed::default());
        }
        for (Parsed { transit, way }, frame) in self.parsed.iter_mut().zip(frames) {
            transit.port = port;
            *way = Way::Nowhere;
            let Some((family, packet)) = wire::packet_in(frame.bytes) else { continue };
            if transit.header.read(family, packet).is_err() {
                self.output.drops.count(Reason::Malformed);
                continue;
            }
            // An extent of no bytes marks a super-packet that cannot be cut.
            transit.extent = frame.offload.extent(&transit.header, packet).unwrap_or_default();
            *way = Way::Link;
        }
    }

    /// Makes every check that needs no link, in Linux's order. A packet that fails takes no token.
    #[inline]
    fn inspect(
        &mut self,
        now: Duration,
        index: usize,
        (frame, from): (&Frame<'_>, Option<LinkId>),
        outbox: &mut Outbox,
    ) -> Way {
        let transit = &self.parsed[index].transit;
        let destinations = &self.view.topology.destinations;
        let header = &transit.header;
        let family = transit.header.flow.family;
        let packet = &frame.bytes[ETHERNET..];
        let destination = destinations.of(&header.flow, transit.port, header.dscp);
        if destination == Destination::Kernel {
            return Way::Nowhere;
        }
        let (reason, error) = if from
            .is_some_and(|link| pay(&self.view, &self.meters, link, transit).is_err())
        {
            (Reason::Quota, None)
        } else if transit.extent.bytes == 0 {
            (Reason::UnsupportedOffload, None)
        } else if destinations.get(family, header.flow.source) == Destination::Kernel {
            let link_local = family == Family::V6 && header.flow.source >> 118 == 0xfe80 >> 6;
            (Reason::BadSource, link_local.then_some(icmp::Error::BeyondScope))
        } else if header.has_options
            && let Err(refusal) = options::check(header, packet)
        {
            let reported = family == Family::V6 && self.output.quirks.kernel_has_copy;
            match refusal {
                Refusal::Report(at) if !reported => {
                    (Reason::BadOption, Some(icmp::Error::BadOption(at as u32)))
                }
                _ => (Reason::BadOption, None),
            }
        } else {
            match destination {
                Destination::NoRoute => (Reason::NoRoute, Some(icmp::Error::NoRoute)),
                Destination::Refused => (Reason::HostRoute, Some(icmp::Error::NoRoute)),
                Destination::Blackhole => (Reason::HostRoute, None),
                _ if header.hop_limit <= 1 => (Reason::TtlExpired, Some(icmp::Error::TimeExceeded)),
                Destination::Routed => return Way::Link,
                direct => return Way::Direct(direct),
            }
        };
        let batch = &mut Batch { view: &self.view, now, outbox };
        self.output.refuse(batch, transit, frame.bytes, reason, error);
        Way::Refused
    }
}

/// Whether a packet has the SYN flag, if it is TCP.
#[inline]
fn is_syn(header: &Header, frame: &Frame<'_>) -> bool {
    let at = ETHERNET + header.transport + FLAGS_AT;
    header.fragment == Fragment::Whole && frame.bytes.get(at).is_some_and(|flags| flags & SYN != 0)
}

/// Takes a packet's bytes from what a link may still carry.
#[inline]
fn pay(view: &View, meters: &Meters, link: LinkId, transit: &Transit) -> Result<LinkId, Reason> {
    let is_paid =
        !view.topology.is_capped(link) || meters[link.index()].pay(transit.extent.bytes as u64);
    if is_paid { Ok(link) } else { Err(Reason::Quota) }
}
