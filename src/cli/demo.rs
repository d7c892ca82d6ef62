//! `sapor demo`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::rate;
use crate::lab::demo::{self, FRAME, Moment, Summary};
use crate::report::Table;

#[derive(clap::Args)]
pub struct Arguments {
    /// The back end; xdp needs root
    #[arg(long, default_value = "auto", value_parser = ["auto", "packet", "xdp"])]
    io: String,
    /// Print only the summary, as JSON
    #[arg(long)]
    json: bool,
}

const INTRODUCTION: &str = "\
A client sends TCP and UDP flows to a server,
through sapor and three links, all in private
network namespaces. The load rises and falls.
Rates are in Mbit/s, measured at the server.
";

/// The rate at the right edge of the bars, a little above the highest target.
const FULL_SCALE: f64 = 42e6;

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let on_screen = super::is_screen(&io::stdout());
    let summary = demo::run(&arguments.io, |moment| {
        if arguments.json {
            return Ok(());
        }
        if moment.elapsed == FRAME {
            writeln!(out, "{INTRODUCTION}")?;
        }
        Ok(if on_screen { draw(moment, out) } else { line(moment, out) }?)
    })?;
    if arguments.json {
        super::print_json(out, &summary)?
    } else {
        print(&summary, out)?
    }
    ensure!(
        summary.is_clean(),
        "not everything arrived as it was sent; if the machine is very busy, try again"
    );
    Ok(())
}

/// One plain line a second.
fn line(moment: &Moment, out: &mut impl Write) -> io::Result<()> {
    if moment.elapsed.subsec_nanos() != 0 {
        return Ok(());
    }
    write!(out, "{:>2} s", moment.elapsed.as_secs())?;
    for (link, received) in moment.status.links.iter().zip(moment.received) {
        let full = if link.tokens == 0 { "full" } else { "" };
        write!(
            out,
            "  {} {:>4.1} of {} {full:4}",
            link.name,
            received / 1e6,
            link.target_bps / 1_000_000
        )?;
    }
    writeln!(out, " {:>4} flows", moment.status.flows)
}

/// A bar for each link, drawn over the last. It changes no mode, so a kill leaves the terminal sane.
fn draw(moment: &Moment, out: &mut impl Write) -> io::Result<()> {
    let columns =
        rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| usize::from(size.ws_col));
    let columns = if columns == 0 { 80 } else { columns };
    let width = columns.saturating_sub(41).clamp(8, 60);
    let cell = |bits: f64| ((bits / FULL_SCALE * width as f64).round() as usize).min(width - 1);
    let total: f64 = moment.received.iter().sum();
    let time = Duration::as_secs_f64(&moment.elapsed);
    let mut rows =
        vec![(0, format!("{time:>4.1} s  {:.1} Mbit/s in all; | is the target", total / 1e6))];
    for (link, received) in moment.status.links.iter().zip(moment.received) {
        let (filled, target) = (cell(received), cell(link.target_bps as f64));
        let bar: String = (0..width)
            .map(|at| {
                if at == target {
                    '|'
                } else if at < filled {
                    '█'
                } else {
                    '·'
                }
            })
            .collect();
        let (colour, tokens) = if link.tokens == 0 {
            (33, "full".to_owned())
        } else {
            (32, format!("{} free", link.tokens))
        };
        let figures = format!(
            "{:>4.1} of {}  {:>3} flows  {tokens}",
            received / 1e6,
            link.target_bps / 1_000_000,
            link.flows
        );
        rows.push((colour, format!("{:<6} {bar} {figures}", link.name)));
    }
    let mut screen =
        if moment.elapsed == FRAME { String::new() } else { format!("\x1b[{}A", rows.len()) };
    for (colour, row) in rows {
        let row: String = row.chars().take(columns - 1).collect();
        let row = if super::wants_colour(&io::stdout()) {
            format!("\x1b[{colour}m{row}\x1b[0m")
        } else {
            row
        };
        screen += &format!("\r{row}\x1b[K\n");
    }
    out.write_all(screen.as_bytes())
}

fn print(summary: &Summary, out: &mut impl Write) -> io::Result<()> {
    let mut table = Table::new(&["link", "target", "busiest 2 s", "flows", "carried"]);
    for link in &summary.links {
        let carried = format!("{:.1} MB", link.bytes as f64 / 1e6);
        table.row(&[
            &link.name,
            &rate(link.target_bps),
            &rate(link.peak_bps),
            &link.flows,
            &carried,
        ]);
    }
    writeln!(out, "\nWhat the server saw ({} back end):\n\n{table}", summary.io)?;
    let Summary { tcp_flows, udp_flows, flows_started, .. } = summary;
    writeln!(
        out,
        "flows            {} of {flows_started} ({tcp_flows} TCP, {udp_flows} UDP)",
        tcp_flows + udp_flows
    )?;
    writeln!(
        out,
        "UDP packets      {} of {}",
        summary.udp_packets_received, summary.udp_packets_sent
    )?;
    writeln!(out, "TCP bytes        {} of {}", summary.tcp_bytes_received, summary.tcp_bytes_sent)?;
    writeln!(out, "moved flows      {}", summary.moved_flows)?;
    writeln!(out, "reordered flows  {}", summary.reordered_flows)
}
