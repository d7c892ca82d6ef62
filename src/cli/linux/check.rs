//! `sapor check`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use sapor_core::config::{Config, LinkId};
use sapor_core::units::Rate;
use sapor_linux::daemon::{self, Plan};
use sapor_linux::host::{Host, Netlink};
use sapor_plan::report::Table;
use serde_json::json;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, verbose: bool, out: &mut impl Write) -> Result<()> {
    let config = Config::load(&arguments.config)?;
    let host = Netlink::open()
        .and_then(|netlink| Host::read(&netlink))
        .context("cannot read the interfaces")?;
    let Plan { config, ports, choice, uplinks, installation, warnings, .. } =
        daemon::check(&config, &host, true)?;
    let interfaces: Vec<&str> = ports.iter().map(|port| port.name.as_str()).collect();
    let links = config.links().iter().zip(&uplinks);
    let routes = config.routes().iter();

    if arguments.json {
        super::warn(&warnings);
        let bits = |rate: Rate| rate.bits_per_second().round() as u64;
        let links = links.map(|(link, uplink)| {
            json!({
                "name": link.name, "interface": link.interface, "via": uplink.hops, "nat": link.nat, "up": uplink.is_up(),
                "capacity_bps": bits(link.capacity), "target_bps": bits(link.target),
                "download_target_bps": link.download_target().map(bits), "fixed_tokens": link.tokens,
            })
        });
        let names = |links: &[LinkId]| -> Vec<&str> {
            links.iter().map(|&link| &*config.link(link).name).collect()
        };
        let routes = routes.map(|route| {
            let tiers: Vec<_> = route.tiers().map(names).collect();
            json!({ "to": texts(&route.to), "links": names(&route.links), "tiers": tiers, "rule": route.rule(), "name": route.name, "matches": route.matches() })
        });
        let links: Vec<_> = links.collect();
        let routes: Vec<_> = routes.collect();
        let plan = json!({
            "io": choice.io.name(), "why": choice.why, "workers": choice.workers, "offload": choice.offload,
            "interfaces": interfaces, "links": links, "routes": routes, "installation": installation, "warnings": warnings,
        });
        return super::print_json(out, &plan);
    }
    if let Some(installation) = installation.as_ref().filter(|_| verbose) {
        writeln!(out, "{installation}")?;
    }
    let mut table = Table::new(&["link", "interface", "state", "via", "capacity", "full at"]);
    for (link, uplink) in links {
        let full_at = match (link.tokens, link.download_target()) {
            (Some(tokens), _) => format!("{tokens} flows"),
            (None, Some(download)) => format!("{} up, {download} down", link.target),
            (None, None) => link.target.to_string(),
        };
        let state = if uplink.is_up() { "up" } else { "down" };
        let via = texts(&uplink.hops).join(" ");
        table.row(&[&link.name, &link.interface, &state, &via, &link.capacity, &full_at]);
    }
    writeln!(out, "{table}")?;
    // In the order that they are tried.
    let mut routes: Vec<_> = routes.collect();
    routes.sort_by_key(|route| route.rule().is_none());
    for route in routes {
        let to = texts(&route.to);
        let more = if to.len() > 4 { format!(" and {} more", to.len() - 4) } else { String::new() };
        let first = to[..to.len().min(4)].join(" ");
        let name = match (route.title(), route.matches()) {
            (Some(title), Some(matches)) => {
                format!("{title} ({})", super::words::shortened(&matches))
            }
            (Some(title), None) => format!("{title} (to {first}{more})"),
            (None, _) => format!("route {first}{more}"),
        };
        writeln!(out, "{name}: {}", config.names_of_links(route, ", then "))?;
    }
    writeln!(out, "forwarding between {}", interfaces.join(", "))?;
    writeln!(out, "back end {}: {}", choice.io.name(), choice.why)?;
    if choice.offload {
        writeln!(out, "offload: the kernel will carry known flows")?;
    }
    let effect = match installation {
        Some(_) => "`sapor run` will add nftables rules and routes, which `check -v` prints.",
        None if config.forwarder().is_auto => {
            "This host has no firewall for forwarded packets. If one is loaded, sapor stops."
        }
        None => "Forwarded packets will bypass this host's firewall.",
    };
    writeln!(out, "{effect}")?;
    // Last, so that they do not scroll away.
    out.flush()?;
    super::warn(&warnings);
    Ok(match warnings.len() {
        0 => writeln!(out, "The configuration is good."),
        some => writeln!(out, "The configuration can run, with {}.", super::count(some, "warning")),
    }?)
}

fn texts(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}
