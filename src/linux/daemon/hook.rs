//! Runs `on_change`, on a thread of its own.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ahash::HashMap;
use crossbeam::channel::{Receiver, Sender, bounded};
use itertools::Itertools;
use rustix::process::{Pid, Signal, kill_process_group};
use sapor_core::config::Config;
use sapor_core::controller::{Controller, HookState, SavedLink, Warning};
use sapor_core::engine::LinkState;

use super::privileges;
use super::report::LinkReport;
use crate::host::{Host, system};

/// A run waits this long for the one before it, so that quick ones keep their order.
const TURN: Duration = Duration::from_secs(2);
/// One that takes longer is killed, with whatever it has started.
const LIMIT: Duration = Duration::from_secs(60);
const MAX_WAITING: usize = 256;
const GLANCE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Hook {
    /// The thread is started for the first run.
    runs: Option<Sender<Run>>,
    /// By each link's name: what the program was last told, and whether that run has ended, if it is of this process.
    told: HashMap<String, (HookState, Option<Arc<AtomicBool>>)>,
    /// The states that links pass through during a start are no news.
    pub has_begun: bool,
}

pub(super) struct Run {
    link: String,
    has_ended: Arc<AtomicBool>,
    command: Command,
}

impl Hook {
    pub fn new(saved: &[SavedLink]) -> Self {
        let told = |link: &SavedLink| Some((link.name.clone(), (link.told.clone()?, None)));
        Self { told: saved.iter().filter_map(told).collect(), ..Self::default() }
    }

    pub fn told(&self, link: &str) -> Option<HookState> {
        self.told.get(link).map(|(told, _)| told.clone())
    }

    /// Notes the runs that have ended, and says whether any has.
    pub fn take_endings(&mut self) -> bool {
        let mut is_news = false;
        for (told, run) in self.told.values_mut() {
            if run.as_ref().is_some_and(|has_ended| has_ended.load(Relaxed)) {
                is_news |= told.heard_in.replace(system::BOOT.clone()).is_none();
            }
        }
        is_news
    }

    /// Whether the program is sure to know a link's state. One that was never told takes it to be up.
    fn knows(&self, link: &str, state: &str, cause: &str) -> bool {
        let is_up = state == LinkState::Up.into_str();
        self.told.get(link).map_or(is_up, |(told, run)| {
            // What it did to the network went with the boot.
            let stands = |boot: &String| is_up || *boot == *system::BOOT;
            let has_heard = told.heard_in.as_ref().is_some_and(stands);
            (&*told.state, &*told.cause) == (state, cause) && (has_heard || run.is_some())
        })
    }

    /// A run for each link whose state the program does not know, if there is a program.
    pub fn news(&mut self, controller: &Controller, host: &Host) -> Vec<Run> {
        let config = controller.config();
        if config.forwarder().on_change.is_empty() || !self.has_begun {
            return Vec::new();
        }
        let mut runs = Vec::new();
        for (id, link) in config.links_in_use() {
            let control = controller.link(id);
            let (state, cause) = (control.state.into_str(), control.cause.map_or("", Into::into));
            if self.knows(&link.name, state, cause) {
                continue;
            }
            let has_ended = Arc::<AtomicBool>::default();
            let told =
                HookState { state: state.to_owned(), cause: cause.to_owned(), heard_in: None };
            let before = self.told.insert(link.name.clone(), (told, Some(has_ended.clone())));
            let before = before.as_ref().map_or(LinkState::Up.into_str(), |(told, _)| &told.state);
            let mut command =
                command(config, host, [&link.name, &link.interface], [before, state, cause]);
            command.env("SAPOR_EVENT", "state");
            runs.push(Run { link: link.name.clone(), has_ended, command });
        }
        runs
    }

    /// A program that knows nothing of warnings finds the link's true state, and that it has not changed.
    pub fn warn(
        &mut self,
        config: &Config,
        host: &Host,
        link: &LinkReport,
        warning: Warning,
        message: &str,
    ) {
        if config.forwarder().on_change.is_empty() {
            return;
        }
        let states = [&*link.state, &link.state, link.cause.as_deref().unwrap_or("")];
        let mut command = command(config, host, [&link.name, &link.interface], states);
        command.envs([
            ("SAPOR_EVENT", "warning"),
            ("SAPOR_WARNING", warning.into()),
            ("SAPOR_MESSAGE", message),
            ("SAPOR_USED_BYTES", &link.used_bytes.to_string()),
            ("SAPOR_QUOTA_BYTES", &link.quota_bytes.unwrap_or(0).to_string()),
            ("SAPOR_FORECAST_BYTES", &link.forecast_bytes.to_string()),
        ]);
        let run = Run { link: link.name.clone(), has_ended: Arc::default(), command };
        if let Err(error) = self.offer(run) {
            tracing::warn!("on_change is not warned of link {}: {error}", link.name);
        }
    }

    pub fn run(&mut self, runs: Vec<Run>) {
        for run in runs {
            let link = run.link.clone();
            let Err(error) = self.offer(run) else { continue };
            tracing::warn!("on_change is not run for link {link}: {error}");
            // It is told with the next news.
            self.told.entry(link).and_modify(|(_, run)| *run = None);
        }
    }

    fn offer(&mut self, run: Run) -> io::Result<()> {
        if self.runs.is_none() {
            let (sender, receiver) = bounded(MAX_WAITING);
            let thread = system::thread("on_change");
            thread.spawn(move || serve(&receiver))?;
            self.runs = Some(sender);
        }
        let sent = self.runs.as_ref().and_then(|runs| runs.try_send(run).ok());
        sent.ok_or_else(|| io::Error::other(format!("{MAX_WAITING} runs are waiting already")))
    }
}

/// The program, which the configuration must have, with what every run is told.
fn command(
    config: &Config,
    host: &Host,
    [link, interface]: [&str; 2],
    [before, state, cause]: [&str; 3],
) -> Command {
    let words = &config.forwarder().on_change;
    let addresses = host.named(interface).into_iter().flat_map(|own| &own.addresses);
    let addresses = addresses.filter(|one| one.global).map(|one| one.own).join(" ");
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).stdin(Stdio::null()).process_group(0);
    command.env_remove("NOTIFY_SOCKET").envs([
        ("SAPOR_LINK", link),
        ("SAPOR_INTERFACE", interface),
        ("SAPOR_STATE", state),
        ("SAPOR_PREVIOUS_STATE", before),
        ("SAPOR_CAUSE", cause),
        ("SAPOR_ADDRESSES", &addresses),
    ]);
    command
}

fn serve(runs: &Receiver<Run>) {
    privileges::stand_back_for_hooks();
    let mut running: Vec<(Child, Instant, Run)> = Vec::new();
    loop {
        let ended = running.extract_if(.., |(child, since, _)| !goes_on(child, since.elapsed()));
        ended.for_each(|(.., run)| run.has_ended.store(true, Relaxed));
        let next = match running.last() {
            None => match runs.recv() {
                Ok(run) => Some(run),
                Err(_) => return,
            },
            Some((_, since, _)) if since.elapsed() >= TURN => runs.try_recv().ok(),
            Some(_) => None,
        };
        match next.map(|mut run| (run.command.spawn(), run)) {
            Some((Ok(child), run)) => running.push((child, Instant::now(), run)),
            Some((Err(error), _)) => tracing::warn!("cannot run on_change: {error}"),
            None => std::thread::sleep(GLANCE),
        }
    }
}

fn goes_on(child: &mut Child, age: Duration) -> bool {
    let outcome = child.try_wait();
    match outcome {
        Ok(None) if age >= LIMIT => _ = kill_process_group(Pid::from_child(child), Signal::KILL),
        Ok(Some(status)) if !status.success() => {
            let late = if age >= LIMIT { ", as it took over a minute" } else { "" };
            tracing::warn!("on_change has failed{late}: {status}");
        }
        _ => {}
    }
    matches!(outcome, Ok(None))
}
