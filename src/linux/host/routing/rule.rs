//! A routing rule, as `ip rule` shows it. The constants are those of `linux/fib_rules.h`.

use std::{fmt, io};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use sapor_core::text::for_shell;
use sapor_core::wire::Family;

use super::{GONE, HEADER, MAIN, PROTOCOL};
use crate::netlink::{
    Ignoring, Netlink, Request, Value, address, attribute, family_code, family_of, ne32, text,
};

const INVERT: u32 = 1 << 1;
const FIND_SADDR: u32 = 1 << 16;

pub(super) const TO_TABLE: u8 = 1;
pub(super) const GOTO: u8 = 2;
pub(super) const NOP: u8 = 3;
pub(super) const BLACKHOLE: u8 = 6;
const UNREACHABLE: u8 = 7;

const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
pub(super) const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_PROTOCOL: u16 = 21;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IpRule {
    pub family: Family,
    pub priority: u32,
    pub selector: Selector,
    pub action: u8,
    pub table: u32,
    /// It passes over a route whose prefix is no longer than this.
    pub suppress: Option<u32>,
    pub is_ours: bool,
}

/// Which packets a rule is for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selector {
    /// Whether it is for all the others instead.
    pub is_inverted: bool,
    /// A value and a mask.
    pub mark: Option<(u32, u32)>,
    pub from: Option<IpNet>,
    /// Whether it is for an IPv6 packet that has no source yet, too, if the table's route would give it one of those.
    pub finds_source: bool,
    pub to: Option<IpNet>,
    /// The interface that they came by: `lo` for the host's own.
    pub interface: Option<String>,
    /// The interface that they must leave by.
    pub leaves_by: Option<String>,
    pub tos: u8,
    /// Whatever else the rule says, as the kernel's attributes.
    pub rest: Vec<u8>,
}

impl IpRule {
    /// One of sapor's that sends packets to a table.
    pub fn new(family: Family, priority: u32, selector: Selector, table: u32) -> Self {
        Self { family, priority, selector, action: TO_TABLE, table, suppress: None, is_ours: true }
    }

    /// This rule, telling the sender that there is no route.
    pub fn unreachable(self) -> Self {
        Self { action: UNREACHABLE, table: 0, ..self }
    }

    pub fn looks_up_main(&self) -> bool {
        self.action == TO_TABLE && self.table == MAIN
    }

    /// All of them, in the order in which the kernel tries them.
    pub(super) fn read_all(netlink: &Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(Request::new(libc::RTM_GETRULE, &[0; HEADER]), Self::parse)
    }

    fn parse(message: Value<'_>) -> Option<Self> {
        let [family, to_length, from_length, tos, table, _, _, action, flags @ ..] =
            message.bytes::<HEADER>()?;
        let (family, flags) = (family_of(family)?, u32::from_ne_bytes(flags));
        let mut rest: Vec<_> = message.skip(HEADER).each().collect();
        let mut take = |kind| {
            let at = rest.iter().position(|&(own, _)| own == kind);
            at.map(|at| rest.remove(at).1).unwrap_or_default()
        };
        let prefix = |value: Value<'_>, length| IpNet::new(value.address(family)?, length).ok();
        let mark = take(FRA_FWMARK).ne32().unwrap_or(0);
        Some(Self {
            family,
            priority: take(FRA_PRIORITY).ne32().unwrap_or(0),
            action,
            table: take(FRA_TABLE).ne32().unwrap_or(table.into()),
            suppress: take(FRA_SUPPRESS_PREFIXLEN).ne32().filter(|&length| length != u32::MAX),
            is_ours: take(FRA_PROTOCOL).0 == [PROTOCOL],
            selector: Selector {
                is_inverted: flags & INVERT != 0,
                mark: take(FRA_FWMASK).ne32().map(|mask| (mark, mask)),
                from: prefix(take(FRA_SRC), from_length),
                finds_source: flags & FIND_SADDR != 0,
                to: prefix(take(FRA_DST), to_length),
                interface: take(FRA_IIFNAME).text(),
                leaves_by: take(FRA_OIFNAME).text(),
                tos,
                rest: rest.iter().flat_map(|&(kind, value)| attribute(kind, value.0)).collect(),
            },
        })
    }

    fn request(&self, kind: u16) -> Request {
        let Selector { is_inverted, mark, from, finds_source, to, interface, leaves_by, tos, rest } =
            self.selector.clone();
        let length = |prefix: Option<IpNet>| prefix.map_or(0, |own| own.prefix_len());
        let header =
            [family_code(self.family), length(to), length(from), tos, 0, 0, 0, self.action];
        let flags = u32::from(is_inverted) * INVERT + u32::from(finds_source) * FIND_SADDR;
        Request::new(kind, &[&header[..], &flags.to_ne_bytes()].concat())
            .with([ne32(FRA_PRIORITY, self.priority), ne32(FRA_TABLE, self.table)])
            .with([attribute(FRA_PROTOCOL, &[PROTOCOL]), rest])
            .with(mark.map(|(value, _)| ne32(FRA_FWMARK, value)))
            .with(mark.map(|(_, mask)| ne32(FRA_FWMASK, mask)))
            .with(from.map(|from| address(FRA_SRC, from.addr())))
            .with(to.map(|to| address(FRA_DST, to.addr())))
            .with(interface.map(|name| text(FRA_IIFNAME, &name)))
            .with(leaves_by.map(|name| text(FRA_OIFNAME, &name)))
            .with(self.suppress.map(|length| ne32(FRA_SUPPRESS_PREFIXLEN, length)))
    }

    /// Adds it as sapor's, after every rule of its priority, even one that is the same.
    pub fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(self.request(libc::RTM_NEWRULE).flags(NLM_F_CREATE))
    }

    /// Removes the first of sapor's that is like it.
    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(self.request(libc::RTM_DELRULE)).ignoring(&GONE)
    }
}

impl fmt::Display for IpRule {
    /// The command that would add it; or a comment, if that would say less than the rule does.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Selector { is_inverted, mark, from, to, interface, leaves_by, tos, rest, .. } =
            &self.selector;
        if *tos != 0 || !rest.is_empty() {
            write!(f, "# With the further conditions of the host's own rule: ")?;
        }
        write!(f, "ip -{} rule add priority {}", self.family.version(), self.priority)?;
        write!(f, "{}", if *is_inverted { " not" } else { "" })?;
        mark.iter().try_for_each(|(value, mask)| write!(f, " fwmark {value:#x}/{mask:#x}"))?;
        from.iter().try_for_each(|from| write!(f, " from {from}"))?;
        to.iter().try_for_each(|to| write!(f, " to {to}"))?;
        interface.iter().try_for_each(|name| write!(f, " iif {}", for_shell(name)))?;
        leaves_by.iter().try_for_each(|name| write!(f, " oif {}", for_shell(name)))?;
        match self.action {
            TO_TABLE => write!(f, " table {}", self.table)?,
            GOTO => write!(f, " goto")?,
            NOP => write!(f, " nop")?,
            BLACKHOLE => write!(f, " blackhole")?,
            UNREACHABLE => write!(f, " unreachable")?,
            _ => write!(f, " prohibit")?,
        }
        self.suppress.iter().try_for_each(|length| write!(f, " suppress_prefixlength {length}"))?;
        write!(f, " protocol {PROTOCOL}")
    }
}
