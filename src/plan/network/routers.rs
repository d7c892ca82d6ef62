//! Each router's own configuration, which is the same for the simulator and for the wire.

use std::fmt::Write;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::{INTERVALS, MAX_ROUTERS, Network, Routing, Size};

/// The share of a link's capacity that is its target by default.
const USUAL_TARGET: f64 = 0.8;

/// The network behind a router. Its host 1 is the router.
pub fn lan(router: usize) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(198, 19, router as u8, 0), 24)
}

/// A router's interface and link towards a neighbour.
pub fn interface_towards(neighbour: usize) -> String {
    format!("to{neighbour}")
}

/// A router's address there.
pub fn address_towards(router: usize, neighbour: usize) -> Ipv4Net {
    let subnet = router.min(neighbour) * MAX_ROUTERS + router.max(neighbour);
    let offset = 4 * subnet + if router < neighbour { 1 } else { 2 };
    Ipv4Net::new_assert((Ipv4Addr::new(198, 18, 0, 0).to_bits() + offset as u32).into(), 30)
}

impl Network {
    /// The configuration of a router.
    pub fn config(&self, routing: &Routing<'_>, router: usize) -> String {
        let (flow_rate, idle) = (self.flow_rate.bits_per_second(), self.idle);
        let mut text = format!(
            "forwarder.interfaces = 'lan0'\nflows = {{ idle = '{idle:?}', pin = '{idle:?}' }}\n\
             budget = {{ rule = '{}', interval = '{:?}', flow_rate = '{flow_rate}bit' }}\n",
            self.rule.name(),
            idle / INTERVALS,
        );
        for link in self.links_from(router).map(|link| self.links[link]) {
            let (name, via) = (interface_towards(link.to), address_towards(link.to, router).addr());
            let (target, tokens) = match link.size {
                Size::Tokens(tokens) => {
                    (flow_rate * f64::from(tokens), format!("tokens = {tokens}\n"))
                }
                Size::Target(rate) => (rate.bits_per_second(), String::new()),
            };
            let _ = write!(
                text,
                "[[link]]\nname = '{name}'\ninterface = '{name}'\nvia = '{via}'\nprobe = false\n\
                 capacity = '{}bit'\nreserve = {}\n{tokens}",
                target / USUAL_TARGET,
                link.reserve,
            );
        }
        let routes = (0..self.routers.len()).filter_map(|to| self.routes(routing, router, to));
        text + &routes.collect::<String>()
    }

    /// The routes to one destination, if there is a way: for the flows that begin here, for those whose direct path
    /// passes by, and for any others, which have overflowed.
    fn routes(&self, routing: &Routing<'_>, router: usize, to: usize) -> Option<String> {
        let next = routing.path(router, to).next()?;
        let route = |alternates: &[usize], rest: String| {
            let links = [next].into_iter().chain(alternates.iter().copied());
            let names: Vec<String> =
                links.map(|link| interface_towards(self.links[link].to)).collect();
            format!(
                "[[route]]\nto = '{}'\nlinks = {names:?}\nwhen_full = 'drop'\n{rest}\n",
                lan(to)
            )
        };
        let alternates: Vec<usize> = routing.alternates(router, to).collect();
        let own = format!("from = '{}'\npolicy = '{}'", lan(router), self.policy.name());
        let mut text = route(&alternates, own);
        let passes = |&from: &usize| routing.path(from, to).skip(1).any(|link| link == next);
        let passing: Vec<String> =
            (0..self.routers.len()).filter(passes).map(|from| lan(from).to_string()).collect();
        if !passing.is_empty() {
            text += &route(&[], format!("from = {passing:?}"));
        }
        Some(text + &route(&[], "overflowed = true".to_owned()))
    }
}
