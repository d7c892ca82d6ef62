//! What the kernel knows of this network namespace: interfaces, addresses, neighbours, routes and rules.

pub mod ethtool;
pub mod firewall;
pub mod guard;
mod interfaces;
pub mod link_tables;
mod neighbours;
mod netlink;
pub mod nfqueue_rule;
mod nfta;
pub mod nftables;
mod qdiscs;
pub mod routing;
pub mod system;
mod watch;
mod xtables;

pub use interfaces::Address;
pub use interfaces::{Host, Interface};
pub use neighbours::Neighbour;
pub use neighbours::Neighbours;
pub use netlink::Netlink;
pub use watch::{Changes, Watch};
