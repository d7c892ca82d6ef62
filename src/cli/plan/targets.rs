//! `sapor plan targets`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::capture::Input;
use crate::cli::measure::Reading;
use crate::cli::{bits, values};
use crate::config::{Config, LinkId};
use crate::plan::targets::{self, Goals, Plan, RoutePlan, SetBy};
use crate::progress::Progress;
use crate::report::{Table, or_dash, percent};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    config: PathBuf,
    /// A traffic profile or a capture; - for standard input
    #[arg(long, value_name = "PROFILE_OR_CAPTURE")]
    traffic: PathBuf,
    /// The most that any link may lose [default: 0.1%, unless only --overflow is given]
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    loss: Option<f64>,
    /// The most of a route's flows that may find its default link full
    #[arg(long, value_name = "SHARE", value_parser = values::share)]
    overflow: Option<f64>,
    #[command(flatten)]
    reading: Reading,
    /// Put the targets in the configuration file, if they meet the goals
    #[arg(long)]
    write: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let config = Config::load(&arguments.config)?;
    let Reading { inside, busiest } = &arguments.reading;
    let (profile, warnings) =
        targets::traffic(&config, Input::open(&arguments.traffic)?, inside, *busiest)?;
    let progress = Progress::start("planning", None);
    let goals = Goals { loss: arguments.loss, overflow: arguments.overflow };
    let mut plan = targets::plan(&config, &profile, goals)?;
    drop(progress);
    plan.warnings.splice(..0, warnings);
    for link in config.links().iter().filter(|link| link.quota.is_some()) {
        let name = &link.name;
        plan.warnings.push(format!(
            "the models take no account of the `quota` of {name}; `simulate` and `replay` do"
        ));
    }
    crate::cli::warn(&plan.warnings);
    // Before printing, so that a reader who stops early does not stop the writing.
    if arguments.write && plan.goals_met {
        let planned: Vec<(LinkId, f64)> = (0..)
            .zip(&plan.links)
            .filter(|(_, link)| matches!(link.model, SetBy::Bonald | SetBy::Hayward))
            .map(|(at, link)| (LinkId::new(at), link.target_percent))
            .collect();
        config.write_targets(&arguments.config, &planned)?;
    }
    if arguments.json {
        crate::cli::print_json(out, &plan)?
    } else {
        print(&plan, out)?
    }
    let file = arguments.config.display();
    ensure!(
        plan.goals_met || !arguments.write,
        "the goals are not met, so {file} is left as it was"
    );
    if arguments.write && !arguments.json {
        writeln!(out, "The targets are written to {file}.")?;
    }
    Ok(())
}

fn print(plan: &Plan, out: &mut impl Write) -> Result<()> {
    let mut table = Table::new(&["link", "capacity", "target", "share", "set by", "load"]);
    for link in &plan.links {
        let model = match link.model {
            SetBy::Bonald => "loss (Bonald)",
            SetBy::Hayward => "overflow (Hayward)",
            SetBy::FixedTokens => "kept: fixed tokens",
            SetBy::NoTraffic => "kept: no traffic",
        };
        let share = format!("{}%", link.target_percent);
        let load = both_ways(link.load_bps, link.download_load_bps);
        let [target, share] = [bits(link.target_bps).to_string(), share]
            .map(|shown| if link.model == SetBy::FixedTokens { "-".to_owned() } else { shown });
        table.row(&[&link.name, &bits(link.capacity_bps), &target, &share, &model, &load]);
    }
    write!(out, "{table}")?;
    plan.routes.iter().try_for_each(|route| print_route(plan, route, out))?;
    let goals = [("loss", plan.loss_goal), ("overflow", plan.overflow_goal)];
    let goals: Vec<String> = goals
        .into_iter()
        .filter_map(|(name, goal)| Some(format!("{name} at most {}", percent(goal?))))
        .collect();
    let verdict = if plan.goals_met { "met" } else { "NOT met" };
    Ok(writeln!(out, "\nGoals {verdict}: {}.", goals.join(", "))?)
}

fn both_ways(up: f64, down: f64) -> String {
    let [up_shown, down_shown] = [up, down].map(|rate| bits(rate.round()));
    if down > 0.0 { format!("{up_shown} up, {down_shown} down") } else { up_shown.to_string() }
}

fn print_route(plan: &Plan, route: &RoutePlan, out: &mut impl Write) -> Result<()> {
    let more = if route.to.len() > 2 { " ..." } else { "" };
    let offered = both_ways(route.offered_bps, route.download_offered_bps);
    let to = route.to[..route.to.len().min(2)].join(" ");
    writeln!(out, "\nroute {to}{more}, offered {offered}")?;
    let mut table = Table::default();
    for hop in &route.chain {
        table.record(&[
            ("link", &hop.link),
            ("carries", &percent(hop.share)),
            ("load", &both_ways(hop.load_bps, route.download_offered_bps * hop.share)),
            ("overflow", &percent(hop.overflow)),
            ("loss", &hop.loss.map_or("overloaded".to_owned(), percent)),
            ("flow throughput", &or_dash(hop.flow_throughput_bps.map(bits))),
        ]);
    }
    write!(out, "{table}")?;
    let default = &route.chain[0].link;
    if plan.overflow_goal.is_some() && route.overflow_at_most > route.overflow {
        let most = percent(route.overflow_at_most);
        writeln!(out, "Allowing for the budget's lag, up to {most} may overflow from {default}.")?;
    }
    for (share, fate) in [(route.forced, "are carried anyway"), (route.dropped, "are dropped")] {
        if share > 1e-6 {
            writeln!(out, "{} of the flows find every link full, and {fate}.", percent(share))?;
        }
    }
    let is_fixed =
        plan.links.iter().any(|link| link.name == *default && link.model == SetBy::FixedTokens);
    match route.needed_capacity_bps {
        Some(capacity) => {
            write!(out, "To meet the goals, {default} needs a capacity of {}", bits(capacity))?;
            if let Some(download) = route.needed_download_bps {
                write!(out, " and a download of {}", bits(download))?;
            }
            writeln!(out, ".")?;
        }
        None if route.goals_met => {}
        None if is_fixed => writeln!(
            out,
            "No capacity of {default} meets the goals: raise its `tokens`, or remove them."
        )?,
        None => writeln!(out, "No capacity of {default} alone meets the goals.")?,
    }
    Ok(())
}
