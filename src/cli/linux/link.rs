//! `sapor link`.

use std::io::Write;

use anyhow::Result;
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

pub fn run(command: &Command, out: &mut impl Write) -> Result<()> {
    let (mode, arguments) = match command {
        Command::Drain(arguments) => (Mode::Drain, arguments),
        Command::Down(arguments) => (Mode::Down, arguments),
        Command::Up(arguments) => (Mode::Up, arguments),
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
