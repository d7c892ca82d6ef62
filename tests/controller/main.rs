//! The controller's rules about time, as scripts on virtual time, and against a plain model.

mod billing;
mod clocks;
#[path = "../common/mod.rs"]
pub mod common;
mod evidence;
mod forecasts;
mod health;
mod history;
mod model;
mod network;
mod provider;
mod quality;
mod quotas;
mod recall;
mod reloads;
mod saving;
mod speed;
mod spending;
mod tiers;
