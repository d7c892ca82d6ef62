//! Private network namespaces with no way out, and traffic to send through them: for the demo,
//! `verify`, the tests and the benchmarks.

pub mod demo;
mod forwarder;
pub mod load;
mod namespace;
mod node;
pub mod server;
pub mod tap;
mod topology;
pub mod verify;
pub mod workload;

pub use forwarder::Forwarder;
pub use namespace::{Namespace, Task, gain_privileges};
pub use node::Node;
pub use topology::veth;
pub use topology::{LINKS, Lab, client_address, server_address};
