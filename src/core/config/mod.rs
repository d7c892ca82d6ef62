//! Validated settings. A [`Config`] is read from a file or made by a [`Builder`], and has passed every check
//! that needs no host; `docs/reference/configuration.md` describes the keys.

mod builder;
mod changes;
mod choices;
mod conditions;
mod edit;
mod error;
mod kernel;
mod link;
mod load;
mod policy;
mod probe;
pub mod profile;
pub mod reader;
mod reload;
mod route;
pub mod sample;
mod schema;
mod settle;
mod tables;
mod validated;
pub mod values;

pub use builder::Builder;
pub use changes::Change;
pub use choices::name_of;
pub use choices::{FlowKey, Io, Rule, WhenFull};
pub use conditions::covers;
pub use error::Error;
pub use error::{Problem, Source, Span};
pub use kernel::Kernel;
pub use link::MAX_LINKS;
pub use link::{Link, LinkId};
pub use policy::Policy;
pub use probe::{Method, Page, Probe};
pub use reader::closest;
pub use reload::ReloadPlan;
pub use route::Route;
pub use schema::read_versioned;
pub use tables::{Budget, Flows, Forwarder};
pub use tables::{DEFAULT_CONTROL, Metrics};
pub use validated::Config;
