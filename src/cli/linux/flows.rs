//! `sapor flows`.

use std::cmp::Reverse;
use std::io::{BufWriter, Write};
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use ipnet::IpNet;
use sapor_core::wire::protocol;
use sapor_linux::daemon::control::Listing;
use sapor_linux::daemon::report::{Filter, FlowReport, REASONS};
use sapor_plan::report::{Columns, or_dash};

use super::age;
use super::running::Running;
use super::{count, rate, values};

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
    #[arg(long, value_parser = values::protocol)]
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
    let Listing { matched, mut flows } = arguments.forwarder.client()?.flows(Filter {
        link: arguments.link.clone(),
        source: arguments.source,
        destination: arguments.destination,
        port: arguments.port,
        protocol: arguments.protocol,
        why: arguments.why.clone(),
        min_rate_bps: arguments.min_rate.unwrap_or(0.0).ceil() as u64,
        limit: arguments.limit.map(|limit| limit as usize),
    })?;
    sort(&mut flows);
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

/// The heaviest first.
pub(super) fn sort(flows: &mut [FlowReport]) {
    flows.sort_unstable_by_key(|flow| {
        (Reverse(flow.weight()), flow.source, flow.source_port, flow.destination)
    });
}

fn print(flows: &[FlowReport], out: &mut impl Write) -> Result<()> {
    let has_downloads = flows.iter().any(|flow| flow.download_rate_bps.is_some());
    let row = |flow: &FlowReport| {
        let [protocol, source, destination] = ends(flow);
        let upload = rate(flow.rate_bps).to_string();
        let download = or_dash(flow.download_rate_bps.map(rate));
        let age = age(flow.age_seconds);
        [protocol, source, destination, flow.link.clone(), upload, download, age, why(flow)]
    };
    let heading = ["proto", "source", "destination", "link", "rate", "download", "age", "why"]
        .map(str::to_owned);
    let rows = || {
        let all = std::iter::once(heading.clone())
            .filter(|_| !flows.is_empty())
            .chain(flows.iter().map(row));
        all.map(|cells| {
            let mut cells = cells.to_vec();
            cells.drain(5..5 + usize::from(!has_downloads));
            cells
        })
    };
    // The rows are made twice, as keeping a million of them would take half a gigabyte.
    let columns = Columns::fitting(rows()).right_aligned(4..6 + usize::from(has_downloads));
    Ok(rows().try_for_each(|cells| writeln!(out, "{}", columns.set(&cells)))?)
}

/// A flow's protocol, source and destination, with `*` for what its route's `key` ignores.
pub(super) fn ends(flow: &FlowReport) -> [String; 3] {
    let end = |address: Option<IpAddr>, port: Option<u16>| match (address, port) {
        (Some(address), Some(port)) => SocketAddr::new(address, port).to_string(),
        (Some(address), None) => address.to_string(),
        (None, _) => "*".to_owned(),
    };
    [
        flow.protocol.map_or("*".to_owned(), protocol::name),
        end(Some(flow.source), flow.source_port),
        end(flow.destination, flow.destination_port),
    ]
}

pub(super) fn why(flow: &FlowReport) -> String {
    let rule = flow.rule.map(|rule| format!("rule {rule}, ")).unwrap_or_default();
    let reason = rule + &reason(&flow.why, flow.because_of.as_deref());
    if flow.active { reason } else { format!("{reason}, silent for {}", age(flow.silent_seconds)) }
}

/// A `why` in words, with the link that it names.
pub(super) fn reason(why: &str, other: Option<&str>) -> String {
    let other = other.unwrap_or_default();
    match why {
        "default" => "default link".to_owned(),
        "overflow" => format!("overflow: {other} had no token"),
        "full" => "full: no link had a token".to_owned(),
        "failover" => format!("failover: {other} was down"),
        "drain" => format!("drain: {other} was draining"),
        "quota" => format!("quota: {other} had spent its quota"),
        "failback" => format!("failback from {other}"),
        "slow" => format!("slow: {other} was full by its latency"),
        "pace" => format!("pace: {other} was ahead of its month"),
        "standby" => format!("standby: {other} was down"),
        why => why.to_owned(),
    }
}
