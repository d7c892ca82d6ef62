//! Private network namespaces with no way out, and traffic to send through them: for the demo,
//! `verify`, the tests and the benchmarks.

pub mod bench;
pub mod demo;
mod forwarder;
pub mod load;
mod message;
mod namespace;
mod network;
mod node;
mod relay;
pub mod run;
pub mod server;
pub mod tap;
mod topology;
pub mod verify;
pub mod workload;

pub use forwarder::Forwarder;
use namespace::gain_privileges;
pub use namespace::{Namespace, Task};
pub use node::Node;
pub use relay::Relay;
pub use topology::{LINKS, Lab, client_address, server_address, veth};
