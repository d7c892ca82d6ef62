//! The settings that are one of a few words.

use super::declare::choices;

choices! {
    /// A way to move packets.
    pub enum Io {
        /// Whichever suits the interfaces.
        Auto = "auto",
        /// `AF_PACKET`.
        Packet = "packet",
        /// `AF_XDP`.
        Xdp = "xdp",
        /// Linux's own forwarding, with its NAT and firewall.
        Kernel = "kernel",
    }
}

choices! {
    /// How a link's measurements become its budget. `docs/reference/budgets.md` gives both rules.
    pub enum Rule {
        /// A link is full when its load stays at the target, and not in a burst.
        Sustained = "sustained",
        /// SAPOR as published: a link is full when one more flow of the mean rate would pass the target.
        Paper = "paper",
    }
}

choices! {
    /// What happens to a new flow when no link has a token.
    pub enum WhenFull {
        /// The default link carries it.
        Default = "default",
        /// Its packets are dropped until a token is free.
        Drop = "drop",
        /// Any link carries it, in proportion to their capacities.
        Spread = "spread",
    }
}

choices! {
    /// Which packets make one flow.
    pub enum FlowKey {
        /// Those with the same addresses, protocol and ports.
        Flow = "flow",
        /// Those with the same source and destination.
        Hosts = "hosts",
        /// Those with the same source.
        Source = "source",
    }
}

choices! {
    /// Which running flows return to an earlier link of their route, once that has room for them.
    pub enum Recall {
        /// Those on a metered link that can move unharmed.
        Safe = "safe",
        /// Every flow, though that may break it.
        All = "all",
        /// None.
        Never = "never",
    }
}
