//! `sapor explain`.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use sapor_core::config::{Domain, Mark, route_title};
use sapor_core::wire::{Mac, dscp, mac};
use sapor_linux::daemon::control::Request;
use sapor_linux::daemon::report::{Explanation, Question};

use super::running::Running;
use super::words;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the flow comes from
    #[arg(value_name = "SOURCE[:PORT]", value_parser = end)]
    source: SocketAddr,
    /// Where it goes
    #[arg(value_name = "DESTINATION[:PORT]", value_parser = end)]
    destination: SocketAddr,
    #[command(flatten)]
    forwarder: Running,
    /// Its protocol: tcp, udp, icmp and so on, or a number
    #[arg(long, default_value = "tcp", value_parser = super::protocol)]
    protocol: u8,
    /// The interface that it comes by [default: the one with the source's subnet, or the first that is listed]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Its DSCP, as a number or a name like ef
    #[arg(long, default_value = "0", value_parser = |text: &str| dscp::named(text).context(dscp::HINT))]
    dscp: u8,
    /// The Ethernet address of its device [default: that of the neighbour with the source's address]
    #[arg(long, value_name = "ADDRESS", value_parser = |text: &str| mac::named(text).context(mac::HINT))]
    mac: Option<Mac>,
    /// The mark that the firewall gives it
    #[arg(long, value_parser = |text: &str| Mark::named(text).context(Mark::HINT))]
    mark: Option<Mark>,
    /// A name that its destination is looked up by, besides those that have been learned
    #[arg(long, value_name = "NAME", value_parser = Domain::named)]
    domain: Option<Domain>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn end(text: &str) -> Result<SocketAddr> {
    let alone =
        text.trim_matches(['[', ']']).parse().map(|address: IpAddr| SocketAddr::new(address, 0));
    let hint = "give an address, perhaps with a port: 198.19.0.1, 198.19.0.1:443 or [fd00::1]:443; for a name, add --domain NAME to any address beyond the links";
    alone.or_else(|_| text.parse()).ok().context(hint)
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { source, destination, protocol, dscp, mac, .. } = *arguments;
    let interface = arguments.interface.clone();
    let mark = arguments.mark.map_or(0, |mark| mark.value);
    let domain = arguments.domain.clone().map(|domain| domain.name);
    let question = Question { protocol, source, destination, interface, dscp, mac, mark, domain };
    let answer: Explanation = arguments.forwarder.client()?.ask(&Request::Explain(question))?;
    if arguments.json {
        return super::print_json(out, &answer);
    }
    let Explanation { interface, mac, domains, rule, name, route, link, why, because_of, links } =
        answer;
    interface.iter().try_for_each(|name| writeln!(out, "from     {name}"))?;
    mac.iter().try_for_each(|mac| writeln!(out, "device   {mac}"))?;
    domains.iter().try_for_each(|name| writeln!(out, "domain   {name}"))?;
    if let Some(route) = route {
        let rule = route_title(rule, name.as_deref()).map(|title| title + ": ").unwrap_or_default();
        writeln!(out, "route    {rule}{}", words::shortened(&route))?;
    }
    writeln!(out, "link     {}", link.as_deref().unwrap_or("none"))?;
    writeln!(out, "why      {}", words::reason(&why, because_of.as_deref()))?;
    for link in links {
        writeln!(out, "{}", words::labelled(&link.name, &words::summary(&link)))?;
    }
    Ok(())
}
