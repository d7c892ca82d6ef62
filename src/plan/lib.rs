//! All that sapor does offline: models, readers of recorded traffic, simulators and the planner. It needs nothing of
//! Linux. The package `sapor` exports what other programs may rely on.

pub mod capture;
pub mod model;
pub mod network;
pub mod planner;
pub mod progress;
pub mod queue;
pub mod report;
pub mod sim;
pub mod workload;
