//! What `sapor top` shows, laid out for any size of terminal.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use anyhow::Result;
use ratatui::prelude::*;
use ratatui::widgets::{LineGauge, RenderDirection, Sparkline};
use sapor_linux::daemon::Status;
use sapor_linux::daemon::report::{FlowReport, LinkReport};
use sapor_plan::report::aligned;

use crate::cli::linux::{age, count, rate, words};

/// The samples that are kept: more than any terminal has columns.
const HISTORY: usize = 500;
/// Bars and history end at this many times the target.
const SCALE: f64 = 1.25;
/// The heights that a character of the history can have.
const STEPS: u64 = 8;
/// The lines that the heaviest flows keep, if the links can do without their history.
const FLOW_LINES: usize = 5;

pub struct Sample {
    pub at: Instant,
    pub status: Status,
    /// The heaviest first.
    pub flows: Vec<FlowReport>,
}

pub struct Screen {
    latest: Sample,
    before: Option<Sample>,
    /// Each link's load in its fuller direction, in steps. The latest is first.
    history: HashMap<String, VecDeque<u64>>,
    trouble: String,
}

/// A line of the screen.
enum Row<'a> {
    Text(Line<'a>),
    Bar(Load, Color),
    History(&'a VecDeque<u64>),
}

/// What a link sends or receives, and its target for that.
struct Load {
    direction: &'static str,
    bits: u64,
    target: u64,
}

impl Load {
    /// What it sends and, if it has a target for that, what it receives.
    fn of(link: &LinkReport) -> impl Iterator<Item = Self> {
        let up = Self { direction: "upload", bits: link.load_bps, target: link.target_bps };
        let down = |target| Self { direction: "download", bits: link.download_load_bps, target };
        std::iter::once(up).chain(link.download_target_bps.map(down))
    }

    /// How much of its bar it fills.
    fn ratio(&self) -> f64 {
        (self.bits as f64 / self.target.max(1) as f64 / SCALE).min(1.0)
    }
}

impl Screen {
    pub fn new(latest: Sample) -> Self {
        let mut screen =
            Self { latest, before: None, history: HashMap::new(), trouble: String::new() };
        screen.record();
        screen
    }

    pub fn update(&mut self, sample: Result<Sample>) {
        self.trouble = sample.as_ref().err().map(ToString::to_string).unwrap_or_default();
        if let Ok(sample) = sample {
            self.before = Some(std::mem::replace(&mut self.latest, sample));
            self.record();
        }
    }

    fn record(&mut self) {
        let links = &self.latest.status.links;
        self.history.retain(|name, _| links.iter().any(|link| link.name == *name));
        for link in links {
            let steps = Load::of(link).map(|load| (load.ratio() * STEPS as f64).ceil() as u64);
            let history = self.history.entry(link.name.clone()).or_default();
            history.push_front(steps.max().unwrap_or(0));
            history.truncate(HISTORY);
        }
    }

    pub fn draw(&self, buffer: &mut Buffer) {
        let area = buffer.area;
        let rows = self.rows(area.width.into(), area.height.into());
        rows.into_iter().zip(area.rows()).for_each(|(row, area)| row.render(area, buffer));
    }

    /// One frame, for where there is no terminal.
    pub fn text(&self, width: u16, height: u16) -> String {
        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        self.draw(&mut buffer);
        let mut text = String::new();
        for row in buffer.content.chunks(width.into()) {
            let mut line = Line::default();
            for (column, cell) in row.iter().enumerate() {
                // A wide character covers the next cell too.
                line.extend((line.width() <= column).then(|| cell.symbol().into()));
            }
            text = text + line.to_string().trim_end() + "\n";
        }
        text.trim_end().to_owned()
    }

    fn rows(&self, width: usize, height: usize) -> Vec<Row<'_>> {
        let links = &self.latest.status.links;
        let mut blocks: Vec<Vec<Row>> = links.iter().map(|link| self.link(link, width)).collect();
        let length = |blocks: &[Vec<Row>]| 2 + blocks.iter().map(Vec::len).sum::<usize>();
        if length(&blocks) + FLOW_LINES > height {
            blocks.iter_mut().for_each(|rows| rows.retain(|row| !matches!(row, Row::History(_))));
        }
        if length(&blocks) > height {
            while length(&blocks) >= height && blocks.pop().is_some() {}
            let more = count(links.len() - blocks.len(), "more link");
            blocks.push(vec![Row::Text(format!("and {more}").dim().into())]);
        }
        let trouble = self.trouble.lines().next().unwrap_or_default().red();
        let mut rows = vec![Row::Text(self.heading(width)), Row::Text(trouble.into())];
        rows.extend(blocks.into_iter().flatten().chain([Row::Text(Line::default())]));
        let flows = self.flows(width, height.saturating_sub(rows.len() + 1));
        rows.into_iter().chain(flows.map(Row::Text)).collect()
    }

    /// As many of its parts as fit.
    fn heading(&self, width: usize) -> Line<'_> {
        let Sample { at, status, .. } = &self.latest;
        let per_second = |total: fn(&Status) -> u64| {
            let before = self.before.as_ref()?;
            let more = total(status).saturating_sub(total(&before.status));
            Some((more as f64 / (*at - before.at).as_secs_f64()).ceil())
        };
        let dropped = per_second(|status| status.drops.values().sum()).filter(|&rate| rate > 0.0);
        let parts = [
            Some(count(status.flows, "flow").into()),
            dropped.map(|rate| format!("{rate} dropped/s").red()),
            per_second(|status| status.sent_packets).map(|rate| format!("{rate} packets/s").into()),
            Some(format!("{} on {}", age(status.uptime_seconds as f64), status.io).into()),
            Some("│ is the target".dim()),
            Some("q quits".dim()),
        ];
        wrapped("sapor", parts.into_iter().flatten().collect(), width).swap_remove(0)
    }

    fn link<'a>(&'a self, link: &'a LinkReport, width: usize) -> Vec<Row<'a>> {
        let colour = match &*link.state {
            "down" | "failing" => Color::Red,
            "up" if link.tokens > 0 => Color::Green,
            _ => Color::Yellow,
        };
        let summary = words::summary(link).into_iter().map(|part| part.fg(colour)).collect();
        let text = wrapped(&link.name, summary, width).into_iter().map(Row::Text);
        let bars = Load::of(link).map(|load| Row::Bar(load, colour));
        text.chain(bars).chain([Row::History(&self.history[&link.name])]).collect()
    }

    /// The heaviest flows under a heading, without the columns that do not fit.
    fn flows(&self, width: usize, most: usize) -> impl Iterator<Item = Line<'_>> {
        let row = |flow: &FlowReport| {
            let [protocol, source, destination] = words::ends(flow);
            let rate = rate(flow.weight()).to_string();
            let (age, why) = (age(flow.age_seconds), words::why(flow));
            [rate, flow.link.clone(), protocol, source, destination, age, why, flow.why.clone()]
        };
        let heading = ["rate", "link", "proto", "source", "destination", "age", "why", "why"];
        let heading = self.latest.flows.first().map(|_| heading.map(str::to_owned));
        let all = heading.into_iter().chain(self.latest.flows.iter().take(most).map(row));
        let set = |kept: &[usize]| -> Vec<Line> {
            let rows =
                all.clone().map(|row| Vec::from_iter(kept.iter().map(|&at| row[at].clone())));
            aligned(rows, 0..1).map(Line::from).collect()
        };
        let layouts: [&[usize]; 4] =
            [&[0, 1, 2, 3, 4, 5, 6], &[0, 1, 2, 3, 4, 5, 7], &[0, 1, 3, 4, 7], &[0, 1, 3, 7]];
        let fits = |lines: &Vec<Line>| lines.iter().all(|line| line.width() <= width);
        let lines = layouts.into_iter().map(set).find(fits).unwrap_or_else(|| set(&[0, 1, 3]));
        lines.into_iter().enumerate().map(|(at, line)| if at == 0 { line.bold() } else { line })
    }
}

/// A title and its parts, on as many lines as it takes to keep each part whole.
fn wrapped<'a>(title: &'a str, parts: Vec<Span<'a>>, width: usize) -> Vec<Line<'a>> {
    let mut lines = Vec::new();
    let mut line = Line::from(title.bold());
    for part in parts {
        if line.width() + 2 + part.width() > width {
            lines.push(std::mem::take(&mut line));
        }
        line.extend(["  ".into(), part]);
    }
    lines.push(line);
    lines
}

impl Widget for Row<'_> {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let columns = [Constraint::Length(10), Constraint::Fill(1), Constraint::Length(20)];
        let [label, chart, figures] = area.layout(&Layout::horizontal(columns));
        match self {
            Self::Text(line) => line.render(area, buffer),
            Self::Bar(load, colour) => {
                Line::from(load.direction).right_aligned().render(label, buffer);
                let gauge = LineGauge::default().label("").ratio(load.ratio());
                let gauge = gauge.filled_symbol("█").filled_style(colour).unfilled_symbol("·");
                gauge.render(chart, buffer);
                let target = chart.columns().nth((f64::from(chart.width) / SCALE).ceil() as usize);
                "│".reset().render(target.unwrap_or_default(), buffer);
                let share = words::load(load.bits, load.target);
                Line::from(share).right_aligned().render(figures, buffer);
            }
            Self::History(steps) => {
                let history = Sparkline::default().data(steps).max(STEPS);
                history.direction(RenderDirection::RightToLeft).render(chart, buffer);
            }
        }
    }
}
