//! The `[kernel]` table, and what else a file must meet with and without `io = "kernel"`.

use super::declare::settings;
use super::reader::Value;
use super::{Forwarder, Io, Link, Problem, Route, Span};

/// Clear of the bits that Tailscale, mwan3, Kubernetes and WireGuard use by default.
const MASK: u32 = 0x7f00_0000;
/// The kernel's own tables are below this, and its rule for the main table is above these priorities.
const LEAST_TABLE: u32 = 256;
const LAST_PRIORITY: u32 = 32_765;

settings! {
    /// What the `kernel` back end takes of things that others may want too.
    #[derive(Clone, Debug)]
    pub struct Kernel in "[kernel]", read(table) {
        pub mark_mask: u32 = or(MASK, mask),
            needs restart, shown by |own| format!("{:#x}", own.mark_mask);
        pub first_table: u32 = or(27_001, |value| value.integer(LEAST_TABLE..=i32::MAX as u32)),
            needs restart;
        pub rule_priority: u32 = or(LAST_PRIORITY, |value| value.integer(1..=LAST_PRIORITY)),
            needs restart;
        /// It takes one for each worker.
        pub queue: u16 = or(2727, |value| value.integer(0..=65_000)), needs restart;
    } and {
        pub at: Option<Span> = table.start();
    }
}

fn mask(value: Value<'_>) -> Option<u32> {
    let mask = value.integer(1..=u32::MAX)?;
    let bits = mask >> mask.trailing_zeros();
    if (3..=0xff).contains(&bits) && (bits + 1).is_power_of_two() {
        return Some(mask);
    }
    value.refuse("`mark_mask` must have from 2 to 8 bits, side by side", "write it like 0x7f000000")
}

/// Whether a file has what only the `kernel` back end can do.
pub(super) fn is_needed(forwarder: &Forwarder, links: &[Link], routes: &[Route]) -> bool {
    routes.iter().any(|route| route.needing_kernel().next().is_some())
        || forwarder.interfaces.iter().any(|name| name.ends_with('*'))
        || links.iter().any(|link| link.nat || link.via.is_empty() || !link.ipv6_sources.is_empty())
}

/// What keeps a file from its back end.
pub(super) fn problems(
    forwarder: &Forwarder,
    kernel: &Kernel,
    links: &[Link],
    routes: &[Route],
) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut refuse = |at: Option<&Span>, cause: String, hint: &str| {
        problems.push(Problem::new(at.cloned(), cause, hint))
    };
    for route in routes {
        let Some(own) = &route.conditions else { continue };
        for (key, at) in route.needing_kernel().filter(|_| forwarder.io != Io::Kernel) {
            refuse(
                Some(at),
                format!("`{key}` needs the kernel back end"),
                r#"set io = "kernel" in [forwarder]"#,
            );
        }
        if own.marks.iter().any(|mark| mark.bits() & kernel.mark_mask != 0) {
            let cause = format!(
                "`mark` has bits of `mark_mask`, {:#x}, which are sapor's",
                kernel.mark_mask
            );
            refuse(
                route.mark_at.as_ref(),
                cause,
                "use other bits, or move `mark_mask` in [kernel]",
            );
        }
    }
    if forwarder.io != Io::Kernel {
        return problems;
    }
    if forwarder.offload {
        let cause = "offload is for the packet and xdp back ends".to_owned();
        let hint = "remove this line: the kernel carries every flow anyway";
        refuse(forwarder.offload_at.as_ref(), cause, hint);
    }
    if forwarder.interfaces.is_empty() {
        let cause = "no interface is listed, so no connection would be given a link".to_owned();
        let hint = r#"add the LAN's to [forwarder]: interfaces = ["lan0"]"#;
        refuse(forwarder.io_at.as_ref(), cause, hint);
    }
    let most = (kernel.mark_mask >> kernel.mark_mask.trailing_zeros()) as usize - 1;
    if links.len() > most {
        let cause =
            format!("`mark_mask` has marks for {most} links, and there are {}", links.len());
        refuse(kernel.at.as_ref(), cause, "give it more bits");
    }
    for (name, at) in forwarder.interfaces.iter().zip(&forwarder.interfaces_at) {
        if name.strip_suffix('*').unwrap_or(name).contains('*') {
            let cause = format!("{name:?} has a star before its end");
            refuse(Some(at), cause, r#"write it like "br-*""#);
        }
    }
    for (place, Link { interface: name, interface_at: at, .. }) in links.iter().enumerate() {
        if name.contains(['"', '\\', '*']) {
            let hint = "rename the interface, without a quote, a backslash or a star";
            refuse(Some(at), format!("{name:?} cannot be named in a firewall rule"), hint);
        } else if forwarder.interfaces.contains(name) {
            let hint = "take it out of `interfaces`, which lists only those of the LAN";
            refuse(Some(at), format!("{name} is used twice"), hint);
        } else if !name.is_empty() && links[..place].iter().any(|other| other.interface == *name) {
            let hint = "with io = \"kernel\", each link needs an interface to itself; a VLAN or a macvlan will do";
            refuse(Some(at), format!("{name} is used twice"), hint);
        }
    }
    problems
}
