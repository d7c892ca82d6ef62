//! A link's loads over a period, as SVG. The curves stretch with the page, and the labels keep their size.

use chrono::{DateTime, Datelike, Timelike};
use sapor_core::history::{Outage, Step};
use sapor_linux::host::Local;

use super::html::{Html, each, html, percent};
use crate::cli::bits;

/// The curves' height, in their own units.
const HEIGHT: f64 = 1000.0;
/// A target is drawn unless it is so far above the load that this would be flattened.
const HEADROOM: f64 = 4.0;
/// In bits a second, so that an idle link's probes do not look like a load.
const LEAST_TOP: f64 = 100e3;
/// As many as a phone has room for.
const MAX_TICKS: i64 = 6;

/// The time that a plot covers, as columns of so many seconds.
#[derive(Clone, Copy)]
pub struct Window {
    pub from: i64,
    pub column: i64,
    pub columns: usize,
}

/// The pairs are of sending and receiving.
#[derive(Clone, Default)]
struct Column {
    running_seconds: f64,
    full_seconds: f64,
    bits: [f64; 2],
    targets: [Option<f64>; 2],
}

impl Window {
    pub fn until(self) -> i64 {
        self.from + self.column * self.columns as i64
    }

    fn share(self, time: i64) -> f64 {
        ((time - self.from) as f64 / (self.until() - self.from) as f64).clamp(0.0, 1.0)
    }

    /// Each step is spread over the columns that it covers.
    fn fill<'a>(self, steps: impl Iterator<Item = &'a Step>) -> Vec<Column> {
        let mut columns = vec![Column::default(); self.columns];
        for step in steps {
            let [start, end] =
                [0, step.seconds].map(|after| step.at + i64::from(after) - self.from);
            let later = (0..).zip(&mut columns).skip((start.max(0) / self.column) as usize);
            for (at, column) in later.take_while(|(at, _)| at * self.column < end) {
                let overlap = end.min((at + 1) * self.column) - start.max(at * self.column);
                let part = overlap as f64 / f64::from(step.seconds.max(1));
                column.running_seconds += part * step.running_seconds;
                column.full_seconds += part * step.full_seconds;
                column.bits =
                    [0, 1].map(|way| column.bits[way] + part * 8.0 * step.bytes[way] as f64);
                column.targets = step.target_bps;
            }
        }
        columns
    }

    /// Round local times, with their labels.
    fn ticks(self) -> Vec<(i64, String)> {
        const HOUR: i64 = 3600;
        let is_roomy = |gap: i64| gap * MAX_TICKS >= self.until() - self.from;
        let gaps = [30, 60, 300, 900, 1800, HOUR, 2 * HOUR, 4 * HOUR, 12 * HOUR];
        let gap = gaps.into_iter().find(|&gap| is_roomy(gap));
        let label = |time: DateTime<Local>| {
            let second = i64::from(time.num_seconds_from_midnight());
            let (is_tick, format) = match gap {
                Some(gap @ ..60) => (second % gap == 0, "%H:%M:%S"),
                Some(gap) => (second % gap == 0, if second == 0 { "%a" } else { "%H:%M" }),
                None if second != 0 => return None,
                None if is_roomy(24 * HOUR) => (true, "%a %-d"),
                None if is_roomy(7 * 24 * HOUR) => {
                    (time.weekday().number_from_monday() == 1, "%-d %b")
                }
                None => {
                    (time.day() == 1 && (is_roomy(31 * 24 * HOUR) || time.month() % 2 == 1), "%b")
                }
            };
            is_tick.then(|| time.format(format).to_string())
        };
        // Every zone is a whole number of quarters of an hour from UTC.
        let stride = gap.unwrap_or(HOUR).min(900);
        let times = (self.from / stride + 1..=self.until() / stride).map(|count| count * stride);
        times.filter_map(|time| Some((time, label(local(time))?))).collect()
    }
}

pub fn local(time: i64) -> DateTime<Local> {
    DateTime::from_timestamp(time, 0).unwrap_or_default().with_timezone(&Local)
}

/// The least round number that is no less, and has a round half.
fn round_up(value: f64) -> f64 {
    let power = 10_f64.powf(value.log10().floor());
    [1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0]
        .map(|digit| digit * power)
        .into_iter()
        .find(|&round| round >= value)
        .unwrap_or(10.0 * power)
}

/// A path through the middle of each column, broken where there is no value. An area drops to the axis at each end.
fn path(class: &str, values: &[Option<f64>], top: f64, is_area: bool) -> Html {
    let (mut data, mut start) = (String::new(), 0);
    for run in values.chunk_by(|one, other| one.is_some() == other.is_some()) {
        let heights: Vec<f64> =
            run.iter().flatten().map(|value| (HEIGHT * (1.0 - value / top)).round()).collect();
        if let Some(first) = heights.first() {
            data += &if is_area {
                format!("M{start} {HEIGHT}V{first}")
            } else {
                format!("M{start} {first}")
            };
            data.extend((start..).zip(&heights).map(|(x, y)| format!("L{x}.5 {y}")));
            data += &if is_area { format!("h.5V{HEIGHT}") } else { "h.5".to_owned() };
        }
        start += run.len();
    }
    html!("<path class='{class}' d='{data}'/>", class, data)
}

/// `description` is for those who cannot see it.
pub fn plot<'a>(
    window: Window,
    steps: impl Iterator<Item = &'a Step>,
    outages: impl Iterator<Item = &'a Outage>,
    description: &str,
) -> Html {
    let columns = window.fill(steps);
    let series = |value: &dyn Fn(&Column) -> Option<f64>| -> Vec<Option<f64>> {
        columns
            .iter()
            .map(|column| value(column).filter(|_| column.running_seconds > 0.0))
            .collect()
    };
    let highest = |both: &[Vec<Option<f64>>]| {
        both.iter().flatten().flatten().fold(0.0, |most: f64, &own| most.max(own))
    };
    let loads = [0, 1].map(|way| series(&|column| Some(column.bits[way] / column.running_seconds)));
    let most = highest(&loads);
    let targets = [0, 1]
        .map(|way| series(&|column| column.targets[way].filter(|&own| own <= HEADROOM * most)));
    let top = round_up(most.max(highest(&targets)).max(LEAST_TOP));
    let curves = [
        path("download area", &loads[1], top, true),
        path("upload area", &loads[0], top, true),
        path("download line", &loads[1], top, false),
        path("upload line", &loads[0], top, false),
        path("download line target", &targets[1], top, false),
        path("upload line target", &targets[0], top, false),
    ];

    let full = each(
        columns.iter().enumerate().filter(|(_, own)| own.full_seconds > 0.0),
        |(x, column)| {
            let opacity =
                format!("{:.2}", 0.25 + 0.75 * column.full_seconds / column.running_seconds);
            html!("<rect x='{x}' width='1' height='1' opacity='{opacity}'/>", x, opacity)
        },
    );
    // However many outages there are, and however short, each column has one mark or none.
    let mut is_out = vec![false; window.columns];
    for Outage { from, until, .. } in outages {
        let [start, end] = [*from, until.unwrap_or(window.until())]
            .map(|time| window.share(time) * window.columns as f64);
        is_out[start as usize..end.ceil().max(start.floor()) as usize].fill(true);
    }
    let mut x = 0;
    let outages = each(is_out.chunk_by(PartialEq::eq), |run| {
        x += run.len();
        each(run[0].then_some(run.len()), |width| {
            html!(
                "<rect class='outage' x='{x}' width='{width}' height='{HEIGHT}'/>",
                x = x - width,
                width,
                HEIGHT
            )
        })
    });
    let rules = each([0.0, 0.5, 1.0], |share| {
        html!("<line x2='100%' y1='{y}' y2='{y}'/>", y = percent(share))
    });
    let scale = each([0.0, 0.5], |share| {
        html!(
            "<text y='{y}' dy='-4'>{rate}</text>",
            y = percent(share),
            rate = bits(top * (1.0 - share))
        )
    });
    let ticks = window.ticks().into_iter().map(|(time, label)| (window.share(time), label));
    let ticks = each(ticks.filter(|(share, _)| (0.04..0.96).contains(share)), |(share, label)| {
        html!(
            "<line x1='{x}' x2='{x}' y2='100%'/><text class='tick' x='{x}' y='100%' dy='25'>{label}</text>",
            x = percent(share),
            label
        )
    });
    html!(
        "<svg class='plot' role='img' aria-label='{description}'>{rules}{ticks}\
         <svg viewBox='0 0 {width} {HEIGHT}' preserveAspectRatio='none'>{outages}{curves}</svg>\
         <g class='strip'><svg class='full' y='100%' height='5' viewBox='0 0 {width} 1' preserveAspectRatio='none'>{full}</svg></g>\
         {scale}</svg>",
        description,
        rules,
        ticks,
        width = window.columns,
        HEIGHT,
        outages,
        curves = Html::from_iter(curves),
        full,
        scale
    )
}
