//! The built-in policies. `docs/reference/policies.md` compares them.

use std::sync::Arc;
use std::time::Duration;

use super::gauges::Gauges;
use super::tracker::Key;
use crate::config::{self, Route, own_maker};
use crate::policy::{Link, Maker, Policy};
use crate::sync::{AtomicU32, Ordering::Relaxed};
use crate::wire::Flow;

/// What makes one route's policy.
pub(super) fn maker(route: &Route) -> Maker {
    match route.policy {
        config::Policy::LeastLoaded => Maker::new(|| LeastLoaded),
        config::Policy::Weighted => Maker::new(|| Weighted),
        config::Policy::StickyRandom => {
            let alternate = Arc::<AtomicU32>::default();
            Maker::new(move || StickyRandom(alternate.clone()))
        }
        config::Policy::Random => Maker::new(|| Random),
        config::Policy::Hash => Maker::new(|| Hash),
        config::Policy::Threshold => Maker::new(|| Threshold),
        config::Policy::Single => Maker::new(|| Single),
        _ => own_maker(route).unwrap_or_else(|| Maker::new(|| Ordered)),
    }
}

/// Fills in those of a link's loads, targets, latency and loss that a policy reads. The others stay blank.
#[inline]
pub(super) fn read_gauges(policy: config::Policy, gauges: &Gauges, link: &mut Link) {
    use config::Policy::*;
    match policy {
        Ordered | LeastLoaded | StickyRandom | Random | Hash | Single => {}
        Weighted => link.upload.target = gauges.target(),
        Threshold => link.is_above_target = gauges.is_above_target.load(),
        _ => gauges.show(link),
    }
}

/// Whether a policy that comes to this link is sure to choose it, and so need not be shown the later ones.
#[inline]
pub(super) fn looks_no_further(policy: config::Policy, link: &Link) -> bool {
    match policy {
        config::Policy::Ordered => link.has_room(),
        config::Policy::Threshold => !link.is_above_target,
        config::Policy::Single => true,
        _ => policy.uses_tokens() && link.tier == 0 && link.has_room(),
    }
}

/// One of some links, as if at random, in proportion to `weight`. The same flow draws the same link, and a link that
/// drops out moves no draw between the others (rendezvous hashing).
fn draw<'a>(
    flow: &Flow,
    links: impl IntoIterator<Item = &'a Link>,
    weight: fn(&Link) -> f64,
) -> Option<&'a Link> {
    let key = Key::of(flow);
    let wait = |link: &Link| {
        let bits = (key.mixed_with(link.id.index() as u64) >> 11) + 1;
        -(bits as f64 / (1_u64 << 53) as f64).ln() / weight(link)
    };
    let waits = links.into_iter().map(|link| (wait(link), link));
    waits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, link)| link)
}

fn with_room(links: &[Link]) -> impl Iterator<Item = &Link> {
    links.iter().filter(|link| link.has_room())
}

/// The first link with room in the default tier, or else in the tier of the `alternate`.
fn overflow<'a>(links: &[Link], alternate: impl FnOnce() -> Option<&'a Link>) -> Option<usize> {
    let in_tier = |tier: u8| links.iter().position(|link| link.tier == tier && link.has_room());
    in_tier(0).or_else(|| in_tier(alternate()?.tier))
}

/// SAPOR as published.
struct Ordered;

impl Policy for Ordered {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        links.iter().position(Link::has_room)
    }
}

struct LeastLoaded;

impl Policy for LeastLoaded {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        let used = |link: &Link| f64::from(link.flows) / f64::from(link.flows + link.free_tokens);
        overflow(links, || with_room(links).min_by(|a, b| used(a).total_cmp(&used(b))))
    }
}

struct Weighted;

impl Policy for Weighted {
    fn choose(&mut self, _: Duration, flow: &Flow, links: &[Link]) -> Option<usize> {
        let target = |link: &Link| link.upload.target.unwrap_or_default().bytes_per_second();
        overflow(links, || draw(flow, with_room(links), target))
    }
}

/// Dynamic alternative routing (Gibbens, Kelly and Key). A telephone network would lose the call that the kept alternate
/// refuses; here trying costs nothing, so the same flow tries a new one. The route's workers share the alternate, and
/// those that race for it only lose a draw.
struct StickyRandom(Arc<AtomicU32>);

impl Policy for StickyRandom {
    fn choose(&mut self, _: Duration, flow: &Flow, links: &[Link]) -> Option<usize> {
        overflow(links, || {
            let kept = self.0.load(Relaxed) as usize;
            let keep = |link: &&Link| self.0.store(link.id.index() as u32, Relaxed);
            let redraw = || draw(flow, with_room(links), |_| 1.0).inspect(keep);
            with_room(links).find(|link| link.id.index() == kept).or_else(redraw)
        })
    }
}

/// The rule of the Erlang fixed point.
struct Random;

impl Policy for Random {
    fn choose(&mut self, _: Duration, flow: &Flow, links: &[Link]) -> Option<usize> {
        overflow(links, || draw(flow, links.iter().filter(|link| link.tier > 0), |_| 1.0))
    }
}

/// ECMP, in proportion to capacity. Unlike the usual kind, it keeps each flow on its link when another link fails or
/// returns.
pub(super) struct Hash;

impl Policy for Hash {
    fn choose(&mut self, _: Duration, flow: &Flow, links: &[Link]) -> Option<usize> {
        let drawn = draw(flow, links, |link| link.capacity.bytes_per_second())?;
        links.iter().position(|link| link.id == drawn.id)
    }
}

/// Spillover as firewalls do it. It sees the same load, as often, as the budgets do.
struct Threshold;

impl Policy for Threshold {
    fn choose(&mut self, _: Duration, _: &Flow, links: &[Link]) -> Option<usize> {
        links.iter().position(|link| !link.is_above_target)
    }
}

/// Failover alone.
struct Single;

impl Policy for Single {
    fn choose(&mut self, _: Duration, _: &Flow, _: &[Link]) -> Option<usize> {
        Some(0)
    }
}
