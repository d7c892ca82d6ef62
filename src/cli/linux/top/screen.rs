//! What `sapor top` shows, laid out for any size of terminal.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use anyhow::Result;
use sapor_linux::daemon::Status;
use sapor_linux::daemon::report::{FlowReport, LinkReport};
use sapor_plan::report::Columns;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::cli::linux::{count, flows, rate, status};

/// The samples that are kept: more than any terminal has columns.
const HISTORY: usize = 500;
/// Bars and history end at this many times the target.
const SCALE: f64 = 1.25;
const STEPS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// From this width, a link's figures stand beside its bar and not above it.
const WIDE: usize = 78;
const FIGURES: usize = 42;
/// The lines that the heaviest flows keep, if the links can do without their history.
const FLOW_LINES: usize = 5;

#[derive(Clone, Copy)]
pub enum Tone {
    Plain,
    Strong,
    Faint,
    Good,
    Full,
    Bad,
}

pub type Line = Vec<(Tone, String)>;

pub struct Sample {
    pub at: Instant,
    pub status: Status,
    /// The heaviest first.
    pub flows: Vec<FlowReport>,
}

pub struct Screen {
    latest: Sample,
    /// Packets a second that were sent and dropped, since the sample before.
    packets: Option<[f64; 2]>,
    /// Each link's load as a share of its target, in its fuller direction. The latest is last.
    history: HashMap<String, VecDeque<f64>>,
    trouble: Option<String>,
}

/// A link's loads with their targets: what it sends and, if it has a budget for that, what it receives.
fn directions(link: &LinkReport) -> impl Iterator<Item = (u64, u64)> {
    let download = link.download_target_bps.map(|target| (link.download_load_bps, target));
    std::iter::once((link.load_bps, link.target_bps)).chain(download)
}

fn share((load, target): (u64, u64)) -> f64 {
    load as f64 / target.max(1) as f64
}

impl Screen {
    pub fn new(latest: Sample) -> Self {
        let mut screen = Self { latest, packets: None, history: HashMap::new(), trouble: None };
        screen.record();
        screen
    }

    pub fn update(&mut self, sample: Result<Sample>) {
        let error = sample.as_ref().err().map(ToString::to_string);
        self.trouble = error.and_then(|error| error.lines().next().map(str::to_owned));
        let Ok(sample) = sample else { return };
        let counts =
            |sample: &Sample| [sample.status.sent_packets, sample.status.drops.values().sum()];
        let seconds = (sample.at - self.latest.at).as_secs_f64();
        let before = counts(&self.latest);
        let now = counts(&sample);
        self.packets =
            Some([0, 1].map(|kind| now[kind].saturating_sub(before[kind]) as f64 / seconds));
        self.latest = sample;
        self.record();
    }

    fn record(&mut self) {
        let links = &self.latest.status.links;
        self.history.retain(|name, _| links.iter().any(|link| link.name == *name));
        for link in links {
            let history = self.history.entry(link.name.clone()).or_default();
            history.push_back(directions(link).map(share).fold(0.0, f64::max));
            history.drain(..history.len().saturating_sub(HISTORY));
        }
    }

    pub fn lines(&self, width: usize, height: usize) -> Vec<Line> {
        let links = &self.latest.status.links;
        let blocks = |in_full: bool| -> Vec<Vec<Line>> {
            links.iter().map(|link| self.link(link, width, in_full)).collect()
        };
        let length = |blocks: &[Vec<Line>]| 2 + blocks.iter().map(Vec::len).sum::<usize>();
        let mut blocks = Some(blocks(true))
            .filter(|full| length(full) + FLOW_LINES <= height)
            .unwrap_or_else(|| blocks(false));
        if length(&blocks) > height {
            while length(&blocks) >= height && blocks.pop().is_some() {}
            let more = count(links.len() - blocks.len(), "more link");
            blocks.push(vec![vec![(Tone::Faint, format!("and {more}"))]]);
        }
        let trouble = self.trouble.iter().map(|trouble| (Tone::Bad, trouble.clone())).collect();
        let mut lines: Vec<Line> = vec![self.heading(width), trouble];
        lines.extend(blocks.into_iter().flatten());
        if lines.last().is_some_and(|last| !last.is_empty()) {
            lines.push(Line::new());
        }
        lines.extend(self.flows(width, height.saturating_sub(lines.len() + 1)));
        lines.into_iter().take(height).map(|line| clip(line, width)).collect()
    }

    /// As many of its parts as fit.
    fn heading(&self, width: usize) -> Line {
        let status = &self.latest.status;
        let [sent, dropped] = self.packets.map_or([None; 2], |rates| rates.map(Some));
        let dropped = dropped.filter(|&rate| rate > 0.0);
        let uptime = crate::cli::age(status.uptime_seconds as f64);
        let parts = [
            Some((Tone::Strong, "sapor".to_owned())),
            Some((Tone::Plain, count(status.flows, "flow"))),
            dropped.map(|rate| (Tone::Bad, format!("{} dropped/s", rate.ceil()))),
            sent.map(|rate| (Tone::Plain, format!("{rate:.0} packets/s"))),
            Some((Tone::Plain, format!("{uptime} on {}", status.io))),
            Some((Tone::Faint, "│ is the target".to_owned())),
            Some((Tone::Faint, "q quits".to_owned())),
        ];
        let mut used = 0;
        let spaced = parts.into_iter().flatten().map(|(tone, text)| (tone, text + "  "));
        spaced
            .take_while(|(_, text)| {
                used += text.width();
                used <= width.max(5) + 2
            })
            .collect()
    }

    fn link(&self, link: &LinkReport, width: usize, in_full: bool) -> Vec<Line> {
        let names = self.latest.status.links.iter().map(|link| link.name.width());
        let margin = names.max().unwrap_or(0).clamp(3, (width / 5).max(3)) + 1;
        let beside = if width >= WIDE { FIGURES + 2 } else { 0 };
        let span = width.saturating_sub(margin + beside).max(1);
        let tone = match &*link.state {
            "down" | "failing" => Tone::Bad,
            "up" if link.tokens > 0 => Tone::Good,
            _ => Tone::Full,
        };
        let label = |text: &str| {
            let text = clip(vec![(Tone::Strong, text.to_owned())], margin - 1).remove(0).1;
            (Tone::Strong, format!("{text}{}", " ".repeat(margin - text.width())))
        };
        let free = match &*link.state {
            "up" if link.tokens == 0 => "full".to_owned(),
            "up" => format!("{} free", link.tokens),
            state => state.to_owned(),
        };
        let mut lines = Vec::new();
        for (way, (load, target)) in directions(link).enumerate() {
            let name = label(if way == 0 { &link.name } else { "  ↓" });
            let share = share((load, target));
            let mut figures =
                vec![(Tone::Plain, format!("{:>3.0}% of {:<11}", 100.0 * share, rate(target)))];
            if way == 0 {
                figures.push((Tone::Plain, format!(" {:>10}  ", count(link.flows, "flow"))));
                figures.push((tone, free.clone()));
            }
            let bar = bar(share, span, tone);
            if beside > 0 {
                lines.push(
                    [vec![name], bar, vec![(Tone::Plain, "  ".to_owned())], figures].concat(),
                );
            } else {
                let squeezed =
                    figures.iter().map(|(tone, text)| (*tone, format!("{} ", text.trim())));
                lines.push([name].into_iter().chain(squeezed).collect());
                lines.extend(in_full.then(|| [label("")].into_iter().chain(bar).collect()));
            }
        }
        if in_full {
            let history = self.past(link, span);
            let notes = status::notes(link).join(", ");
            if beside > 0 {
                lines.push(vec![label(""), history, (Tone::Faint, format!("  {notes}"))]);
            } else {
                lines.push(vec![label(""), history]);
                lines.extend((!notes.is_empty()).then(|| vec![label(""), (Tone::Faint, notes)]));
            }
            lines.push(Line::new());
        }
        lines
    }

    /// The latest samples, with the newest at the right.
    fn past(&self, link: &LinkReport, span: usize) -> (Tone, String) {
        let shares = self.history.get(&link.name).into_iter().flatten().rev().take(span);
        let steps: Vec<char> =
            shares.map(|share| STEPS[((share / SCALE * 8.0).ceil() as usize).min(8)]).collect();
        (Tone::Plain, format!("{:>span$}", steps.into_iter().rev().collect::<String>()))
    }

    /// The heaviest flows under a heading, without the columns that do not fit.
    fn flows(&self, width: usize, most: usize) -> Vec<Line> {
        let row = |flow: &FlowReport| {
            let [protocol, source, destination] = flows::ends(flow);
            let rate = rate(flow.weight()).to_string();
            let age = crate::cli::age(flow.age_seconds);
            let why = flows::why(flow);
            [rate, flow.link.clone(), protocol, source, destination, age, why, flow.why.clone()]
        };
        let heading = ["rate", "link", "proto", "source", "destination", "age", "why", "why"]
            .map(str::to_owned);
        let all: Vec<[String; 8]> =
            [heading].into_iter().chain(self.latest.flows.iter().take(most).map(row)).collect();
        let layouts: [&[usize]; 5] = [
            &[0, 1, 2, 3, 4, 5, 6],
            &[0, 1, 2, 3, 4, 5, 7],
            &[0, 1, 3, 4, 7],
            &[0, 1, 3, 7],
            &[0, 1, 3],
        ];
        let set = |kept: &[usize]| {
            let rows: Vec<Vec<&String>> =
                all.iter().map(|cells| kept.iter().map(|&at| &cells[at]).collect()).collect();
            let columns = Columns::fitting(&rows).right_aligned(0..1);
            rows.iter().map(|cells| columns.set(cells)).collect::<Vec<String>>()
        };
        let fitting =
            layouts.into_iter().map(set).find(|rows| rows.iter().all(|row| row.width() <= width));
        let rows = fitting.unwrap_or_else(|| set(&[0, 1, 3]));
        let rows = rows.into_iter().enumerate().filter(|_| all.len() > 1);
        rows.map(|(number, row)| vec![(if number == 0 { Tone::Strong } else { Tone::Plain }, row)])
            .collect()
    }
}

fn bar(share: f64, span: usize, tone: Tone) -> Line {
    let cell = |share: f64| ((share / SCALE * span as f64).round() as usize).min(span);
    let filled = cell(share);
    let target = cell(1.0).min(span - 1);
    let stretch = |from: usize, to: usize| {
        let end = filled.clamp(from, to);
        [(tone, "█".repeat(end - from)), (Tone::Faint, "·".repeat(to - end))]
    };
    let mark = [(Tone::Strong, "│".to_owned())];
    [&stretch(0, target)[..], &mark, &stretch(target + 1, span)].concat()
}

fn clip(mut line: Line, width: usize) -> Line {
    let mut used = 0;
    for (_, text) in &mut line {
        text.retain(|character| {
            used += character.width().unwrap_or(0);
            used <= width
        });
    }
    line
}
