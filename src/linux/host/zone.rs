//! The host's time zone. Small routers have no zoneinfo, and keep a POSIX rule in `/etc/TZ`, which chrono does not read.
//!
//! To copy that rule into `TZ` would race with other threads and miss a change. chrono also refuses the rules that
//! change the clock outside 0:00 to 24:00, as Israel's and Greenland's do.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use chrono::{DateTime, FixedOffset, MappedLocalTime, NaiveDate, NaiveDateTime, TimeZone, Utc};
use jiff::Timestamp;
use jiff::tz::{self, AmbiguousOffset};

const FILE: &str = "/etc/TZ";
const READ_EVERY: Duration = Duration::from_secs(1);

/// Stands in for `chrono::Local`. As for OpenWrt's own programs, `TZ` comes first, then `/etc/TZ`, then `/etc/localtime`.
#[derive(Clone, Copy, Debug)]
pub struct Local;

impl Local {
    pub fn now() -> DateTime<Self> {
        Utc::now().with_timezone(&Self)
    }

    /// The time at so many seconds since 1970.
    pub fn at(seconds: i64) -> DateTime<Self> {
        DateTime::from_timestamp(seconds, 0).unwrap_or_default().with_timezone(&Self)
    }
}

/// The file's rule, if it applies.
fn rule() -> Option<tz::TimeZone> {
    thread_local! {
        static LAST: RefCell<(Option<Instant>, Option<tz::TimeZone>)> = RefCell::default();
    }
    LAST.with_borrow_mut(|(read_at, rule)| {
        if read_at.is_none_or(|at| at.elapsed() >= READ_EVERY) {
            *read_at = Some(Instant::now());
            let text = std::fs::read_to_string(FILE).ok();
            match text.as_deref().filter(|_| std::env::var_os("TZ").is_none()) {
                // It is being rewritten.
                Some("") => {}
                text => *rule = text.and_then(|text| tz::TimeZone::posix(text.trim()).ok()),
            }
        }
        rule.clone()
    })
}

/// The instant at which a clock in UTC shows this, if that is within jiff's 20,000 years.
fn instant(time: &NaiveDateTime) -> Option<Timestamp> {
    Timestamp::from_second(time.and_utc().timestamp()).ok()
}

fn fixed(offset: tz::Offset) -> Option<FixedOffset> {
    FixedOffset::east_opt(offset.seconds())
}

impl TimeZone for Local {
    type Offset = FixedOffset;

    fn offset_from_utc_datetime(&self, utc: &NaiveDateTime) -> FixedOffset {
        let by_rule = rule().and_then(|rule| fixed(rule.to_offset(instant(utc)?)));
        by_rule.unwrap_or_else(|| chrono::Local.offset_from_utc_datetime(utc))
    }

    fn offset_from_local_datetime(&self, local: &NaiveDateTime) -> MappedLocalTime<FixedOffset> {
        let by_rule = rule().and_then(|rule| {
            let shown = tz::Offset::UTC.to_datetime(instant(local)?);
            Some(match rule.to_ambiguous_timestamp(shown).offset() {
                AmbiguousOffset::Unambiguous { offset } => MappedLocalTime::Single(fixed(offset)?),
                AmbiguousOffset::Gap { .. } => MappedLocalTime::None,
                AmbiguousOffset::Fold { before, after } => {
                    MappedLocalTime::Ambiguous(fixed(before)?, fixed(after)?)
                }
            })
        });
        by_rule.unwrap_or_else(|| chrono::Local.offset_from_local_datetime(local))
    }

    fn offset_from_utc_date(&self, utc: &NaiveDate) -> FixedOffset {
        self.offset_from_utc_datetime(&(*utc).into())
    }

    fn offset_from_local_date(&self, local: &NaiveDate) -> MappedLocalTime<FixedOffset> {
        self.offset_from_local_datetime(&(*local).into())
    }

    fn from_offset(_: &FixedOffset) -> Self {
        Self
    }
}
