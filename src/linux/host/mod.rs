//! What the kernel knows of this network namespace: interfaces, addresses, neighbours, routes and rules.

pub mod ethtool;
pub mod firewall;
pub mod guard;
mod interfaces;
mod neighbours;
pub mod nfqueue_rule;
mod nfta;
pub mod nftables;
mod qdiscs;
pub mod routing;
pub mod system;
mod watch;
mod xtables;

pub use interfaces::{Address, Host, Interface};
pub use neighbours::{Neighbour, Neighbours};
pub use watch::{Changes, Watch};

pub use crate::netlink::Netlink;
