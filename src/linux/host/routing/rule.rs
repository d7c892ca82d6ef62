//! A routing rule.

use std::{fmt, io};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use sapor_core::text;
use sapor_core::wire::Family;

use super::{MAIN, PROTOCOL, address_family, family_of, gone};
use crate::host::Netlink;

const FIND_SADDR: RuleFlags = RuleFlags::from_bits_retain(1 << 16);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub selector: Selector,
    pub action: RuleAction,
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
    /// Whatever else the rule says, as the kernel has it.
    pub rest: Vec<RuleAttribute>,
}

impl Rule {
    /// One of sapor's that sends packets to a table.
    pub fn new(family: Family, priority: u32, selector: Selector, table: u32) -> Self {
        Self {
            family,
            priority,
            selector,
            action: RuleAction::ToTable,
            table,
            suppress: None,
            is_ours: true,
        }
    }

    /// This rule, telling the sender that there is no route.
    pub fn unreachable(self) -> Self {
        Self { action: RuleAction::Unreachable, table: 0, ..self }
    }

    pub fn looks_up_main(&self) -> bool {
        self.action == RuleAction::ToTable && self.table == MAIN
    }

    pub(super) fn from_message(
        RuleMessage { header, attributes, .. }: RuleMessage,
    ) -> Option<Self> {
        let is_inverted = header.flags.contains(RuleFlags::Invert);
        let finds_source = header.flags.contains(FIND_SADDR);
        let selector =
            Selector { is_inverted, finds_source, tos: header.tos, ..Selector::default() };
        let mut rule = Self {
            action: header.action,
            is_ours: false,
            ..Self::new(family_of(header.family)?, 0, selector, header.table.into())
        };
        let selector = &mut rule.selector;
        let mut mark = 0;
        let mut mask = None;
        for attribute in attributes {
            match attribute {
                RuleAttribute::Priority(priority) => rule.priority = priority,
                RuleAttribute::Table(table) => rule.table = table,
                RuleAttribute::SuppressPrefixLen(length) => {
                    rule.suppress = (length != u32::MAX).then_some(length);
                }
                RuleAttribute::Protocol(protocol) => rule.is_ours = u8::from(protocol) == PROTOCOL,
                RuleAttribute::FwMark(value) => mark = value,
                RuleAttribute::FwMask(value) => mask = Some(value),
                RuleAttribute::Source(from) => {
                    selector.from = IpNet::new(from, header.src_len).ok()
                }
                RuleAttribute::Destination(to) => selector.to = IpNet::new(to, header.dst_len).ok(),
                RuleAttribute::Iifname(name) => selector.interface = Some(name),
                RuleAttribute::Oifname(name) => selector.leaves_by = Some(name),
                other => selector.rest.push(other),
            }
        }
        selector.mark = mask.map(|mask| (mark, mask));
        Some(rule)
    }

    fn message(&self) -> RuleMessage {
        let Selector { is_inverted, mark, from, finds_source, to, interface, leaves_by, tos, rest } =
            self.selector.clone();
        let mut message = RuleMessage::default();
        let header = &mut message.header;
        header.family = address_family(self.family);
        header.action = self.action;
        header.tos = tos;
        header.flags.set(RuleFlags::Invert, is_inverted);
        header.flags.set(FIND_SADDR, finds_source);
        [header.src_len, header.dst_len] =
            [from, to].map(|prefix| prefix.map_or(0, |own| own.prefix_len()));
        let attributes = [
            Some(RuleAttribute::Priority(self.priority)),
            Some(RuleAttribute::Table(self.table)),
            Some(RuleAttribute::Protocol(PROTOCOL.into())),
            mark.map(|(value, _)| RuleAttribute::FwMark(value)),
            mark.map(|(_, mask)| RuleAttribute::FwMask(mask)),
            from.map(|from| RuleAttribute::Source(from.addr())),
            to.map(|to| RuleAttribute::Destination(to.addr())),
            interface.map(RuleAttribute::Iifname),
            leaves_by.map(RuleAttribute::Oifname),
            self.suppress.map(RuleAttribute::SuppressPrefixLen),
        ];
        message.attributes = attributes.into_iter().flatten().chain(rest).collect();
        message
    }

    /// Adds it as sapor's, after every rule of its priority, even one that is the same.
    pub fn add(&self, netlink: &Netlink) -> io::Result<()> {
        netlink.change(Message::NewRule(self.message()), NLM_F_CREATE)
    }

    /// Removes the first of sapor's that is like it.
    pub fn remove(&self, netlink: &Netlink) -> io::Result<()> {
        gone(netlink.change(Message::DelRule(self.message()), 0))
    }
}

impl fmt::Display for Rule {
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
        interface.iter().try_for_each(|name| write!(f, " iif {}", text::for_shell(name)))?;
        leaves_by.iter().try_for_each(|name| write!(f, " oif {}", text::for_shell(name)))?;
        match self.action {
            RuleAction::ToTable => write!(f, " table {}", self.table)?,
            other => write!(f, " {}", format!("{other:?}").to_lowercase())?,
        }
        self.suppress.iter().try_for_each(|length| write!(f, " suppress_prefixlength {length}"))?;
        write!(f, " protocol {PROTOCOL}")
    }
}
