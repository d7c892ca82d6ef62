//! `sapor web`: one read-only page. The server draws it all, and a script swaps in the parts that have changed.

mod cache;
mod guard;
mod html;
mod now;
mod past;
mod plot;
mod site;

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sapor_core::config::Config;
use sapor_core::history::Recorded;
use sapor_linux::daemon::control::{Client, Request};
use sapor_linux::daemon::http;
use sapor_linux::daemon::report::{Filter, Listing, Status};
use sapor_linux::history::History;
use sapor_linux::host::become_owner_of;

pub use guard::Guard;
#[cfg(feature = "tools")]
pub use plot::Period;
pub use plot::Window;
pub use site::{Site, Source};

use guard::Password;

pub const PORT: &str = "9728";

#[derive(clap::Args)]
pub struct Arguments {
    /// The forwarder's configuration file
    #[arg(default_value = "/etc/sapor/sapor.toml")]
    config: PathBuf,
    /// The address to listen on, with or without a port. Any but a loopback address needs a password
    #[arg(long, value_name = "ADDRESS", value_parser = address, default_value = "127.0.0.1:9728")]
    listen: SocketAddr,
    /// A file whose only line is the password [default: the systemd credential `password`]
    #[arg(long, value_name = "PATH")]
    password_file: Option<PathBuf>,
    /// A name by which the page may be asked for, beside localhost and any address; may be repeated
    #[arg(long, value_name = "NAME", value_parser = host)]
    host: Vec<String>,
}

fn address(text: &str) -> Result<SocketAddr> {
    let bare = || Some(SocketAddr::new(text.parse::<IpAddr>().ok()?, PORT.parse().ok()?));
    text.parse().ok().or_else(bare).context("write it like 192.168.1.1, 0.0.0.0:9728 or [::]:9728")
}

fn host(text: &str) -> Result<String> {
    let name = text.trim_end_matches('.');
    let is_name =
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    is_name.then(|| name.to_owned()).context("give only a name, like router.lan")
}

/// A forwarder in another process, and its history if it keeps one. Nothing else here has its client.
struct Remote(Client, Option<History>);

impl Source for Remote {
    fn figures(&self) -> Result<Status> {
        self.0.figures()
    }

    fn flows(&self, filter: Filter) -> Result<Listing> {
        self.0.flows(&Request::Flows(filter))
    }

    fn history(&self, Window { period, from, until }: Window) -> Result<Recorded> {
        let off = "No history is kept, as history = false in [forwarder].";
        self.1.as_ref().context(off)?.read_totals(from, until, period.column as u32)
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { config, listen, password_file, host } = arguments;
    let credential =
        std::env::var_os("CREDENTIALS_DIRECTORY").map(|own| Path::new(&own).join("password"));
    let file = password_file.clone().or(credential.filter(|file| file.exists()));
    let password = file.as_deref().map(Password::read).transpose()?;
    let is_local = listen.ip().to_canonical().is_loopback();
    ensure!(
        is_local || password.is_some(),
        "other hosts can reach {listen}, so the page needs a password\n hint: put one in a file, and give --password-file"
    );
    let config = Config::load(config)?;
    let (client, history) = (Client(config.forwarder().control.clone()), History::of(&config));
    let listener = http::listen(*listen).with_context(|| format!("cannot listen on {listen}"))?;
    become_owner_of(&[&client.0, history.path()]).context("cannot give up privileges")?;
    let caution = " by plain HTTP: whoever can watch that network can read it, and its password";
    let caution = if is_local { "" } else { caution };
    writeln!(out, "Serving http://{}/{caution}", listener.local_addr()?)?;
    let history = config.forwarder().history.then_some(history);
    let guard = Guard { hosts: host.clone(), password };
    Site::new(Arc::new(Remote(client, history)), &past::PERIODS, guard).serve(listener)
}
