//! sapor beside its peers: Linux routing, conntrack marks, DPDK, and bare loops on its own back ends.
//!
//! A *contender* is a row of the table. Each *measure* gives every contender a *rig* of its own, and
//! they take turns for many short *rounds*, so that a noisy machine's slow spells fall on all alike.

mod bare;
mod bare_tc;
#[path = "../common.rs"]
pub mod common;
mod contender;
mod flows;
mod latency;
mod packet_rate;
mod process;
mod report;
mod rig;
mod tcp;
mod testpmd;
mod traffic;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};

use common::on_one_core;
use contender::CONTENDERS;
use report::Row;
use rig::{Line, Loop, Rig};

/// Compares sapor with Linux and DPDK. Needs root.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Arguments {
    /// The rows [default: all]
    #[arg(long, value_name = "ROW,ROW", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(CONTENDERS.iter().map(|row| row.name)))]
    only: Vec<String>,
    /// The columns [default: all]
    #[arg(long, value_delimiter = ',')]
    measure: Vec<Measure>,
    /// The rounds of each measure [default: 7 to 25, most where there are targets]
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
}

impl Measure {
    fn title(self) -> &'static str {
        match self {
            Self::Small => "64 bytes",
            Self::Large => "1500 bytes",
            Self::Tcp => "TCP",
            Self::Flows => "new flows",
            Self::Rtt => "round trips",
        }
    }

    fn rounds(self) -> u16 {
        match self {
            Self::Small | Self::Tcp => 25,
            Self::Large | Self::Flows => 9,
            Self::Rtt => 7,
        }
    }

    fn take(self, rows: &mut [Row], rounds: u16) -> Result<()> {
        let record = |row: &mut Row, rate| row.rates.entry(self).or_default().push(rate);
        let mut packet_rate = |bytes| {
            on_one_core(|| {
                self.interleave(rows, rounds, |rig: &mut Rig<Loop>, row| {
                    packet_rate::measure(rig, bytes).map(|rate| record(row, rate))
                })
            })
        };
        match self {
            Self::Small => packet_rate(64),
            Self::Large => packet_rate(1500),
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
        let title = self.title();
        let build = |&Row { contender, .. }: &Row| {
            Rig::new(contender).with_context(|| format!("cannot start {}", contender.name))
        };
        let mut rigs: Vec<Rig<W>> = rows.iter().map(build).collect::<Result<_>>()?;
        eprint!("{title}, {rounds} rounds ");
        let outcome = (0..rounds).try_for_each(|_| {
            eprint!(".");
            rigs.iter_mut().zip(&mut *rows).try_for_each(|(rig, row)| {
                rig.turn(|rig| measure(rig, row))
                    .with_context(|| format!("{} failed at {title}", row.contender.name))?;
                row.resident = row.resident.max(rig.pid().map(process::resident).transpose()?);
                Ok(())
            })
        });
        eprintln!();
        outcome
    }
}

fn main() -> Result<()> {
    let Arguments { only, measure: measures, rounds, bare, .. } = Arguments::parse();
    if let Some(io) = bare {
        return bare::forward(io);
    }
    let mut rows: Vec<Row> = CONTENDERS
        .iter()
        .filter(|contender| only.is_empty() || only.iter().any(|name| name == contender.name))
        .map(Row::new)
        .collect();
    for measure in Measure::value_variants() {
        if measures.is_empty() || measures.contains(measure) {
            measure.take(&mut rows, rounds.unwrap_or(measure.rounds()))?;
        }
    }
    report::print(&rows);
    Ok(())
}
