//! From traffic and goals to target bandwidths: the models, applied to captures and configurations.

pub mod arrivals;
mod assessment;
pub mod bins;
mod busiest;
pub mod capacity;
mod demand;
mod destinations;
mod figures;
pub mod grouping;
mod growth;
pub mod interval;
pub mod live;
pub mod measure;
pub mod models;
pub mod observed;
pub mod outlook;
mod predict;
pub mod sampler;
pub mod search;
mod statistics;
pub mod targets;
pub mod trace;
pub mod traffic;

pub use destinations::Destinations;
