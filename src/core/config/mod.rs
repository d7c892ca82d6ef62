//! Validated settings. A [`Config`] is read from a file or made by a [`Builder`], and has passed every check
//! that needs no host; `docs/reference/configuration.md` describes the keys.

mod builder;
mod changes;
mod choices;
mod conditions;
mod declare;
mod document;
mod edit;
mod error;
mod forwarder;
mod kernel;
mod link;
mod load;
mod override_key;
mod overrides;
mod policy;
mod probe;
pub mod profile;
pub mod reader;
mod reload;
mod route;
pub mod sample;
mod setting;
mod settle;
mod tables;
mod validated;
pub mod values;

pub use builder::Builder;
pub use changes::Change;
pub use choices::{FlowKey, Io, Recall, Rule, WhenFull};
pub use conditions::{Conditions, Domain, DomainId, Mark};
pub use document::read_versioned;
pub use error::{Error, Problem, Remedy, Source, Span};
pub use forwarder::{DEFAULT_CONTROL, Forwarder};
pub use link::{Link, MAX_LINKS};
pub use override_key::{Override, split_outside, unquoted};
pub use policy::{NameError, Policy, register_policy};
pub use probe::{Method, Page, Probe};
pub use reader::closest;
pub use reload::ReloadPlan;
pub use route::{Route, Tolerance, own_maker, route_title};
pub use tables::{Budget, Flows};
pub use validated::Config;
pub use values::covers;

pub use crate::link_id::LinkId;
