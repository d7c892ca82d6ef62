//! What `sapor init` decides. A [`Survey`] of the host and the user's [`Answers`] give a [`Proposal`]: a
//! configuration, and the [`Question`]s that are still open. [`steps`] then says what the host lacks.

mod answers;
mod default_routes;
mod draft;
mod firewall;
mod ipv6;
mod mwan3;
mod proposal;
mod roles;
mod ruleset;
mod shell;
mod steps;
mod survey;
mod uci;

pub use answers::{Answers, Question, Speed, address, quota, reset_day};
pub use mwan3::Mwan3;
pub use proposal::Proposal;
pub use steps::{USUAL_PATH, start, steps};
pub use survey::{DefaultRoute, Interface, RouteKind, Step, Survey, System};
