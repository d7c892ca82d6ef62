//! `sapor link`.

use std::io::Write;

use anyhow::{Context, Result};
use sapor_core::units::Volume;
use sapor_linux::daemon::Mode;
use sapor_linux::daemon::control::Request;
use sapor_linux::daemon::report::LinkReport;

use super::running::Running;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send new flows elsewhere, and let the link's own run to their end
    Drain(Arguments),
    /// Stop using the link: its flows move to the others now
    Down(Arguments),
    /// Use the link again, if it works
    Up(Arguments),
    /// Enter what the provider has counted so far in this billing month
    Used(Used),
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The link
    name: String,
    #[command(flatten)]
    forwarder: Running,
    /// Print the link's status as JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Used {
    /// The link
    name: String,
    /// Both ways together, such as 12GB or 0
    #[arg(value_parser = volume)]
    volume: u64,
    #[command(flatten)]
    forwarder: Running,
    /// Print the link's status as JSON
    #[arg(long)]
    json: bool,
}

fn volume(text: &str) -> Result<u64> {
    let number = text.trim_end_matches(char::is_alphabetic).trim();
    let bytes = Volume::parse(text).map(|volume| volume.0);
    let bytes = bytes.or((number.parse() == Ok(0.0)).then_some(0));
    bytes.context("write it in bytes, like 12GB, 1.5TB or 500MiB")
}

fn enter(Used { name, volume, forwarder, json }: &Used, out: &mut impl Write) -> Result<()> {
    let request = Request::Used { name: name.clone(), bytes: *volume };
    let link: LinkReport = forwarder.client()?.ask(&request)?;
    if *json {
        return super::print_json(out, &link);
    }
    let quota = link.quota_bytes.map_or(String::new(), |quota| format!(" of {}", Volume(quota)));
    let (used, state) = (Volume(link.used_bytes), super::words::state(&link));
    Ok(writeln!(
        out,
        "{name} has used {used}{quota}, and is {state}. It resets on {}.",
        link.next_reset
    )?)
}

pub fn run(command: &Command, out: &mut impl Write) -> Result<()> {
    let (mode, arguments) = match command {
        Command::Drain(arguments) => (Mode::Drain, arguments),
        Command::Down(arguments) => (Mode::Down, arguments),
        Command::Up(arguments) => (Mode::Up, arguments),
        Command::Used(arguments) => return enter(arguments, out),
    };
    let client = arguments.forwarder.client()?;
    let link: LinkReport = client.ask(&Request::Link { name: arguments.name.clone(), mode })?;
    if mode != Mode::Up {
        let links = client.figures()?.links;
        if links.iter().all(|link| link.state == "down") {
            super::warn(&["every link is down now, so no flow can get out".to_owned()]);
        } else if links.iter().all(|link| link.state != "up") {
            super::warn(&["no link is in full use now".to_owned()]);
        }
    }
    if arguments.json {
        return super::print_json(out, &link);
    }
    write!(out, "{} is {}", link.name, super::words::state(&link))?;
    if link.state == "draining" {
        write!(out, ", with {} left", super::count(link.flows, "flow"))?;
    }
    Ok(writeln!(out, ".")?)
}
