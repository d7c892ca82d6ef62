//! What any IP router does, around the engine's choice of link. It does no I/O: frames come in as
//! a batch and go out through an [`Outbox`].
//!
//! A batch takes three passes. The first checks each packet and looks at its destination; then the
//! engine finds links for those that need one; the last rewrites and queues them, in their order.

mod drops;
mod egress;
mod limiter;
mod view;
mod waiting;

use std::sync::Arc;
use std::time::Duration;

pub use drops::{Drops, Reason};
pub use view::{Hop, Topology, View};
pub use waiting::Requests;

use crate::config::LinkId;
use crate::engine::{self, Packet, Verdict};
use crate::io::{Frame, Outbox, Port};
use crate::wire::options::{self, Refusal};
use crate::wire::{self, Family, icmp};
use egress::{Egress, Transit, Turn};
use view::Destination;

/// How the back end differs from a plain wire.
#[derive(Clone, Copy, Debug)]
pub struct Quirks {
    /// Frames from a software device may have unfinished checksums that nothing marks.
    pub unmarked_checksums: bool,
    /// The kernel sees each frame too, and reports bad hop-by-hop options before it can be stopped.
    pub kernel_has_copy: bool,
}

/// One worker's router.
pub struct Router {
    engine: engine::Worker,
    view: Arc<View>,
    egress: Egress,
    /// The batch's packets that are to be forwarded, each with its position and, if its destination
    /// is on a connected subnet, that subnet's port.
    plans: Vec<(usize, Transit, Option<Port>)>,
    routed: Vec<Packet>,
    verdicts: Vec<Verdict>,
    /// Packets that arrived on a link, one after another on the same.
    downloads: Vec<Packet>,
}

impl Router {
    /// A router that asks for unknown neighbours through `requests`, and counts in `drops`.
    pub fn new(
        engine: engine::Worker,
        view: Arc<View>,
        quirks: Quirks,
        requests: Arc<Requests>,
        drops: Arc<Drops>,
    ) -> Self {
        Self {
            engine,
            view,
            egress: Egress::new(quirks, requests, drops),
            plans: Vec::new(),
            routed: Vec::new(),
            verdicts: Vec::new(),
            downloads: Vec::new(),
        }
    }

    /// The view in use.
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// Takes a new view, and sends the packets whose next hop it knows, ahead of any that follow.
    pub fn set_view(&mut self, view: Arc<View>, now: Duration, outbox: &mut Outbox) {
        self.view = view;
        self.egress.release(&mut Turn { view: &self.view, now, outbox });
    }

    /// When [`Router::remind`] next has work, if any packet waits for a next hop.
    #[inline]
    pub fn deadline(&self) -> Option<Duration> {
        self.egress.deadline()
    }

    /// Asks again for next hops that have not answered, and gives up on those that will not.
    pub fn remind(&mut self, now: Duration, outbox: &mut Outbox) {
        self.egress.remind(&mut Turn { view: &self.view, now, outbox });
    }

    /// Routes a batch that arrived on `port`.
    pub fn route(
        &mut self,
        now: Duration,
        port: Port,
        frames: &mut [Frame<'_>],
        outbox: &mut Outbox,
    ) {
        self.plans.clear();
        self.routed.clear();
        let mut download_link: Option<LinkId> = None;
        for (index, frame) in frames.iter().enumerate() {
            let Some((transit, connected)) = self.inspect(now, port, frame, outbox) else {
                continue;
            };
            let Transit { header, extent, .. } = &transit;
            let packet =
                Packet { flow: header.flow, fragment: header.fragment, bytes: extent.bytes as u32 };
            if connected.is_none() {
                self.routed.push(packet);
            }
            if let Some(link) = self.view.link_towards(port, || wire::sender(frame.bytes)) {
                if download_link != Some(link) {
                    self.count_downloads(now, download_link.replace(link));
                }
                self.downloads.push(packet);
            }
            self.plans.push((index, transit, connected));
        }
        self.count_downloads(now, download_link);
        self.engine.route(now, &self.routed, &mut self.verdicts);

        let (view, mut verdicts) = (&*self.view, self.verdicts.iter());
        let turn = &mut Turn { view, now, outbox };
        for (index, transit, connected) in &self.plans {
            let (frame, flow) = (&mut frames[*index], &transit.header.flow);
            let hop = match *connected {
                Some(port) => {
                    if let Some(link) = view.topology.ports[port].sole_link {
                        self.engine.bypass(link, transit.extent.bytes as u32);
                    }
                    Ok(Hop { port, family: flow.family, address: flow.destination })
                }
                None => next_hop(view, flow.family, verdicts.next(), &self.egress.drops),
            };
            match hop {
                Ok(hop) => self.egress.forward(turn, transit, frame, Some(*index), hop),
                Err(reason) => {
                    let error = (reason != Reason::LinksFull).then_some(icmp::Error::NoRoute);
                    self.egress.refuse(turn, transit, frame.bytes, reason, error);
                }
            }
        }
    }

    fn count_downloads(&mut self, now: Duration, link: Option<LinkId>) {
        if let Some(link) = link {
            self.engine.receive(now, link, &self.downloads);
            self.downloads.clear();
        }
    }

    /// Makes every check that needs no link, in Linux's order. A packet that fails takes no token.
    #[inline]
    fn inspect(
        &mut self,
        now: Duration,
        port: Port,
        frame: &Frame<'_>,
        outbox: &mut Outbox,
    ) -> Option<(Transit, Option<Port>)> {
        let (family, packet) = wire::packet_in(frame.bytes)?;
        let Ok(header) = wire::parse(family, packet) else {
            self.egress.drops.count(Reason::Malformed);
            return None;
        };
        let destinations = &self.view.topology.destinations;
        let destination = destinations.get(family, header.flow.destination);
        if destination == Some(Destination::Kernel) {
            return None;
        }
        let Some(extent) = frame.offload.extent(&header, packet) else {
            self.egress.drops.count(Reason::Offload);
            return None;
        };
        let transit = Transit { header, extent, port };
        let (reason, error) = if destinations.get(family, header.flow.source)
            == Some(Destination::Kernel)
        {
            let link_local = family == Family::V6 && header.flow.source >> 118 == 0xfe80 >> 6;
            (Reason::BadSource, link_local.then_some(icmp::Error::BeyondScope))
        } else if header.has_options
            && let Err(refusal) = options::check(&header, packet)
        {
            let reported = family == Family::V6 && self.egress.quirks.kernel_has_copy;
            match refusal {
                Refusal::Report(at) if !reported => {
                    (Reason::BadOption, Some(icmp::Error::BadOption(at as u32)))
                }
                _ => (Reason::BadOption, None),
            }
        } else {
            match destination {
                None => (Reason::NoRoute, Some(icmp::Error::NoRoute)),
                Some(_) if header.hop_limit <= 1 => {
                    (Reason::TtlExpired, Some(icmp::Error::TimeExceeded))
                }
                Some(Destination::Connected(port)) => return Some((transit, Some(port.into()))),
                Some(_) => return Some((transit, None)),
            }
        };
        self.egress.refuse(
            &mut Turn { view: &self.view, now, outbox },
            &transit,
            frame.bytes,
            reason,
            error,
        );
        None
    }
}

#[inline]
fn next_hop(
    view: &View,
    family: Family,
    verdict: Option<&Verdict>,
    drops: &Drops,
) -> Result<Hop, Reason> {
    let link = match verdict {
        Some(Verdict::Link(link)) => link,
        Some(Verdict::Untracked(link)) => {
            drops.count_untracked();
            link
        }
        Some(Verdict::LinksFull) => return Err(Reason::LinksFull),
        Some(Verdict::LinksDown) => return Err(Reason::LinksDown),
        Some(Verdict::NoRoute) | None => return Err(Reason::NoRoute),
    };
    view.topology.links[link.index()][family as usize].ok_or(Reason::NoRoute)
}
