//! Checks the interfaces and next hops that a configuration names, for any back end.

use std::net::IpAddr;

use itertools::Itertools;
use sapor_core::config::{Problem, Span, closest};

use crate::host::{Host, Interface};

/// An interface that is there, and does its own routing.
pub(super) fn named<'a>(host: &'a Host, name: &str, at: Span) -> Result<&'a Interface, Problem> {
    let refuse = |cause: String, hint: String| Err(Problem::new(Some(at), cause, hint));
    let Some(interface) = host.named(name) else {
        return refuse(format!("there is no interface named {name:?}"), instead_of(host, name));
    };
    match interface.controller.and_then(|index| host.numbered(index)) {
        Some(Interface { name: owner, .. }) => {
            refuse(format!("{name} is a port of {owner}"), format!("use {owner} instead"))
        }
        None => Ok(interface),
    }
}

/// A hint for the name of an interface that is not there.
pub(super) fn instead_of(host: &Host, name: &str) -> String {
    let others = host.interfaces.iter();
    let others = others.filter(|other| other.mac.is_some() || !other.addresses.is_empty());
    let names: Vec<&str> = others.map(|own| &*own.name).filter(|&name| name != "lo").collect();
    let listed = match &names[..names.len().min(12)] {
        [] => "no Ethernet interface; is it the right one?".to_owned(),
        some => some.join(", "),
    };
    let guess = closest(name, names).map(|guess| format!("did you mean `{guess}`? "));
    format!("{}this network namespace has {listed}", guess.unwrap_or_default())
}

pub(super) fn next_hop(host: &Host, port: &Interface, via: IpAddr, at: &Span) -> Option<Problem> {
    let Interface { name, addresses, .. } = port;
    let at = Some(at.clone());
    let link_local = matches!(via, IpAddr::V6(via) if via.is_unicast_link_local());
    let own = addresses.iter().any(|address| address.own == via);
    if own || (!link_local && host.kept.iter().any(|kept| kept.contains(&via))) {
        let cause = format!("{via} is this host's own address, or a broadcast address");
        let hint = format!("give the address of the router at the other end of {name}");
        return Some(Problem::new(at, cause, hint));
    }
    if link_local || addresses.iter().any(|address| address.subnet.contains(&via)) {
        return None;
    }
    let subnets = addresses.iter().filter(|one| one.global && one.own.is_ipv4() == via.is_ipv4());
    let hint = match &*subnets.map(|address| address.subnet).join(" and ") {
        "" => format!("{name} has no address of that family; give it one with `ip address add`"),
        subnets => format!("{name} is on {subnets}"),
    };
    Some(Problem::new(at, format!("the next hop {via} is not on a subnet of {name}"), hint))
}
