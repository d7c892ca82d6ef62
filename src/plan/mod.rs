//! From traffic and goals to target bandwidths: the models, applied to captures and configurations.

pub mod arrivals;
mod busiest;
pub mod capacity;
mod demand;
pub mod live;
pub mod measure;
mod predict;
mod statistics;
pub mod targets;

pub use demand::{destination, route_for};
