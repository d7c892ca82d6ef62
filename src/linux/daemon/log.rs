//! What the log says of links, and of the flow table.

use std::time::Duration;

use sapor_core::controller::{Cause, Warning};
use sapor_core::engine::LinkState;
use sapor_core::units::Volume;
use sapor_core::wire::Family;

use super::report::LinkReport;

/// How often the count of untracked packets is read, and how often it is logged while it grows.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const REMIND_EVERY: Duration = Duration::from_secs(60);

/// A gateway's connections cannot move, and are ended only on more evidence.
pub(super) fn link_state(link: &str, state: LinkState, cause: Option<Cause>, is_gateway: bool) {
    let fate = match cause {
        _ if !is_gateway => "its flows move to the others",
        Some(Cause::Delay | Cause::HoldDown) => "new connections go elsewhere, and its own stay",
        Some(Cause::Operator | Cause::Quota) | None => {
            "its connections are ended, and new ones go elsewhere"
        }
        _ => {
            "new connections go elsewhere, and its own are ended if it shows no life for some seconds"
        }
    };
    let cause = cause.map_or("", Into::into);
    let news = match state {
        LinkState::Up => "is up, and takes new flows",
        LinkState::Draining => "is draining: its flows stay, and new ones go elsewhere",
        LinkState::Spent => "has spent its quota, and takes new flows only as a last resort",
        LinkState::Failing => {
            &format!("is failing ({cause}), and stays in use for want of another")
        }
        LinkState::Down => &format!("is down ({cause}); {fate}"),
    };
    if matches!(state, LinkState::Up | LinkState::Draining) {
        tracing::info!(link, state = state.into_str(), "link {link} {news}");
    } else {
        tracing::warn!(link, state = state.into_str(), "link {link} {news}");
    }
}

/// Logs a warning, and gives its words.
pub(super) fn warning(report: &LinkReport, warning: Warning) -> String {
    let LinkReport { name: link, next_reset, .. } = report;
    let (used, quota) = (Volume(report.used_bytes), Volume(report.quota_bytes.unwrap_or(0)));
    let news = match warning {
        Warning::Quota75 => "has reached 75% of its quota",
        Warning::Quota95 => "has reached 95% of its quota",
        Warning::Forecast => {
            let day = report.quota_runs_out.unwrap_or(*next_reset);
            &format!("is expected to spend its quota on {day}")
        }
    };
    let message = format!("link {link} {news}: {used} of {quota} used; resets on {next_reset}");
    tracing::warn!(link, warning = <&str>::from(warning), "{message}");
    message
}

pub(super) fn failed_family(link: &str, family: Option<Family>) {
    match family.map(Family::version) {
        Some(version) => tracing::warn!(
            link,
            "IPv{version} has failed on link {link}, which goes on with the other family"
        ),
        None => tracing::info!(link, "link {link} carries both families again"),
    }
}

/// Warns of a full flow table, at most once a minute.
#[derive(Default)]
pub(super) struct TableFullLog {
    untracked_packets: u64,
    next_check: Duration,
}

impl TableFullLog {
    pub fn update(&mut self, now: Duration, max_flows: u32, untracked: impl FnOnce() -> u64) {
        if now < self.next_check {
            return;
        }
        let packets = untracked() - self.untracked_packets;
        if packets > 0 {
            tracing::warn!(
                packets,
                "the table of {max_flows} flows has been full, so new ones went untracked on their default link"
            );
        }
        self.untracked_packets += packets;
        self.next_check = now + if packets > 0 { REMIND_EVERY } else { CHECK_EVERY };
    }
}
