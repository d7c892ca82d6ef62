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
pub(crate) mod profile;
pub(crate) mod reader;
mod reload;
mod route;
pub(crate) mod sample;
mod schema;
mod settle;
mod tables;
mod validated;
pub(crate) mod values;

pub use builder::Builder;
pub(crate) use changes::Change;
pub(crate) use choices::name_of;
pub use choices::{FlowKey, Io, Rule, WhenFull};
#[doc(hidden)]
pub use conditions::covers;
pub use error::Error;
pub(crate) use error::{Problem, Source, Span};
pub(crate) use kernel::Kernel;
pub(crate) use link::MAX_LINKS;
pub use link::{Link, LinkId};
pub use policy::Policy;
pub(crate) use probe::{Method, Page, Probe};
pub(crate) use reader::closest;
#[cfg(not(feature = "internals"))]
pub(crate) use reload::ReloadPlan;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use reload::ReloadPlan;
pub use route::Route;
pub(crate) use schema::read_versioned;
pub use tables::{Budget, Flows, Forwarder};
pub(crate) use tables::{DEFAULT_CONTROL, Metrics};
pub use validated::Config;
