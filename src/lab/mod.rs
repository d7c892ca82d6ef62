//! Private network namespaces with no way out, and traffic to send through them: for the demo, the
//! tests and the benchmarks.

pub mod demo;
pub mod load;
mod namespace;
mod node;
pub mod server;
mod topology;
pub mod witness;

pub use namespace::{Namespace, Task, gain_privileges};
pub use node::Node;
pub use topology::{LINKS, Lab, client_address, server_address};
