//! One run of traffic through a lab in which something forwards: the client, the server and a tap.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::load::{self, PlannedFlow, Sent};
use super::server::{self, Requests};
use super::tap::{Received, ReceiverTap};
use super::{Lab, Task};

/// Labs with one seed would all want the processor at the same moments, unless they start this far apart.
const STAGGER: Duration = Duration::from_millis(370);
/// Long enough for the last packets to arrive.
const SETTLING: Duration = Duration::from_millis(700);

/// A run under way. Its client ends by itself.
pub struct Run {
    pub(super) server: Task<Requests>,
    pub(super) tap: ReceiverTap,
    pub(super) client: Task<Sent>,
}

/// What was seen of a run.
pub struct Observed {
    pub(super) began: Instant,
    pub(super) sent: Sent,
    pub(super) requests: Requests,
    pub received: Received,
}

impl Run {
    /// Starts a schedule over links that have no limit.
    pub(super) fn start(lab: &Lab, schedule: Vec<PlannedFlow>) -> Result<Self> {
        let server = server::start(lab)?;
        let tap = ReceiverTap::at_server(lab)?;
        Ok(Self { server, tap, client: load::start(lab, schedule) })
    }

    /// Waits for the client, and then stops the rest.
    pub(super) fn finish(self) -> Result<Observed> {
        Ok(Observed {
            began: self.tap.began,
            sent: self.client.join()?,
            requests: self.server.stop()?,
            received: self.tap.finish_counting()?,
        })
    }
}

/// Plays runs at the same time, which `starts` starts one by one. No lab should be built or torn down
/// meanwhile, as that would stall the others.
pub fn side_by_side(
    starts: impl Iterator<Item = Result<Run>>,
    each_second: impl Fn(),
) -> Result<Vec<Observed>> {
    let runs: Vec<Run> = starts.inspect(|_| std::thread::sleep(STAGGER)).collect::<Result<_>>()?;
    wait_for(runs.iter().map(|run| &run.client), each_second);
    runs.into_iter().map(Run::finish).collect()
}

/// Waits until some senders have ended, and their last packets have had time to arrive.
pub(super) fn wait_for<'a>(
    senders: impl Iterator<Item = &'a Task<Sent>> + Clone,
    each_second: impl Fn(),
) {
    while !senders.clone().all(Task::is_finished) {
        std::thread::sleep(Duration::from_secs(1));
        each_second();
    }
    std::thread::sleep(SETTLING);
}
