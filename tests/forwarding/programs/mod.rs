//! Recall does real programs no harm.
//!
//! They all begin while a download fills the default link, so they overflow to a metered one. Then the download
//! ends, and they go on for a minute. Each has a server address of its own, by which the server's counters know it.

mod cast;
mod clients;
mod paths;
mod servers;
mod shell;

use std::time::{Duration, Instant};

use self::cast::{Client, Fate, PROGRAMS, Program};
pub use self::clients::CHROMIUM;
use self::clients::{Browser, LOOK, Printer};
use self::paths::Seen;
use self::servers::Servers;
use self::shell::Shell;
use crate::gateway::on_any;
use crate::rig::{Rig, eventually};

on_back_ends!([kernel, packet_offload][programs_return_if_they_can_and_none_is_harmed]);

/// The film's, of 2 s each.
const SEGMENTS: usize = 30;
/// A Chromium that must be read from the disk of a busy machine takes a third of this.
const LONGEST_START: Duration = Duration::from_secs(60);

/// How a program ended, once it has.
type Outcome = Option<Result<(), String>>;

fn programs_return_if_they_can_and_none_is_harmed(io: &str) {
    // A server that is kept waiting for half a second looks like a long poll, and rightly puts a recall off.
    // These programs need little of the processor, so they go first. They inherit this.
    rustix::process::nice(-15).unwrap();
    on_any(io, "", &["download = '40Mbit'\ntarget = '50%'", "price = 5"], |rig| {
        paths::lay(rig, "40mbit");
        let _servers = Servers::start(rig);
        rig.start();
        let (browser, printers) = begin_during_a_download(rig);
        let (history, outcomes) = watch(rig, browser, printers);

        let mut faults = Vec::new();
        for (program, outcome) in PROGRAMS.iter().zip(outcomes) {
            println!("{io} {:17} {}", program.name, timeline(program, &history));
            let outcome = outcome.unwrap_or(Err("it never ended".to_owned()));
            for check in [outcome, check_fate(program, &history)] {
                faults.extend(check.err().map(|fault| format!("{}: {fault}", program.name)));
            }
        }
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    });
}

/// Starting a program takes much of the processor, so no video plays until all have started.
fn begin_during_a_download(rig: &Rig) -> (Browser, Vec<Option<Printer>>) {
    let browser = Browser::start(rig);
    let line = "iperf3 --client 198.19.0.1 --reverse --time 120";
    let _download = Shell::start(&rig.lab.client, &rig.path("download"), line);
    // After 8 s of it, the sustained load stays above the target even if the download falters.
    eventually("the default link has long been full", || {
        std::thread::sleep(LOOK);
        rig.per_link("used_bytes")[0].as_u64() > Some(40_000_000)
    });
    let printers = std::thread::scope(|scope| {
        let start = |program| scope.spawn(move || Printer::start(rig, program));
        let threads: Vec<_> = PROGRAMS.iter().map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    wait_for(rig, |program| !matches!(program.client, Client::Chromium(_)));
    browser.begin_jobs(rig);
    wait_for(rig, |_| true);
    (browser, printers)
}

/// Until every program has ended, reads the server's counters about once a second.
fn watch(
    rig: &Rig,
    mut browser: Browser,
    mut printers: Vec<Option<Printer>>,
) -> (Vec<Seen>, Vec<Outcome>) {
    let start = Instant::now();
    let mut history = vec![Seen::now(rig)];
    let mut outcomes = vec![None; PROGRAMS.len()];
    while outcomes.contains(&None) && start.elapsed() < Duration::from_secs(100) {
        for _ in 0..5 {
            std::thread::sleep(LOOK);
            for (number, outcome) in outcomes.iter_mut().enumerate() {
                *outcome = outcome.take().or_else(|| match &mut printers[number] {
                    Some(printer) => printer.outcome(),
                    None => browser.outcome(&PROGRAMS[number]),
                });
            }
        }
        history.push(Seen::now(rig));
    }
    (history, outcomes)
}

/// Waits until the chosen programs have been sent more than a segment, by when each has all its connections.
fn wait_for(rig: &Rig, chosen: impl Fn(&Program) -> bool) {
    let start = Instant::now();
    loop {
        let seen = Seen::now(rig);
        let is_late =
            |program: &&Program| chosen(program) && seen.to(program).iter().sum::<u64>() < 300_000;
        let Some(late) = PROGRAMS.iter().find(is_late) else { return };
        assert!(start.elapsed() < LONGEST_START, "{} never began", late.name);
        std::thread::sleep(LOOK);
    }
}

/// For each second, the link by which the server sent to a program: 1, 2, `+` for both or `.` for neither.
fn timeline(program: &Program, history: &[Seen]) -> String {
    let mark = |pair: &[Seen]| {
        let [before, after] = [&pair[0], &pair[1]].map(|seen| seen.to(program));
        match [0, 1].map(|link| after[link] > before[link]) {
            [true, true] => '+',
            [true, false] => '1',
            [false, true] => '2',
            [false, false] => '.',
        }
    };
    history.windows(2).map(mark).collect()
}

fn check_fate(program: &Program, history: &[Seen]) -> Result<(), String> {
    let last = history.last().unwrap();
    let [default, metered] = last.to(program);
    let remains = |seen: &Seen| (default - seen.to(program)[0], metered - seen.to(program)[1]);
    // An idle connection may be closed by the metered link.
    let has_returned = history.iter().map(remains).any(|left| left.0 > 750_000 && left.1 < 10_000);
    let was_tried = last.from(program)[0] > 0;
    let fault = match program.fate {
        _ if history[0].from(program)[0] > 0 => "it did not overflow",
        Fate::Returns if !has_returned => {
            "its last three segments did not come by the default link"
        }
        Fate::Stays if was_tried => "it was moved",
        Fate::PutBack if !was_tried => "it was never tried on the default link",
        _ => return Ok(()),
    };
    Err(fault.to_owned())
}
