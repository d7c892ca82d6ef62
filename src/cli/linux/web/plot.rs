//! A link's loads over a period, as SVG. The curves stretch with the page, and the labels keep their size.

use chrono::DateTime;
use sapor_core::history::Step;
use sapor_core::history::summary::Outage;
use sapor_linux::host::Local;

use super::html::{Html, each, html, percent};
use crate::cli::bits;

/// The curves' height, in their own units.
const HEIGHT: f64 = 1000.0;
/// A target is drawn unless it is so far above the load that this would be flattened.
const HEADROOM: f64 = 4.0;
/// In bits a second, so that an idle link's probes do not look like a load.
const LEAST_TOP: f64 = 100e3;

/// A time up to now, as columns of so many seconds.
pub struct Period {
    /// In the page's address.
    pub name: &'static str,
    pub label: &'static str,
    pub column: i64,
    pub columns: i64,
    /// The format of a time's label, if it has a tick. A phone has room for six.
    pub tick: fn(DateTime<Local>) -> Option<&'static str>,
}

/// The time that a plot covers.
#[derive(Clone, Copy)]
pub struct Window {
    pub period: &'static Period,
    pub from: i64,
    pub until: i64,
}

/// The pairs are of sending and receiving.
#[derive(Clone, Default)]
struct Column {
    running_seconds: f64,
    full_seconds: f64,
    bits: [f64; 2],
    targets: [Option<f64>; 2],
    has_outage: bool,
}

impl Window {
    /// Its last column holds the present.
    pub(super) fn new(period: &'static Period) -> Self {
        let until = (Local::now().timestamp() / period.column + 1) * period.column;
        Self { period, from: until - period.columns * period.column, until }
    }

    fn share(self, time: i64) -> f64 {
        ((time - self.from) as f64 / (self.until - self.from) as f64).clamp(0.0, 1.0)
    }

    /// The columns that a time overlaps, each with the seconds by which it does.
    fn overlaps(self, from: i64, until: i64) -> impl Iterator<Item = (usize, i64)> {
        let [start, end] = [from, until].map(|at| at.clamp(self.from, self.until) - self.from);
        let width = self.period.column;
        let columns = (start / width..).take_while(move |x| x * width < end);
        columns.map(move |x| (x as usize, end.min((x + 1) * width) - start.max(x * width)))
    }

    fn fill(self, steps: &[&Step], outages: &[&Outage]) -> Vec<Column> {
        let mut columns = vec![Column::default(); self.period.columns as usize];
        for step in steps {
            for (x, seconds) in self.overlaps(step.at, step.at + i64::from(step.seconds)) {
                let (column, part) =
                    (&mut columns[x], seconds as f64 / f64::from(step.seconds.max(1)));
                column.running_seconds += part * step.running_seconds;
                column.full_seconds += part * step.full_seconds;
                column.bits =
                    [0, 1].map(|way| column.bits[way] + part * 8.0 * step.bytes[way] as f64);
                column.targets = step.target_bps;
            }
        }
        for Outage { from, until, .. } in outages {
            let until = until.map_or(self.until, |until| until.timestamp());
            self.overlaps(from.timestamp(), until).for_each(|(x, _)| columns[x].has_outage = true);
        }
        columns
    }

    fn ticks(self) -> Html {
        // Every zone is a whole number of quarters of an hour from UTC.
        let times = (self.from..self.until).step_by(self.period.column.min(900) as usize);
        each(times.filter(|&at| (0.04..0.96).contains(&self.share(at))), |at| {
            each((self.period.tick)(Local::at(at)), |format| {
                let x = percent(self.share(at));
                html! {
                    "<line x1='" (x) "' x2='" (x) "' y2='100%'/>"
                    "<text class='tick' x='" (x) "' y='100%' dy='25'>" (Local::at(at).format(format)) "</text>"
                }
            })
        })
    }
}

/// The least round number that is no less, and has a round half.
fn round_up(value: f64) -> f64 {
    let power = 10_f64.powf(value.log10().floor());
    let rounds = [1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0].map(|digit| digit * power);
    rounds.into_iter().find(|&round| round >= value).unwrap_or(10.0 * power)
}

/// The runs of columns that have something, each with the place of its first.
fn runs<T>(columns: &[T], has: impl Fn(&T) -> bool + Copy) -> impl Iterator<Item = (usize, &[T])> {
    let runs = columns.chunk_by(move |one, other| has(one) == has(other));
    let placed = runs.scan(0, |x, run| Some((std::mem::replace(x, *x + run.len()), run)));
    placed.filter(move |(_, run)| has(&run[0]))
}

/// A path through the middle of each column, broken where there is no value. An area drops to the axis at each end.
fn path(class: &str, values: &[Option<f64>], top: f64) -> Html {
    let data = each(runs(values, Option::is_some), |(start, run)| {
        let y = |value: &Option<f64>| (HEIGHT * (1.0 - value.unwrap_or(0.0) / top)).round();
        let points =
            String::from_iter((start..).zip(run).map(|(x, at)| format!("L{x}.5 {}", y(at))));
        match class.ends_with("area") {
            true => Html(format!("M{start} {HEIGHT}V{}{points}h.5V{HEIGHT}", y(&run[0]))),
            false => Html(format!("M{start} {}{points}h.5", y(&run[0]))),
        }
    });
    html! { "<path class='" (class) "' d='" (data) "'/>" }
}

pub fn plot(window: Window, link: &str, steps: &[&Step], outages: &[&Outage]) -> Html {
    let columns = window.fill(steps, outages);
    let series = |value: &dyn Fn(&Column) -> Option<f64>| {
        Vec::from_iter(columns.iter().map(|own| value(own).filter(|_| own.running_seconds > 0.0)))
    };
    let highest =
        |both: &[Vec<Option<f64>>]| both.concat().into_iter().flatten().fold(0.0, f64::max);
    let loads = [0, 1].map(|way| series(&|column| Some(column.bits[way] / column.running_seconds)));
    let most = highest(&loads);
    let targets = [0, 1]
        .map(|way| series(&|column| column.targets[way].filter(|&bps| bps <= HEADROOM * most)));
    let top = round_up(most.max(highest(&targets)).max(LEAST_TOP));
    let curves = each(
        [("area", &loads), ("line", &loads), ("line target", &targets)],
        |(kind, both)| {
            html! { (path(&format!("download {kind}"), &both[1], top)) (path(&format!("upload {kind}"), &both[0], top)) }
        },
    );
    let full = columns.iter().enumerate().filter(|(_, column)| column.full_seconds > 0.0);
    let full = each(full, |(x, column)| {
        let opacity = format!("{:.2}", 0.25 + 0.75 * column.full_seconds / column.running_seconds);
        html! { "<rect x='" (x) "' width='1' height='1' opacity='" (opacity) "'/>" }
    });
    // However many outages there are, and however short, each column has one mark or none.
    let outages = each(runs(&columns, |column| column.has_outage), |(x, run)| {
        html! { "<rect class='outage' x='" (x) "' width='" (run.len()) "' height='" (HEIGHT) "'/>" }
    });
    let rules = each([0.0, 0.5, 1.0].map(percent), |y| {
        html! { "<line x2='100%' y1='" (y) "' y2='" (y) "'/>" }
    });
    let scale = each([0.0, 0.5], |share| {
        html! { "<text y='" (percent(share)) "' dy='-4'>" (bits(top * (1.0 - share))) "</text>" }
    });
    html! {
        "<svg class='plot' role='img' aria-label='The load of " (link) " over time'>" (rules) (window.ticks())
        "<svg viewBox='0 0 " (columns.len()) " " (HEIGHT) "' preserveAspectRatio='none'>" (outages) (curves) "</svg>"
        "<g class='strip'><svg class='full' y='100%' height='5' viewBox='0 0 " (columns.len()) " 1' preserveAspectRatio='none'>"
        (full) "</svg></g>" (scale) "</svg>"
    }
}
