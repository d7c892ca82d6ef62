//! sapor beside its peers: Linux routing, conntrack marks, DPDK, and bare loops on its own back ends.
//!
//! It adds contenders and measures to those of `sapor_lab::bench`.

mod bare;
mod bare_bpf;
mod campus;
#[path = "../common.rs"]
pub mod common;
mod contenders;
mod flows;
mod latency;
mod line;
mod process;
mod report;
mod tcp;
mod testpmd;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};
use sapor_lab::bench::job::{self, Job};
use sapor_lab::bench::rig::{self, Rig};
use sapor_lab::bench::{Contender, Loop, Quirk, conntrack_room, cores, rate};
use sapor_plan::progress::Progress;

use line::{Fork, Line};
use report::Row;

/// Compares sapor with Linux and DPDK. Needs root.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Arguments {
    /// The rows [default: all but those with rules, a firewall or a flowtable]
    #[arg(long, value_name = "ROW,ROW", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(contenders::all().into_iter().map(|row| &*row.name.leak())))]
    only: Vec<String>,
    /// The columns [default: all]
    #[arg(long, value_delimiter = ',')]
    measure: Vec<Measure>,
    /// The rounds of each measure [default: 3 to 25, most where there are targets]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Be the process of a bare loop.
    #[arg(long, hide = true)]
    bare: Option<bare::Io>,
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Measure {
    /// Packets a second, of 64 bytes
    #[value(name = "64")]
    Small,
    /// Packets a second, of 1500 bytes
    #[value(name = "1500")]
    Large,
    /// One bulk TCP stream
    Tcp,
    /// New flows a second
    Flows,
    /// Round-trip time and CPU, idle and loaded
    Rtt,
    /// Packets a second, scattered among a thousand flows
    #[value(name = "1k")]
    Thousand,
    /// The same among 80,000, as in the paper
    #[value(name = "80k")]
    Paper,
    /// The same, with a third of them on a second link
    #[value(name = "80k-split")]
    Split,
    /// The same among a million
    #[value(name = "1m")]
    Million,
    /// The same among six million
    #[value(name = "6m")]
    SixMillion,
    /// The highest load of the campus workload without loss, while it overflows
    Campus,
}

impl Measure {
    fn title(self) -> &'static str {
        match self {
            Self::Small => "64 bytes",
            Self::Large => "1500 bytes",
            Self::Tcp => "TCP",
            Self::Flows => "new flows",
            Self::Rtt => "round trips",
            Self::Thousand => "1,000 flows",
            Self::Paper => "80,000 flows",
            Self::Split => "a third overflowed",
            Self::Million => "a million flows",
            Self::SixMillion => "six million flows",
            Self::Campus => "campus",
        }
    }

    fn rounds(self) -> u16 {
        match self {
            Self::Small | Self::Tcp => 25,
            Self::Large | Self::Flows => 9,
            Self::Rtt => 7,
            Self::Thousand | Self::Paper | Self::Split | Self::Million | Self::SixMillion => 15,
            Self::Campus => 3,
        }
    }

    fn job(self) -> Job {
        match self {
            Self::Thousand => Job::Among(job::Flows::new(1000)),
            Self::Paper => Job::Among(job::Flows::new(80_000)),
            Self::Split => {
                Job::Among(job::Flows { overflow: 1.0 / 3.0, ..job::Flows::new(80_000) })
            }
            Self::Million => Job::Among(job::Flows::new(1_000_000)),
            Self::SixMillion => Job::Among(job::Flows::new(6_000_000)),
            Self::Campus => Job::Overflow,
            _ => Job::Forward,
        }
    }

    fn suits(self, contender: &Contender) -> bool {
        match self.job() {
            Job::Forward => !contender.has(Quirk::TakesLongLoop),
            Job::Overflow => {
                contender.has(Quirk::KeepsFlows) && contender.name != contenders::FLOWTABLE
            }
            Job::Among(flows) if contender.has(Quirk::UsesConntrack) => {
                flows.count <= conntrack_room()
            }
            Job::Among(_) => !contender.has(Quirk::KeepsTtl),
        }
    }

    fn take(self, rows: &mut [Row], rounds: u16) -> Result<()> {
        let record = |row: &mut Row, rate| row.rates.entry(self).or_default().push(rate);
        let packet_rate = |rows: &mut [Row], bytes| {
            cores::on_last(1, || {
                self.interleave(rows, rounds, |rig: &mut Rig<Loop>, row| {
                    let rate = match rig.contender.has(Quirk::KeepsTtl) {
                        true => testpmd::measure(rig, bytes),
                        false => rate::measure(rig, &[bytes]),
                    };
                    rate.map(|rate| record(row, rate))
                })
            })
        };
        match self {
            Self::Large => packet_rate(rows, 1500),
            Self::Small
            | Self::Thousand
            | Self::Paper
            | Self::Split
            | Self::Million
            | Self::SixMillion => packet_rate(rows, 64),
            Self::Campus => self.interleave(rows, rounds, |rig: &mut Rig<Fork>, row| {
                campus::measure(rig).map(|rate| record(row, rate))
            }),
            Self::Tcp => self.interleave(rows, rounds, |rig: &mut Rig<Line>, row| {
                tcp::measure(rig).map(|rate| record(row, rate))
            }),
            Self::Flows => self.interleave(rows, rounds, |rig: &mut Rig<Line>, row| {
                flows::measure(rig).map(|rate| record(row, rate))
            }),
            Self::Rtt => self.interleave(rows, rounds, |rig: &mut Rig<Line>, row| {
                latency::measure(rig, &mut row.idle, &mut row.loaded)
            }),
        }
    }

    /// Builds a rig for each row, and gives them turns.
    fn interleave<W: rig::Wiring>(
        self,
        rows: &mut [Row],
        rounds: u16,
        measure: impl Fn(&mut Rig<W>, &mut Row) -> Result<()>,
    ) -> Result<()> {
        let mut rows: Vec<_> = rows.iter_mut().filter(|row| self.suits(&row.contender)).collect();
        let contenders: Vec<_> = rows.iter().map(|row| row.contender.clone()).collect();
        let progress = Progress::start(self.title(), Some(rows.len() as u64 * u64::from(rounds)));
        let outcome = rig::interleave(&contenders, self.job(), rounds, |at, rig| {
            measure(rig, rows[at])?;
            let most = rows[at].resident.entry(self).or_default();
            *most = rig.resident()?.max(*most);
            progress.advance(1);
            Ok(())
        });
        outcome.with_context(|| format!("cannot measure {}", self.title()))
    }
}

fn main() -> Result<()> {
    let Arguments { only, measure: measures, rounds, bare, .. } = Arguments::parse();
    if let Some(io) = bare {
        return bare::forward(io);
    }
    let is_chosen = |contender: &Contender| match &only[..] {
        [] => !contenders::EXTRA.contains(&&*contender.name),
        names => names.contains(&contender.name),
    };
    let mut rows: Vec<Row> =
        contenders::all().into_iter().filter(is_chosen).map(Row::new).collect();
    let outcome = Measure::value_variants()
        .iter()
        .filter(|measure| measures.is_empty() || measures.contains(measure))
        .try_for_each(|measure| measure.take(&mut rows, rounds.unwrap_or(measure.rounds())));
    // What was measured before a failure still holds.
    report::print(&rows);
    outcome
}
