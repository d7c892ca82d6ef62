//! `sapor flows` and `sapor move`, which choose flows in the same way.

use std::io::{self, BufWriter, Write};

use anyhow::{Result, ensure};
use ipnet::IpNet;
use sapor_linux::daemon::control::Request;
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

impl Arguments {
    fn filter(&self) -> Filter {
        Filter {
            link: self.link.clone(),
            source: self.source,
            destination: self.destination,
            port: self.port,
            protocol: self.protocol,
            why: self.why.clone(),
            min_rate_bps: self.min_rate.unwrap_or(0.0).ceil() as u64,
            limit: self.limit.map(|limit| limit as usize),
        }
    }
}

pub fn list(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let listing = arguments.forwarder.client()?.flows(&Request::Flows(arguments.filter()))?;
    let (shown, all) = (listing.flows.len() as u64, count(listing.matched, "flow"));
    let summary = if shown < listing.matched { format!("{shown} of {all}") } else { all };
    show(&listing, &summary, arguments.json, out)
}

pub fn send_back(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let filter = arguments.filter();
    ensure!(
        Filter { limit: None, ..filter.clone() } != Filter::default(),
        "no flows are chosen\n hint: give --source for one device's, or --link for all of a link's; \
         `sapor flows` with the same flags shows them"
    );
    let listing = arguments.forwarder.client()?.flows(&Request::Move(filter))?;
    let mut summary =
        format!("Moved {} of {}.", listing.flows.len(), count(listing.matched, "flow"));
    if arguments.limit.is_none() && (listing.flows.len() as u64) < listing.matched {
        summary += " The others have no earlier link in use, or were not given theirs by sapor.";
    }
    show(&listing, &summary, arguments.json, out)
}

fn show(listing: &Listing, summary: &str, is_json: bool, out: &mut impl Write) -> Result<()> {
    let Listing { matched, flows } = listing;
    let mut out = BufWriter::with_capacity(1 << 16, out);
    if is_json {
        // A line for each, so that grep and a pager can cope with a million.
        write!(out, "{{\"matched\":{matched},\"flows\":[")?;
        for (number, flow) in flows.iter().enumerate() {
            let comma = if number == 0 { "" } else { "," };
            write!(out, "{comma}\n{}", serde_json::to_string(flow)?)?;
        }
        writeln!(out, "\n]}}")?;
    } else {
        print(flows, &mut out)?;
        writeln!(out, "{summary}")?;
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
