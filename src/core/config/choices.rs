//! The settings that are one of a few words.

/// A way to move packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Io {
    /// Whichever suits the interfaces.
    Auto,
    /// `AF_PACKET`.
    Packet,
    /// `AF_XDP`.
    Xdp,
    /// Linux's own forwarding, with its NAT and firewall.
    Kernel,
}

/// How a link's measurements become its budget. `docs/reference/budgets.md` gives both rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// A link is full when its load stays at the target, and not in a burst.
    Sustained,
    /// SAPOR as published: a link is full when one more flow of the mean rate would pass the target.
    Paper,
}

/// What happens to a new flow when no link has a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WhenFull {
    /// The default link carries it.
    Default,
    /// Its packets are dropped until a token is free.
    Drop,
    /// Any link carries it, in proportion to their capacities.
    Spread,
}

/// Which packets make one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowKey {
    /// Those with the same addresses, protocol and ports.
    Flow,
    /// Those with the same source and destination.
    Hosts,
    /// Those with the same source.
    Source,
}

impl Io {
    pub const ALL: [(&str, Self); 4] = [
        ("auto", Self::Auto),
        ("packet", Self::Packet),
        ("xdp", Self::Xdp),
        ("kernel", Self::Kernel),
    ];
}

impl Rule {
    pub const ALL: [(&str, Self); 2] = [("sustained", Self::Sustained), ("paper", Self::Paper)];
}

impl WhenFull {
    pub const ALL: [(&str, Self); 3] =
        [("default", Self::Default), ("drop", Self::Drop), ("spread", Self::Spread)];
}

impl FlowKey {
    pub const ALL: [(&str, Self); 3] =
        [("flow", Self::Flow), ("hosts", Self::Hosts), ("source", Self::Source)];
}

/// What a choice is called in a file.
pub fn name_of<T: PartialEq>(all: &[(&'static str, T)], choice: T) -> &'static str {
    all.iter().find(|(_, one)| *one == choice).map_or("", |&(name, _)| name)
}
