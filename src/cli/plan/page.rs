//! A plan, for a person to read.

use std::fmt::{Result, Write};

use sapor_core::config::Config;
use sapor_core::units::Volume;
use sapor_plan::planner::interval::Interval;
use sapor_plan::planner::models::SetBy;
use sapor_plan::planner::outlook::{LinkPlan, Outlook, RoutePlan};
use sapor_plan::planner::targets::Plan;
use sapor_plan::report::{Table, or_dash, percent};

use crate::cli::bill::{self, both_ways};
use crate::cli::{age, bits};

pub fn describe(config: &Config, plan: &Plan) -> anyhow::Result<String> {
    let mut table = Table::default();
    for link in &plan.planned.links {
        let model = match link.model {
            SetBy::Bonald => "for loss (Bonald)",
            SetBy::Hayward => "for overflow (Hayward)",
            SetBy::Sustained => "for overflow (sustained)",
            SetBy::Elastic => "for throughput (elastic)",
            SetBy::Default => "by default",
            SetBy::FixedTokens => "kept: fixed tokens",
            SetBy::NoTraffic => "kept: no traffic",
        };
        let guess = link.model_target_percent.map(|guess| format!("{guess}% "));
        let has_target = link.model != SetBy::FixedTokens;
        table.record(&[
            ("link", &link.name),
            ("capacity", &bits(link.capacity_bps)),
            ("target", &or_dash(has_target.then_some(bits(link.target_bps)))),
            ("share", &or_dash(has_target.then(|| format!("{}%", link.target_percent)))),
            ("first guess", &(guess.unwrap_or_default() + model)),
            ("a download gets", &or_dash(link.download_throughput_bps.map(bits))),
        ]);
    }
    let mut text = table.to_string();
    plan.planned.routes.iter().try_for_each(|route| describe_route(plan, route, &mut text))?;
    text += &bill::describe(config.links(), plan.planned.links.iter().map(|link| &link.bill));
    compare(config, plan, &mut text)?;
    conclude(config, plan, &mut text)?;
    Ok(text)
}

fn name(route: &RoutePlan) -> String {
    let more = if route.to.len() > 2 { " ..." } else { "" };
    let to = route.to[..route.to.len().min(2)].join(" ");
    sapor_core::config::route_title(route.rule, route.name.as_deref())
        .unwrap_or(format!("route {to}{more}"))
}

/// The figures that goals are set for, each with its label.
fn figures(config: &Config, plan: &Plan, outlook: &Outlook) -> Vec<(String, String)> {
    let cell = |figure: Option<Interval>, show: fn(f64) -> String| {
        figure.map_or("overloaded".to_owned(), |Interval { low, seen, high }| {
            let [low, seen, high] = [low, seen, high].map(show);
            if low == high { seen } else { format!("{seen} ({low} to {high})") }
        })
    };
    let mut rows = Vec::new();
    for link in outlook.links.iter().filter(|link| link.model != SetBy::FixedTokens) {
        rows.push((format!("target of {}", link.name), format!("{}%", link.target_percent)));
    }
    for (link, planned) in outlook.links.iter().zip(&plan.planned.links) {
        if planned.min_rate_bps.is_some() {
            let both = link.min_rate_bps.zip(link.transfers_at_once);
            let cell = both.map(|(rate, most)| format!("{}, for {most} at once", bits(rate)));
            rows.push((format!("min_rate of {}", link.name), or_dash(cell)));
        }
    }
    for route in &outlook.routes {
        let of =
            if outlook.routes.len() > 1 { format!(", {}", name(route)) } else { String::new() };
        rows.push((format!("overflow{of}"), cell(Some(route.overflow_interval), percent)));
        let speed = cell(route.download_throughput_bps_interval, |speed| bits(speed).to_string());
        rows.push((format!("a download gets{of}"), speed));
    }
    for (link, figures) in config.links().iter().zip(&outlook.links) {
        if plan.goals.loss.is_some() {
            rows.push((format!("loss on {}", link.name), cell(figures.loss_interval, percent)));
        }
        if link.quota.is_some() && figures.monthly_bytes_interval.is_some() {
            let show = |bytes| Volume(bytes as u64).to_string();
            let volume = cell(figures.monthly_bytes_interval, show);
            rows.push((format!("30 days on {}", link.name), volume));
        }
    }
    if outlook.monthly_cost.is_some() {
        let cost = cell(outlook.monthly_cost_interval, |cost| format!("{cost:.2}"));
        rows.push(("cost in 30 days".to_owned(), cost));
    }
    let verdict = match outlook.needed_sample_seconds {
        Some(_) => "too short to tell",
        None if outlook.goals_met => "met",
        None => "not met",
    };
    rows.push(("goals".to_owned(), verdict.to_owned()));
    rows
}

/// The present targets beside the planned ones.
fn compare(config: &Config, plan: &Plan, text: &mut String) -> Result {
    let planned = figures(config, plan, &plan.planned);
    let present = plan.present.as_ref().map(|present| figures(config, plan, present));
    let mut table = Table::default();
    for (row, (label, cell)) in planned.iter().enumerate() {
        match &present {
            Some(old) => table.record(&[("", label), ("present", &old[row].1), ("planned", cell)]),
            None => table.record(&[("", label), ("present", cell)]),
        }
    }
    write!(text, "\n{table}")?;
    match plan.judged_by {
        "models" => Ok(()),
        "random_flows" => writeln!(text, "In brackets are 95% intervals, if the profile is exact."),
        _ => writeln!(
            text,
            "About nine in ten further samples of such traffic lie within the brackets; fewer do if it has bursts or huge flows that this one lacks."
        ),
    }
}

fn conclude(config: &Config, plan: &Plan, text: &mut String) -> Result {
    let goals = [
        plan.goals.loss.map(|goal| format!("loss at most {}", percent(goal))),
        plan.goals.overflow.map(|goal| format!("overflow at most {}", percent(goal))),
        plan.goals.throughput.map(|goal| format!("throughput at least {}", bits(goal))),
        plan.goals.cost.map(|goal| format!("cost at most {goal:.2}")),
    ];
    let quotas = config.links().iter().zip(&plan.planned.links).map(|(link, planned)| {
        let judged = link.quota.filter(|_| planned.bill.quota_lasts.is_some());
        judged.map(|quota| format!("at most {quota} on {}", link.name))
    });
    let goals: Vec<String> = goals.into_iter().chain(quotas).flatten().collect();
    let (goals, judge) = (goals.join(", "), plan.judged_by.replace('_', " "));
    let verdict = if plan.planned.goals_met { "met" } else { "NOT met" };
    match plan.sample_seconds.zip(plan.planned.needed_sample_seconds) {
        Some((seconds, needed)) => writeln!(
            text,
            "\nGoals NOT shown to be met: {goals}. The {judge} meets them, but {} is too short to tell whether later traffic will; record about {}.",
            age(seconds.ceil()),
            age(needed.ceil())
        ),
        None => writeln!(text, "\nGoals {verdict}: {goals}. Judged by the {judge}."),
    }
}

fn describe_route(plan: &Plan, route: &RoutePlan, text: &mut String) -> Result {
    let offered = both_ways(route.offered_bps, route.download_offered_bps);
    writeln!(text, "\n{}, offered {offered}", name(route))?;
    let mut table = Table::default();
    for hop in &route.chain {
        table.record(&[
            ("link", &hop.link),
            ("flows", &percent(hop.share)),
            ("load", &both_ways(hop.load_bps, hop.download_load_bps)),
            ("overflow", &percent(hop.overflow)),
            ("loss", &hop.loss.map_or("overloaded".to_owned(), percent)),
            ("flow throughput", &or_dash(hop.flow_throughput_bps.map(bits))),
        ]);
    }
    write!(text, "{table}")?;
    let default = &route.chain[0].link;
    if let Some(model) = route.model_overflow.map(percent) {
        writeln!(
            text,
            "The models, which know of no bursts, expect {model} to overflow from {default}."
        )?;
    }
    for (share, fate) in [(route.forced, "are carried anyway"), (route.dropped, "are dropped")] {
        if share > 1e-6 {
            writeln!(text, "{} of the flows find every link full, and {fate}.", percent(share))?;
        }
    }
    if let Some(capacity) = route.needed_capacity_bps {
        write!(text, "To meet the goals, {default} needs a capacity of {}", bits(capacity))?;
        if let Some(download) = route.needed_download_bps {
            write!(text, " and a download of {}", bits(download))?;
        }
        if let Some(needed) = route.needed_sample_seconds.map(|seconds| age(seconds.ceil())) {
            write!(text, ". This sample is too short to show that; record about {needed}")?;
        }
        return writeln!(text, ".");
    }
    let is_fixed = |link: &LinkPlan| link.name == *default && link.model == SetBy::FixedTokens;
    if route.goals_met || plan.present.is_none() || plan.planned.needed_sample_seconds.is_some() {
        Ok(())
    } else if plan.planned.links.iter().any(is_fixed) {
        writeln!(
            text,
            "No capacity of {default} meets the goals: raise its `tokens`, or remove them."
        )
    } else {
        writeln!(text, "No capacity of {default} alone meets the goals.")
    }
}
