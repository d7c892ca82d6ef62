//! Links that go down, or slow, at set times.

use std::time::Duration;

use sapor_core::config::LinkId;
use sapor_core::units::Rate;

/// A link that has no carrier, or is slow, for the last part of every period.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub link: LinkId,
    /// What it can carry meanwhile, each way, if it is only slow.
    pub rate: Option<Rate>,
    /// The seconds that it lasts.
    pub down: f64,
    /// The period in seconds.
    pub every: f64,
}

fn under_way(failures: &[Failure], link: LinkId, now: Duration) -> impl Iterator<Item = &Failure> {
    failures.iter().filter(move |own| {
        own.link == link && (now.as_secs_f64() + 1e-9) % own.every >= own.every - own.down
    })
}

/// Whether none of the failures has a link down at a time.
pub(super) fn has_carrier(failures: &[Failure], link: LinkId, now: Duration) -> bool {
    under_way(failures, link, now).all(|failure| failure.rate.is_some())
}

/// The rate that they hold it to then, if any.
pub(super) fn slowed_to(failures: &[Failure], link: LinkId, now: Duration) -> Option<Rate> {
    let rates = under_way(failures, link, now).filter_map(|failure| failure.rate);
    rates.reduce(|a, b| if a < b { a } else { b })
}
