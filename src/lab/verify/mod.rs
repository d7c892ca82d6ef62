//! Do real packets, the simulator and the models agree? Each policy runs in a lab of its own, and is judged
//! by what the receivers saw: of Poisson `flows`, or of a `workload`. `docs/reference/simulation.md` states each check.

mod flows;
mod ideal;
mod report;
mod setup;
mod strain;
mod wire;
mod workload;

pub use flows::flows;
pub use report::{Report, Verdict};
pub use wire::Request;
pub use workload::workload;
