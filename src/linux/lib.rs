//! The forwarder on Linux: its back ends, what it reads of the host and writes to it, and the daemon.

pub mod daemon;
pub mod history;
pub mod host;
pub mod io;
pub mod netlink;
pub mod router;
mod stored;
