//! What the kernel knows of this network namespace: interfaces, addresses, neighbours, routes and rules.

pub(crate) mod ethtool;
pub(crate) mod firewall;
pub(crate) mod guard;
mod interfaces;
mod neighbours;
pub(crate) mod nfqueue_rule;
mod nfta;
pub(crate) mod nftables;
mod owner;
mod qdiscs;
pub(crate) mod routing;
pub mod system;
mod watch;
pub(crate) mod xtables;
mod zone;

pub use interfaces::{Address, Host, Interface};
pub use neighbours::{Neighbour, Neighbours};
pub use owner::become_owner_of;
pub use watch::{Changes, Watch};
pub use zone::Local;

pub use crate::netlink::Netlink;
