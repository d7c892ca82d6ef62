//! The period that a log is of.
//!
//! A record is written when its flow ends, so an hour's log has a few flows that began long before. Of that
//! earlier time it lacks all other traffic, and the time must not count. A log that was cut by its flows'
//! starts has the same at its end, and logs of several days' busy hours have it each.

use std::time::Duration;

use super::Record;
use crate::capture::time::SECOND;

/// A thin stretch counts if it is no longer than this: at the start, and at the end, where flows run out
/// slowly if the traffic stopped.
const SLACK: [i64; 2] = [60 * SECOND, 600 * SECOND];
/// So many flows show a rate of arrival, and the lack of so many is no chance.
const ENOUGH: usize = 25;
/// One flow in so many may have a wrong time.
const STRAYS: usize = 1000;

/// If no flow ends for so long, one log may have ended and another begun.
const BREAK: i64 = 600 * SECOND;

/// When flows begin to start at half the rate or more that they have once the first ones end. It is `None` if
/// that is about when the first starts.
fn onset(spans: impl Iterator<Item = (i64, i64)>, slack: i64) -> Option<i64> {
    let (mut starts, mut ends): (Vec<i64>, Vec<i64>) = spans.unzip();
    starts.sort_unstable();
    ends.sort_unstable();
    let strays = ends.len() / STRAYS;
    let from = *ends.get(strays)?;
    let (before, after) = starts.split_at(starts.partition_point(|&start| start <= from));
    let next = after
        .get(..(2 * ENOUGH).max(strays).min(after.len()))
        .filter(|next| next.len() >= ENOUGH)?;
    let gap = (next.last()? - from) as f64 / next.len() as f64;
    // Going back, each flow is a gain of one, and each two usual gaps a loss of one.
    let gain =
        |&(count, &start): &(u32, &i64)| f64::from(count) - (from - start) as f64 / (2.0 * gap);
    let (_, &onset) = (1..)
        .zip(before.iter().rev())
        .chain([(0, &from)])
        .max_by(|a, b| gain(a).total_cmp(&gain(b)))?;
    let thin = onset - starts[0];
    (thin > slack && thin as f64 > ENOUGH as f64 * gap).then_some(onset)
}

/// For each log, the last end of its records, and the first and the last time that it covers.
fn periods(all: &[Record]) -> Vec<(i64, [i64; 2])> {
    let requests = all.iter().filter(|one| !one.is_reply);
    let mut spans: Vec<(i64, i64)> =
        requests.map(|one| (one.start, one.start + one.length)).collect();
    spans.sort_unstable_by_key(|&(_, end)| end);
    // Unlike a quiet night, a break has far busier times right before and after it.
    let is_break = |&at: &usize| {
        let between = |from: usize, to: usize| spans[to].1 - spans[from].1;
        let busy = between(at - ENOUGH, at - 1).max(between(at, at + ENOUGH - 1));
        between(at - 1, at) > BREAK.max(busy)
    };
    let breaks = (ENOUGH..spans.len().saturating_sub(ENOUGH)).filter(is_break);
    let bounds: Vec<usize> = [0].into_iter().chain(breaks).chain([spans.len()]).collect();
    let period = |&[first, next]: &[usize; 2]| {
        let log = spans[first..next].iter().copied();
        let from = onset(log.clone(), SLACK[0]).unwrap_or(i64::MIN);
        let to =
            onset(log.map(|(start, end)| (-end, -start)), SLACK[1]).map_or(i64::MAX, |time| -time);
        (if next == spans.len() { i64::MAX } else { spans[next - 1].1 }, [from, to])
    };
    bounds.array_windows().map(period).collect()
}

/// Leaves each record only its part within its log's period, and says what that took away.
pub(super) fn confine(all: &mut Vec<Record>) -> Option<String> {
    let periods = periods(all);
    let (mut cut, mut outside, mut farthest) = (0, 0, 0);
    all.retain_mut(|record| {
        let whole = (record.start, record.start + record.length);
        let (_, [from, to]) = periods[periods.partition_point(|&(last, _)| last < whole.1)];
        let (start, end) = (whole.0.max(from), whole.1.min(to));
        if (start, end) == whole {
            return true;
        }
        let share = (end - start).max(0) as f64 / record.length.max(1) as f64;
        let [packets, bytes] =
            [record.packets, record.bytes].map(|count| (count as f64 * share).ceil() as u64);
        cut += u64::from(!record.is_reply);
        outside += u128::from(record.bytes.saturating_sub(bytes));
        farthest = farthest.max(start - whole.0).max(whole.1 - end);
        *record = Record { start, length: end - start, packets, bytes, ..*record };
        packets > 0
    });
    let farthest = humantime::format_duration(Duration::from_secs((farthest / SECOND) as u64));
    (cut > 0).then(|| format!(
        "records that reach outside the time that the log covers, by up to {farthest}, and count only within it: {cut} ({outside} bytes are left out)"
    ))
}
