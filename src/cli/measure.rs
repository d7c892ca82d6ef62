//! `sapor measure`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use sapor_core::config::FlowKey;
use sapor_core::config::profile::ProfileFile;
use sapor_plan::capture::Input;
use sapor_plan::planner::grouping::Grouping;
use sapor_plan::planner::measure::{Measurement, measure};
use sapor_plan::planner::sampler::Sampler;
use sapor_plan::planner::traffic;
use sapor_plan::report::{Table, number, percent};

use super::save::{save, spare_all_but_profiles};
use super::{bits, values};

#[derive(clap::Args)]
pub struct Arguments {
    /// A capture or flow records, in one file or several; - for standard input
    #[arg(required = true)]
    capture: Vec<PathBuf>,
    /// Write a traffic profile for `sapor plan targets`; - prints it alone
    #[arg(short = 'o', long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// The silence that ends a flow
    #[arg(long, default_value = "1s", value_parser = values::time, value_name = "TIME")]
    idle: Duration,
    /// What makes one flow, as in a route
    #[arg(long, default_value = "flow", value_parser = values::choice(&FlowKey::ALL))]
    key: FlowKey,
    #[command(flatten)]
    reading: Reading,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// How a capture becomes a profile.
#[derive(clap::Args)]
pub struct Reading {
    /// The addresses on your side of the links, which tell uploads from downloads
    #[arg(long, value_delimiter = ',', value_parser = values::prefix, value_name = "PREFIX")]
    pub inside: Vec<IpNet>,
    /// Raise the profile's traffic to that of the capture's busiest period
    #[arg(long)]
    pub busiest: bool,
}

impl Reading {
    pub fn with_trace(&self, with_trace: bool) -> traffic::Reading<'_> {
        traffic::Reading { inside: &self.inside, busiest: self.busiest, with_trace }
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let to_file = arguments.profile.as_deref().filter(|&path| path != Path::new("-"));
    to_file.map(spare_all_but_profiles).transpose()?;
    let grouping = Grouping::plain(arguments.idle, arguments.key, &arguments.reading.inside);
    let mut sampler = arguments.profile.is_some().then(Sampler::default);
    let mut input = Input::open_all(&arguments.capture)?;
    input.is_for_loads = sampler.is_none();
    let measured = measure(input, grouping, arguments.reading.busiest, &mut |packet| {
        sampler.iter_mut().for_each(|sampler| sampler.add(packet));
        Ok(())
    })?;
    super::warn(&measured.warnings);
    ensure!(
        arguments.profile.is_none() || measured.flows > 0,
        "there are no flows, so no profile is written"
    );
    if let Some(sampler) = sampler {
        let file = ProfileFile {
            profile: measured.profile.clone(),
            key: Some(arguments.key),
            idle: Some(arguments.idle),
            is_busiest: arguments.reading.busiest,
            sample: Some(sampler.finish(measured.period.clone())),
        };
        match to_file {
            Some(path) => save(path, file.to_string().as_bytes())?,
            None => return Ok(out.write_all(file.to_string().as_bytes())?),
        }
    }
    if !arguments.json {
        return print(&measured, out);
    }
    let mut object = serde_json::to_value(&measured)?;
    if measured.is_sampled {
        object["flows"].take();
    }
    super::print_json(out, &object)
}

fn print(measured: &Measurement, out: &mut impl Write) -> Result<()> {
    let Measurement { packets, ip_packets, ip_bytes, flows, .. } = measured;
    let figure = |value: Option<f64>| number(value.unwrap_or(0.0));
    let rate = |value: Option<f64>| bits(value.unwrap_or(0.0));
    writeln!(out, "packets    {packets}, of which {ip_packets} are IP, with {ip_bytes} bytes")?;
    if *flows == 0 {
        return Ok(());
    }
    let seconds = number(measured.duration_seconds);
    writeln!(out, "load       {} over {seconds} s", rate(measured.load_bps))?;
    if let Some(period) = &measured.busiest {
        let load = bits(period.load_bps);
        let arrivals = period.arrival_rate.map(|rate| format!(", {} flows a second", number(rate)));
        let when = format!("the {} s from {} s on", period.length_seconds, period.start_seconds);
        writeln!(out, "busiest    {when}: {load}{}", arrivals.unwrap_or_default())?;
    }
    if measured.is_sampled {
        return Ok(());
    }
    let [arrivals, erlangs] = [measured.arrival_rate, measured.erlangs].map(figure);
    writeln!(out, "flows      {flows}: {arrivals} a second, {erlangs} at a time")?;
    let mean = figure(measured.mean_duration_seconds);
    let median = figure(measured.median_duration_seconds);
    let most = figure(measured.p95_duration_seconds);
    let longest = figure(measured.max_duration_seconds);
    writeln!(
        out,
        "duration   mean {mean} s, median {median} s, 95% within {most} s, longest {longest} s"
    )?;
    let mean = rate(measured.mean_rate_bps);
    let deviation = rate(measured.rate_deviation_bps);
    let cv = measured.cv.unwrap_or(0.0);
    writeln!(out, "flow rate  mean {mean}, deviation {deviation}, cv {cv:.2}")?;
    let mut table = Table::new(&["rate class", "of the traffic"]);
    for class in &measured.classes {
        table.row(&[&bits(class.rate_bps), &percent(class.share)]);
    }
    Ok(write!(out, "\n{table}")?)
}
