//! `sapor history`.

mod days;
mod text;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use chrono::NaiveDateTime;
use sapor_core::config::Config;
use sapor_core::history::summary::{Bill, NamedUse, Question, Summary};
use sapor_core::history::{Tariff, Terms};
use sapor_linux::daemon::control::Client;
use sapor_linux::daemon::stored_links;
use sapor_linux::history::History;
use sapor_linux::host::Local;
use sapor_plan::report::csv_text;
use serde_json::{Value, json};

use days::When;

#[derive(clap::Args)]
pub struct Arguments {
    /// The forwarder's configuration file
    #[arg(default_value = "/etc/sapor/sapor.toml")]
    config: PathBuf,
    /// One day: 2027-01-31, today, yesterday, monday or "3 days ago"
    #[arg(long, value_parser = When::day, conflicts_with_all = ["month", "from", "until"])]
    day: Option<When>,
    /// A calendar month, 2027-01 or january; or a billing month, this or last [default: this]
    #[arg(long, value_parser = When::month, conflicts_with_all = ["from", "until"])]
    month: Option<When>,
    /// The first day or month [default: the start of the billing month]
    #[arg(long, value_name = "DAY", value_parser = When::either)]
    from: Option<When>,
    /// The last day or month, which is included [default: today]
    #[arg(long, value_name = "DAY", value_parser = When::either, alias = "to")]
    until: Option<When>,
    /// Only this link
    #[arg(long, value_name = "NAME")]
    link: Option<String>,
    /// Print JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print one table as CSV
    #[arg(long)]
    csv: bool,
    /// Which table that is
    #[arg(long, value_enum, requires = "csv", default_value = "uses")]
    table: Rows,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Rows {
    /// Bytes by day, link, device and reason
    Uses,
    Devices,
    Outages,
    Days,
    Bills,
    Links,
}

pub fn run(arguments: &Arguments, verbose: bool, out: &mut impl Write) -> Result<()> {
    let config = Config::load(&arguments.config)?;
    let question = question(arguments, &config)?;
    let [from, until] = question.reach();
    let history = History::of(&config);
    let recorded = history.read(from, until)?;
    if let Some(link) = &question.link
        && !recorded.links.iter().any(|terms: &Terms| terms.link == *link)
    {
        config.link_in_use(link)?;
    }
    let mut summary = Summary::new(&recorded, &question);
    follow_forwarder(&mut summary.bills, &config, &question);
    if recorded.links.is_empty() {
        super::warn(&[format!("no history has been recorded in {}", history.path().display())]);
    }
    if arguments.json {
        return super::print_json(out, &summary);
    } else if !arguments.csv {
        return Ok(write!(out, "{}", text::describe(&summary, verbose))?);
    }
    let reasons = "default_bytes,overflow_bytes,outage_bytes,rule_bytes,router_bytes";
    let (heading, rows) = match arguments.table {
        Rows::Uses => (
            "day,link,address,name,reason,sent_bytes,received_bytes",
            json!(NamedUse::all(&recorded, &question)),
        ),
        Rows::Devices => {
            (&*format!("address,name,link,bytes,cost,{reasons}"), json!(summary.devices))
        }
        Rows::Outages => ("link,from,until,cause,seconds", json!(summary.outages)),
        Rows::Days => ("day,link,bytes,cost", json!(summary.days)),
        Rows::Bills => (
            "link,first_day,next_reset,recorded_bytes,used_bytes,quota_bytes,price,cost,forecast_bytes,forecast_cost,quota_runs_out",
            json!(summary.bills),
        ),
        Rows::Links => (
            &*format!(
                "link,metered,bytes,cost,{reasons},recorded_seconds,full_seconds,down_seconds"
            ),
            json!(summary.links),
        ),
    };
    print_csv(heading, &rows, out)
}

fn question(arguments: &Arguments, config: &Config) -> Result<Question<Local>> {
    let Arguments { day, month, from, until, ref link, .. } = *arguments;
    let tariff = |(id, link): (_, &sapor_core::config::Link)| {
        let is_alternate = config.routes().iter().any(|route| !route.links_before(id).is_empty());
        (link.name.clone(), Tariff::of(link, is_alternate))
    };
    let tariffs: Vec<_> = config.links_in_use().into_iter().map(tariff).collect();
    // The billing month is that of the link which was named, or else of the first that is metered.
    let billed =
        tariffs.iter().min_by_key(|(name, own)| (Some(name) != link.as_ref(), !own.is_metered()));
    let reset_day = billed.map_or(1, |(_, own)| own.reset_day);
    let now = Local::now();
    let days = |when: When| when.days(now.date_naive(), reset_day);
    let [first, last] = if from.or(until).is_some() {
        let last = days(until.unwrap_or(When::DaysAgo(0)))[1];
        [from.map_or(When::BillingMonthsAgo(0).days(last, reset_day), days)[0], last]
    } else {
        days(day.or(month).unwrap_or(When::BillingMonthsAgo(0)))
    };
    ensure!(first <= last, "the first day, {first}, is after the last, {last}");
    Ok(Question { first, last, link: link.clone(), now, tariffs })
}

/// Gives a metered link's present month the figures of `status`, which know of a use that was entered.
fn follow_forwarder(bills: &mut [Bill], config: &Config, question: &Question<Local>) {
    let now: NaiveDateTime = question.now.naive_local();
    let running = Client(config.forwarder().control.clone()).figures().ok();
    let stored = if running.is_none() { stored_links(config) } else { Vec::new() };
    for (name, tariff) in question.tariffs.iter().filter(|(_, own)| own.is_metered()) {
        let Some(bill) =
            bills.iter_mut().find(|own| own.link == *name && own.forecast_bytes.is_some())
        else {
            continue;
        };
        let month = bill.first_day..bill.next_reset;
        if let Some(link) = running.iter().flat_map(|own| &own.links).find(|own| own.name == *name)
        {
            bill.expect(link.used_bytes, link.forecast_bytes, link.quota_runs_out);
        } else if let Some(link) =
            stored.iter().find(|own| own.name == *name && month.contains(&own.counted_until))
        {
            let forecast = link.forecast(tariff, now);
            bill.expect(link.used_bytes, forecast.bytes, forecast.runs_out);
        }
    }
}

fn print_csv(heading: &str, rows: &Value, out: &mut impl Write) -> Result<()> {
    writeln!(out, "{heading}")?;
    for row in rows.as_array().into_iter().flatten() {
        let cell = |column| match &row[column] {
            Value::Null => String::new(),
            Value::String(text) => csv_text(text),
            other => other.to_string(),
        };
        writeln!(out, "{}", heading.split(',').map(cell).collect::<Vec<_>>().join(","))?;
    }
    Ok(())
}
