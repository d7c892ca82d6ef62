//! The `[kernel]` table, and what else a file must meet with and without `io = "kernel"`.

use super::conditions::covers;
use super::reader::{Problems, Table};
use super::{Forwarder, Io, Link, Problem, Span};

/// Clear of the bits that Tailscale, mwan3, Kubernetes and WireGuard use by default.
const MASK: u32 = 0x7f00_0000;
/// The kernel's own tables are below this, and its rule for the main table is above these priorities.
const LEAST_TABLE: u32 = 256;
const LAST_PRIORITY: u32 = 32_765;

/// What the `kernel` back end takes of things that others may want too.
#[derive(Clone, Debug)]
pub struct Kernel {
    pub mark_mask: u32,
    pub first_table: u32,
    pub rule_priority: u32,
    /// It takes one for each worker.
    pub queue: u16,
    pub at: Option<Span>,
}

pub(super) fn read(root: &Table<'_>) -> Kernel {
    let table = root.table("kernel", "[kernel]");
    let integer = |key: &'static str, range| table.get(key).and_then(|value| value.integer(range));
    let mask = table.get("mark_mask").and_then(|value| {
        let mask = value.integer(1..=u32::MAX)?;
        let bits = mask >> mask.trailing_zeros();
        if (3..=0xff).contains(&bits) && (bits + 1).is_power_of_two() {
            return Some(mask);
        }
        let hint = "write it like 0x7f000000";
        value.refuse("`mark_mask` must have from 2 to 8 bits, side by side", hint)
    });
    Kernel {
        mark_mask: mask.unwrap_or(MASK),
        first_table: integer("first_table", LEAST_TABLE..=i32::MAX as u32).unwrap_or(27_001),
        rule_priority: integer("rule_priority", 1..=LAST_PRIORITY).unwrap_or(LAST_PRIORITY),
        queue: integer("queue", 0..=65_000).unwrap_or(2727) as u16,
        at: root.get("kernel").map(|value| value.at()),
    }
}

impl Forwarder {
    /// Whether `interfaces` has a name, or a start of it that ends in a star.
    pub fn lists(&self, name: &str) -> bool {
        self.interfaces.iter().any(|own| covers(own, name))
    }
}

/// Whether a file has what only the `kernel` back end can do.
pub(super) fn is_needed<'a>(
    forwarder: &Forwarder,
    mut links: impl Iterator<Item = &'a Link>,
) -> bool {
    forwarder.interfaces.iter().any(|name| name.ends_with('*'))
        || links.any(|link| link.nat || link.via.is_empty() || !link.ipv6_sources.is_empty())
}

/// Checks what depends on the back end.
pub(super) fn check(forwarder: &Forwarder, kernel: &Kernel, links: &[&Link], problems: &Problems) {
    let refuse = |at: Option<&Span>, cause: String, hint: &str| {
        problems.borrow_mut().push(Problem::new(at.cloned(), cause, hint))
    };
    if forwarder.io != Io::Kernel {
        return;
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
    let listed = forwarder.interfaces.iter().zip(&forwarder.interfaces_at);
    let all: Vec<(&String, &Span)> =
        listed.chain(links.iter().map(|link| (&link.interface, &link.interface_at))).collect();
    for (place, &(name, at)) in all.iter().enumerate() {
        if place < forwarder.interfaces.len() {
            if name.strip_suffix('*').unwrap_or(name).contains('*') {
                refuse(
                    Some(at),
                    format!("{name:?} has a star before its end"),
                    r#"write it like "br-*""#,
                );
            }
        } else if name.contains(['"', '\\', '*']) {
            let hint = "rename the interface, without a quote, a backslash or a star";
            refuse(Some(at), format!("{name:?} cannot be named in a firewall rule"), hint);
        } else if all[..place].iter().any(|(other, _)| *other == name) {
            let hint = match forwarder.interfaces.contains(name) {
                true => "take it out of `interfaces`, which lists only those of the LAN",
                false => {
                    "with io = \"kernel\", each link needs an interface to itself; a VLAN or a macvlan will do"
                }
            };
            refuse(Some(at), format!("{name} is used twice"), hint);
        }
    }
}
