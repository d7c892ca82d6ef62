//! `sapor history`.

mod days;
mod text;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use sapor_core::config::{Config, Link};
use sapor_core::history::summary::{Bill, Question};
use sapor_linux::daemon::control::Client;
use sapor_linux::daemon::stored_links;
use sapor_linux::history::History;
use sapor_linux::host::Local;
use sapor_plan::report::csv_text;
use serde::Serialize;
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
        && !recorded.links.iter().any(|terms| terms.link == *link)
    {
        config.link_in_use(link)?;
    }
    if recorded.links.is_empty() {
        super::warn(&[format!("no history has been recorded in {}", history.path().display())]);
    }
    let summary = || {
        let mut summary = question.summary(&recorded);
        follow_forwarder(&mut summary.bills, &config, &question);
        summary
    };
    match arguments.table {
        _ if arguments.json => super::print_json(out, &summary()),
        _ if !arguments.csv => Ok(write!(out, "{}", text::describe(&summary(), verbose))?),
        Rows::Uses => print_csv(&question.uses(&recorded), out),
        Rows::Devices => print_csv(&question.devices(&recorded), out),
        Rows::Outages => print_csv(&question.outages(&recorded), out),
        Rows::Days => print_csv(&question.summary(&recorded).days, out),
        Rows::Links => print_csv(&question.summary(&recorded).links, out),
        Rows::Bills => print_csv(&summary().bills, out),
    }
}

fn question(arguments: &Arguments, config: &Config) -> Result<Question<Local>> {
    let Arguments { day, month, from, until, ref link, .. } = *arguments;
    let tariff = |(id, link): (_, &Link)| {
        (link.name.clone(), link.tariff(!config.links_before(id).is_empty()))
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
        [from.map_or(When::ThisBillingMonth.days(last, reset_day), days)[0], last]
    } else {
        days(day.or(month).unwrap_or(When::ThisBillingMonth))
    };
    ensure!(first <= last, "the first day, {first}, is after the last, {last}");
    Ok(Question { first, last, link: link.clone(), now, tariffs })
}

/// Gives a metered link's present month the figures of `status`, which know of a use that was entered.
fn follow_forwarder(bills: &mut [Bill], config: &Config, question: &Question<Local>) {
    let running = Client(config.forwarder().control.clone()).figures().map(|status| status.links);
    let stored = if running.is_err() { stored_links(config) } else { Vec::new() };
    for (name, tariff) in question.tariffs.iter().filter(|(_, tariff)| tariff.is_metered()) {
        for bill in
            bills.iter_mut().filter(|bill| bill.link == *name && bill.forecast_bytes.is_some())
        {
            if let Some(link) = running.iter().flatten().find(|link| link.name == *name) {
                bill.expect(link.used_bytes, link.forecast_bytes, link.quota_runs_out);
            } else if let Some(link) = stored.iter().find(|link| link.name == *name)
                && (bill.first_day..bill.next_reset).contains(&link.counted_until)
            {
                let forecast = link.forecast(tariff, question.now.naive_local());
                bill.expect(link.used_bytes, forecast.bytes, forecast.runs_out);
            }
        }
    }
}

/// The columns are the fields that a row has in JSON.
fn print_csv<Row: Default + Serialize>(rows: &[Row], out: &mut impl Write) -> Result<()> {
    let fields = |row: &Row| json!(row).as_object().cloned().unwrap_or_default();
    let cell = |value| match value {
        Value::Null => String::new(),
        Value::String(text) => csv_text(&text),
        other => other.to_string(),
    };
    writeln!(out, "{}", Vec::from_iter(fields(&Row::default()).keys().cloned()).join(","))?;
    for row in rows {
        writeln!(out, "{}", Vec::from_iter(fields(row).into_values().map(cell)).join(","))?;
    }
    Ok(())
}
