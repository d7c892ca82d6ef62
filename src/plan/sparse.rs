//! Days of flow records, in the time that their flows take.
//!
//! A budget matters only when a flow asks for a token, and a record's rate is constant. So between arrivals one
//! tick can stand for many, and one step for all of a flow's since the last tick.

use super::trace::{Step, Trace};
use crate::config::Config;

/// A trace of fewer intervals is played in full.
const MANY_INTERVALS: u32 = 100_000;
/// The milliseconds before an arrival over which the budgets' quick averages are brought up to date.
const LEAD: u32 = 1000;
/// The most milliseconds for which a flow is young, and the most between two ticks.
const YOUTH: u32 = 500;
const LONGEST_GAP: u32 = 5000;

/// The mean milliseconds from one step of a busy flow to its next.
fn usual_spacing(trace: &Trace) -> u32 {
    let mut last: Vec<Option<u32>> = vec![None; trace.flows.len()];
    let gap = |step: &Step| Some(step.millis - last[step.flow as usize].replace(step.millis)?);
    let gaps = trace.steps.iter().filter_map(gap).filter(|gap| (1..LEAD).contains(gap));
    let (sum, count) = gaps.fold((0, 0), |(sum, count), gap| (sum + u64::from(gap), count + 1_u64));
    (sum / count.max(1)) as u32
}

/// The same traffic in fewer ticks and steps, if it is long and its flows are far enough apart.
pub fn condense(config: &Config, trace: &Trace) -> Option<Trace> {
    let [idle, interval] =
        [config.flows().idle, config.budget().interval].map(|time| time.as_millis() as u32);
    let intervals = trace.period.end / interval + 1;
    if !trace.is_of_records || intervals < MANY_INTERVALS {
        return None;
    }
    let mut last_sent: Vec<Option<u32>> = vec![None; trace.flows.len()];
    let may_ask = |step: &Step| {
        step.bytes[0] > 0
            && last_sent[step.flow as usize]
                .replace(step.millis)
                .is_none_or(|last| step.millis - last + interval > idle)
    };
    let asks: Vec<bool> = trace.steps.iter().map(may_ask).collect();

    // The last stretch before an arrival must be long enough to hold a part of each record.
    let latest = usual_spacing(trace).clamp(LEAD / 5, LEAD / 2);
    let leads = [LEAD, LEAD / 2, latest, 0].map(|time| time.div_ceil(interval));
    let [youth, gap] = [YOUTH, LONGEST_GAP].map(|time| time.div_ceil(interval));
    let mut needed: Vec<u32> = (0..intervals).step_by(gap as usize).collect();
    for (step, _) in trace.steps.iter().zip(&asks).filter(|&(_, &asks)| asks) {
        let last = step.millis / interval;
        needed.extend(leads.map(|lead| last.saturating_sub(lead)));
        needed.extend([last + 1, last + 1 + youth]);
        if needed.len() > intervals as usize {
            return None;
        }
    }
    needed.sort_unstable();
    needed.dedup();
    let ticks: Vec<u32> = needed.iter().map(|tick| tick.saturating_mul(interval)).collect();

    // Going back in time, a step joins its flow's next one if no tick parts them. One that may ask keeps its time.
    let mut steps: Vec<Step> = Vec::new();
    let mut next: Vec<Option<(usize, usize)>> = vec![None; trace.flows.len()];
    let mut tick = ticks.len() - 1;
    for (step, asks) in trace.steps.iter().zip(asks).rev() {
        while ticks[tick] > step.millis {
            tick -= 1;
        }
        let next = &mut next[step.flow as usize];
        if let Some((_, at)) = next.filter(|&(own, _)| own == tick && !asks)
            && let [Some(sent), Some(received)] =
                [0, 1].map(|way| steps[at].bytes[way].checked_add(step.bytes[way]))
        {
            steps[at].bytes = [sent, received];
        } else {
            *next = (!asks).then_some((tick, steps.len()));
            steps.push(*step);
        }
    }
    steps.reverse();
    let Trace { flows, routes, period, .. } = trace;
    let (flows, routes, period) = (flows.clone(), routes.clone(), period.clone());
    Some(Trace { steps, flows, routes, period, ticks, ..*trace })
}
