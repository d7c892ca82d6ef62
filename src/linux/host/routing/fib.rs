//! Where the host would send a forwarded packet: by its IPsec policies, its routing rules and every table that those
//! lead to. What sapor's `kernel` back end has left among them does not count.

use std::cmp::Reverse;
use std::io;
use std::net::IpAddr;

use ahash::HashMap;
use ipnet::IpNet;
use sapor_core::wire::Family;

use super::condition::{Condition, Query};
use super::rule::{BLACKHOLE, FRA_GOTO, GOTO, NOP, TO_TABLE};
use super::{HEADER, IpRule, MAIN, MOST_ROUTES, Route, ipsec};
use crate::host::Host;
use crate::netlink::{Netlink, Value};

/// The kinds of Ethernet that are no tunnel, besides hardware.
const PLAIN: [&str; 8] = ["veth", "vlan", "bridge", "bond", "team", "macvlan", "ipvlan", "dsa"];

/// What the host does with a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    /// It has no route, or only the default route of a management network.
    None,
    /// It drops it without a word.
    Blackhole,
    /// It refuses it, or does more to it than send it on.
    Other,
    /// It sends it on, by a route for this prefix.
    Route { to: IpNet, interface: u32, via: Option<IpAddr> },
}

/// The numbers of the interfaces that a forwarder has.
#[derive(Default)]
pub struct Roles {
    pub ports: Vec<u32>,
    /// Those that links use.
    pub links: Vec<u32>,
    /// Those that nothing else uses.
    pub uplinks: Vec<u32>,
}

/// The host's forwarding information, at one moment.
#[derive(Default)]
pub struct Fib {
    /// In their order, each with whether it takes its packets.
    ipsec: Vec<(Condition, bool)>,
    rules: Vec<(IpRule, Condition)>,
    tables: HashMap<(u32, Family), RouteTable>,
    /// How many routes by a gateway each uplink has, besides default ones.
    counts: HashMap<(u32, Family), usize>,
}

#[derive(Default)]
struct RouteTable {
    /// Those of its prefixes, the longest first.
    lengths: Vec<u8>,
    /// For each prefix, the best first.
    routes: HashMap<IpNet, Vec<Entry>>,
}

struct Entry {
    metric: u32,
    /// Few routes are for only some sources, or for one DSCP.
    condition: Option<Box<Condition>>,
    /// One for each next hop. A `throw` route has none.
    answers: Vec<Answer>,
}

/// What a route counts towards, if it is one of which a routing daemon may give an uplink a million.
fn crowd(route: &Route) -> Option<(u32, Family)> {
    let interface = route.interface.filter(|_| route.via.is_some() && route.to.prefix_len() > 1);
    Some((interface?, route.family()))
}

impl Fib {
    /// Asks the kernel. An uplink with very many routes is left with its default ones, so that what they were for
    /// takes a shorter prefix's way. No other interface loses any.
    pub fn read(netlink: &Netlink, host: &Host, roles: &Roles) -> io::Result<Self> {
        let mut fib =
            netlink.fold(Route::every(), |fib: &mut Self, one| _ = fib.add(one, roles))?;
        let Self { tables, counts, .. } = &mut fib;
        for (&(_, family), RouteTable { lengths, routes }) in tables {
            let is_crowded = |answer: &Answer| match *answer {
                Answer::Route { to, interface, via: Some(_) } if to.prefix_len() > 1 => {
                    counts.get(&(interface, family)) > Some(&MOST_ROUTES)
                }
                _ => false,
            };
            routes.retain(|_, entries| {
                entries.retain(|own| own.answers.is_empty() || !own.answers.iter().all(is_crowded));
                entries.sort_by_key(|own| (own.condition.is_none(), own.metric));
                !entries.is_empty()
            });
            lengths.extend(routes.keys().map(IpNet::prefix_len));
            lengths.sort_by_key(|&length| Reverse(length));
            lengths.dedup();
        }
        Family::BOTH.into_iter().for_each(|family| fib.set_management_aside(family, host, roles));
        for rule in IpRule::read_all(netlink)?.into_iter().filter(|rule| !rule.is_ours) {
            let condition = Condition::of(&rule.selector, host, &roles.ports);
            fib.rules.push((rule, condition));
        }
        // A kernel without routing rules goes by the main table.
        for family in Family::BOTH {
            if fib.rules.iter().all(|(rule, _)| rule.family != family) {
                let main = IpRule::new(family, 0, Default::default(), MAIN);
                fib.rules.push((main, Condition::default()));
            }
        }
        Ok(Self { ipsec: ipsec::policies()?, ..fib })
    }

    /// Takes in an `rtmsg` and its attributes.
    fn add(&mut self, message: Value<'_>, roles: &Roles) -> Option<()> {
        let hops = Route::parse(message)?;
        let route = hops.first().filter(|route| !route.is_ours)?;
        let [_, _, source_length, tos, _, _, _, kind] = message.bytes()?;
        let mut is_crowded = true;
        for hop in &hops {
            let crowd = crowd(hop).filter(|(interface, _)| roles.uplinks.contains(interface));
            is_crowded &= crowd.is_some_and(|crowd| {
                let count = self.counts.entry(crowd).or_default();
                *count += 1;
                *count > MOST_ROUTES
            });
        }
        let is_local = route.table == u32::from(libc::RT_TABLE_LOCAL) && kind != libc::RTN_UNICAST;
        if is_crowded || is_local {
            return None;
        }
        let source = message.skip(HEADER).find(libc::RTA_SRC).address(route.family());
        let from = source.and_then(|own| IpNet::new(own, source_length).ok());
        let dscp = (tos != 0).then_some(tos >> 2);
        let condition = (from.is_some() || dscp.is_some())
            .then(|| Box::new(Condition { from, dscp, ..Condition::default() }));
        let answer = |hop: &Route| match (kind, hop.interface) {
            (libc::RTN_THROW, _) => None,
            (libc::RTN_BLACKHOLE, _) => Some(Answer::Blackhole),
            (_, Some(interface)) if !hop.is_encapsulated() => {
                Some(Answer::Route { to: hop.to, interface, via: hop.via })
            }
            _ => Some(Answer::Other),
        };
        let answers = hops.iter().filter_map(answer).collect();
        let table = self.tables.entry((route.table, route.family())).or_default();
        let entries = table.routes.entry(route.to).or_default();
        entries.push(Entry { metric: route.metric, condition, answers });
        Some(())
    }

    /// A default route by a router on plain Ethernet is just the host's own way out, unless someone has preferred it to
    /// a link's.
    fn set_management_aside(&mut self, family: Family, host: &Host, roles: &Roles) {
        let Some(main) = self.tables.get_mut(&(MAIN, family)) else { return };
        let Some(defaults) = main.routes.get_mut(&family.everything()) else { return };
        let is_by_link = |answer: &Answer| matches!(answer, Answer::Route { interface, .. } if roles.links.contains(interface));
        let of_links = defaults.iter().filter(|entry| entry.answers.iter().any(is_by_link));
        let least = of_links.map(|entry| entry.metric).min().unwrap_or(0);
        let entries = defaults.iter_mut().filter(|entry| entry.metric >= least);
        for answer in entries.flat_map(|entry| &mut entry.answers) {
            if let Answer::Route { interface, via: Some(_), .. } = *answer
                && let Some(found) = host.numbered(interface)
                && found.mac.is_some()
                && found.kind.as_deref().is_none_or(|kind| PLAIN.contains(&kind))
            {
                *answer = Answer::None;
            }
        }
    }

    /// Whether a route that has come or gone is one of those that are left out.
    pub fn leaves_out(&self, route: &Route) -> bool {
        crowd(route).is_some_and(|crowd| self.counts.get(&crowd) > Some(&MOST_ROUTES))
    }

    /// Every prefix at whose edges an answer may change.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let conditions =
            self.rules.iter().map(|(_, own)| own).chain(self.ipsec.iter().map(|(own, _)| own));
        let routed = self.tables.values().flat_map(|table| table.routes.keys().copied());
        routed.chain(conditions.filter_map(|condition| condition.to))
    }

    /// Every answer that a route gives.
    pub fn answers(&self) -> impl Iterator<Item = Answer> {
        let entries = self.tables.values().flat_map(|table| table.routes.values().flatten());
        entries.flat_map(|entry| entry.answers.iter().copied())
    }

    /// Gives `each` every answer that one of the packets could get. It does not allocate.
    pub fn look_up(&self, query: &Query, mut each: impl FnMut(Answer)) {
        for (condition, takes) in &self.ipsec {
            let is_met = condition.is_met(query);
            if *takes && is_met != Some(false) {
                each(Answer::Other);
            }
            match is_met {
                Some(true) if *takes => return,
                Some(true) => break,
                _ => {}
            }
        }
        let family = Family::of(query.to.addr());
        let rules = || self.rules.iter().filter(|(rule, _)| rule.family == family);
        // Whether any packet gets this far, and the first and the last priority that others have jumped to.
        let (mut is_reached, mut jumps) = (true, None::<(u32, u32)>);
        for (rule, condition) in rules() {
            is_reached |= jumps.is_some_and(|(first, _)| rule.priority >= first);
            jumps.take_if(|(_, last)| rule.priority >= *last);
            let is_met = condition.is_met(query);
            if !is_reached || is_met == Some(false) {
                continue;
            }
            let target = Value(&rule.selector.rest).find(FRA_GOTO).ne32();
            let is_final = match (rule.action, target) {
                (TO_TABLE, _) => {
                    let table = self.tables.get(&(rule.table, family));
                    table.is_some_and(|table| table.look_up(query, rule.suppress, &mut each))
                }
                (GOTO, Some(to)) if rules().any(|(own, _)| own.priority == to) => {
                    let (first, last) = jumps.unwrap_or((to, to));
                    jumps = Some((first.min(to), last.max(to)));
                    true
                }
                (GOTO | NOP, _) => false,
                (action, _) => {
                    each(if action == BLACKHOLE { Answer::Blackhole } else { Answer::Other });
                    true
                }
            };
            is_reached = !(is_final && is_met == Some(true));
        }
        if is_reached {
            each(Answer::None);
        }
    }
}

impl RouteTable {
    /// Says whether every packet has had an answer. A route no longer than `suppress` gives none.
    fn look_up(&self, query: &Query, suppress: Option<u32>, each: &mut impl FnMut(Answer)) -> bool {
        let mut is_any_passed_on = false;
        for &length in self.lengths.iter().filter(|&&length| length <= query.to.prefix_len()) {
            let prefix = IpNet::new_assert(query.to.addr(), length).trunc();
            for Entry { condition, answers, .. } in self.routes.get(&prefix).into_iter().flatten() {
                let is_met = condition.as_ref().map_or(Some(true), |own| own.is_met(query));
                if is_met == Some(false) {
                    continue;
                }
                let is_suppressed = suppress >= Some(length.into())
                    && matches!(answers[..], [Answer::Route { .. } | Answer::None, ..]);
                is_any_passed_on |= is_suppressed || answers.is_empty();
                answers.iter().filter(|_| !is_suppressed).for_each(|&answer| each(answer));
                if is_met == Some(true) {
                    return !is_any_passed_on;
                }
            }
        }
        false
    }
}
