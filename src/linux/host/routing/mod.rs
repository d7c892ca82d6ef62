//! The kernel's routes and routing rules. Those that sapor makes bear its protocol number, by which it
//! knows them again.

mod condition;
mod fib;
mod ipsec;
mod route;
mod rule;

use std::collections::BTreeSet;
use std::io;

use ahash::HashMap;
use sapor_core::wire::Family;

use crate::netlink::Netlink;
pub use condition::{Facts, Query};
pub use fib::{Answer, Fib, Roles};
pub use route::Route;
pub use rule::{IpRule, Selector};

/// No routing daemon in `rt_protos` has this one.
pub const PROTOCOL: u8 = 157;
/// The table that routes are in unless another is named.
pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
/// An interface with more routes of a family than this is a routing daemon's business.
const MOST_ROUTES: usize = 32;
/// What the kernel says of a route or a rule that is not there any more.
const GONE: [i32; 3] = [libc::ESRCH, libc::ENOENT, libc::ENODEV];
/// The length of `struct rtmsg`, and of `struct fib_rule_hdr`.
const HEADER: usize = 12;

/// What a gateway needs to know of both, at one moment. Its size does not depend on that of the tables.
#[derive(Clone, Debug, Default)]
pub struct Routing {
    /// sapor's own, and those of the main table; but of a crowded interface's, only the default ones.
    pub routes: Vec<Route>,
    /// In the order in which the kernel tries them.
    pub rules: Vec<IpRule>,
    /// The tables that others have routes in.
    pub tables: BTreeSet<u32>,
    /// How many routes each interface has in the main table, besides default ones.
    counts: HashMap<(Option<u32>, Family), usize>,
}

impl Routing {
    pub fn read(netlink: &Netlink) -> io::Result<Self> {
        let mut routing = netlink.fold(Route::every(), |routing: &mut Self, message| {
            for route in Route::parse(message).unwrap_or_default() {
                routing.tables.extend((!route.is_ours).then_some(route.table));
                if routing.count(&route, true) {
                    routing.routes.push(route);
                }
            }
        })?;
        let Self { routes, rules, counts, .. } = &mut routing;
        let is_few = |route: &Route| counts[&(route.interface, route.family())] <= MOST_ROUTES;
        routes.retain(|route| route.is_ours || route.is_default() || is_few(route));
        *rules = IpRule::read_all(netlink)?;
        Ok(routing)
    }

    /// Takes note of a route that has come or gone, and says whether a new reading might differ.
    pub fn count(&mut self, route: &Route, has_come: bool) -> bool {
        if route.is_ours || route.table != MAIN || route.is_default() {
            return route.is_ours || route.table == MAIN;
        }
        let count = self.counts.entry((route.interface, route.family())).or_default();
        let before = *count;
        *count = if has_come { before + 1 } else { before.saturating_sub(1) };
        before.min(*count) <= MOST_ROUTES
    }

    /// Whether some of a family's routes are left out.
    pub fn is_crowded(&self, family: Family) -> bool {
        self.counts.iter().any(|(&(_, own), &count)| own == family && count > MOST_ROUTES)
    }

    pub fn main(&self) -> impl Iterator<Item = &Route> + Clone {
        self.routes.iter().filter(|route| route.table == MAIN)
    }

    /// The default route that the host goes by.
    pub fn default_route(&self, family: Family) -> Option<&Route> {
        self.main().filter(|route| route.is_default_of(family)).min_by_key(|route| route.metric)
    }
}
