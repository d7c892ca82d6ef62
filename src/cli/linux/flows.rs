//! `sapor flows`.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use ipnet::IpNet;
use sapor_linux::daemon::report::{Filter, FlowReport, Listing, REASONS};
use sapor_plan::report::{aligned, or_dash};

use super::running::Running;
use super::{age, count, rate, values, words};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// Only the flows on this link
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
    /// Only those from this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = values::prefix)]
    source: Option<IpNet>,
    /// Only those to this address or prefix
    #[arg(long, value_name = "PREFIX", value_parser = values::prefix)]
    destination: Option<IpNet>,
    /// Only those with this port at either end
    #[arg(long)]
    port: Option<u16>,
    /// Only those of this protocol: tcp, udp, icmp and so on, or a number
    #[arg(long, value_parser = super::protocol)]
    protocol: Option<u8>,
    /// Only those that are on their link for this reason
    #[arg(long, value_parser = REASONS)]
    why: Option<String>,
    /// Only those at least this fast, both ways together
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    min_rate: Option<f64>,
    /// Only so many, the heaviest
    #[arg(short = 'n', long, value_name = "N", value_parser = clap::value_parser!(u32).range(0..=100_000))]
    limit: Option<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Listing { matched, flows } = arguments.forwarder.client()?.flows(Filter {
        link: arguments.link.clone(),
        source: arguments.source,
        destination: arguments.destination,
        port: arguments.port,
        protocol: arguments.protocol,
        why: arguments.why.clone(),
        min_rate_bps: arguments.min_rate.unwrap_or(0.0).ceil() as u64,
        limit: arguments.limit.map(|limit| limit as usize),
    })?;
    let mut out = BufWriter::with_capacity(1 << 16, out);
    if arguments.json {
        // A line for each, so that grep and a pager can cope with a million.
        write!(out, "{{\"matched\":{matched},\"flows\":[")?;
        for (number, flow) in flows.iter().enumerate() {
            let comma = if number == 0 { "" } else { "," };
            write!(out, "{comma}\n{}", serde_json::to_string(flow)?)?;
        }
        writeln!(out, "\n]}}")?;
    } else {
        print(&flows, &mut out)?;
        match flows.len() as u64 {
            shown if shown < matched => writeln!(out, "{shown} of {}", count(matched, "flow")),
            _ => writeln!(out, "{}", count(matched, "flow")),
        }?;
    }
    Ok(out.flush()?)
}

fn print(flows: &[FlowReport], out: &mut impl Write) -> io::Result<()> {
    let row = |flow: &FlowReport| {
        let [protocol, source, destination] = words::ends(flow);
        let upload = rate(flow.rate_bps).to_string();
        let download = or_dash(flow.download_rate_bps.map(rate));
        let (age, why) = (age(flow.age_seconds), words::why(flow));
        [protocol, source, destination, flow.link.clone(), upload, download, age, why]
    };
    let heading = ["proto", "source", "destination", "link", "upload", "download", "age", "why"];
    let heading = flows.first().map(|_| heading.map(str::to_owned));
    let rows = heading.into_iter().chain(flows.iter().map(row));
    aligned(rows, 4..7).try_for_each(|line| writeln!(out, "{line}"))
}
