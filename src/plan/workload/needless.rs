//! The bytes on the costly link that bought nothing, as the default link had long had room for them.
//!
//! This is judged from what the links delivered, and shares nothing with the forwarder's own rule.

use std::time::Duration;

use super::traffic::VIDEO_BYTES_A_SECOND;
use super::{Direction, Record, Workload};

/// Loads are taken over spans of this length, each of which holds two fetches of every player.
const SPAN: Duration = Duration::from_secs(4);
/// Room is lasting in a span if it was there in so many before it too.
const LASTING: usize = 5;

impl Workload {
    /// The needless bytes that went one way: all of them, and those of pages and players.
    pub(super) fn needless(&self, way: Direction, record: &Record) -> [f64; 2] {
        let scored = self.scored();
        let starts = (0..).map(|nth| SPAN * nth).take_while(|&start| start < scored.end);
        let spans: Vec<_> = starts.map(|start| start..start + SPAN).collect();
        let mut needless = [0.0; 2];
        for (nth, span) in spans.iter().enumerate() {
            // A link that is full in either direction has no room for a flow.
            let has_room = Direction::BOTH.into_iter().all(|way| {
                let rate = |link, span| record.bytes(link, way, span) as f64 / SPAN.as_secs_f64();
                let needed = rate(self.costly_link, span.clone()).min(VIDEO_BYTES_A_SECOND);
                let mut recent = spans[nth.saturating_sub(LASTING)..=nth].iter().cloned();
                recent.all(|span| rate(self.default_link, span) + needed <= self.target_of(way))
            });
            if has_room && self.costly_link != self.default_link {
                let span = span.start.max(scored.start)..span.end.min(scored.end);
                needless[0] += record.bytes(self.costly_link, way, span.clone()) as f64;
                needless[1] += record.web_bytes(self.costly_link, way, span) as f64;
            }
        }
        needless
    }
}
