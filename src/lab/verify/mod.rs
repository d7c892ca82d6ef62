//! Do real packets, the simulator and the models agree? Each policy runs in a lab of its own, and is judged
//! by what the receivers saw: of Poisson `flows`, of a `workload`, or of a `network`. `docs/reference/simulation.md` states each check.
//!
//! They are played on the `wire`, judged in a `case`, and told in a `report`.

mod case;
mod flows;
mod ideal;
mod network;
mod report;
mod setup;
mod strain;
mod wire;
mod workload;

pub use case::Verdict;
pub use flows::flows;
pub use network::networks;
pub use report::Report;
pub use wire::Request;
pub use workload::workload;
