//! The near side: starts the programs, and watches them for errors and stalls.

use std::time::{Duration, Instant};

use super::cast::{Client, PROGRAMS, Program};
use super::shell::Shell;
use super::{LONGEST_START, Outcome, SEGMENTS};
use crate::rig::Rig;

pub const LOOK: Duration = Duration::from_millis(200);
/// Five seconds, where no program pauses for more than two by itself. Looks are counted, and not time,
/// so that a machine that stands still is no stall.
const STALL: u32 = 25;

pub const CHROMIUM: &str = "chromium --headless --no-sandbox --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage \
    --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 198.19.0.*, EXCLUDE 127.0.0.1' --ignore-certificate-errors \
    --user-data-dir=profile --enable-logging=stderr";
const CURL: &str = "curl() { command curl --silent --show-error --fail --fail-early --insecure --no-buffer \"$@\"; }";
const SSH: &str = "ssh -F none -i ../identity -l guest -o BatchMode=yes -o LogLevel=error \
    -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null";

/// One Chromium, with one page, for all of its jobs.
pub struct Browser(Shell);

impl Browser {
    /// Returns when the page has loaded.
    pub fn start(rig: &Rig) -> Self {
        let page = rig.path("page.html");
        std::fs::write(&page, include_str!("page.html")).unwrap();
        let job = |program: &Program| match program.client {
            Client::Chromium(action) => format!("{}={action},{}&", program.name, program.url()),
            _ => String::new(),
        };
        let query: String = PROGRAMS.iter().map(job).collect();
        let line = format!("{CHROMIUM} 'file://{}?{query}#{SEGMENTS}'", page.display());
        let mut browser = Self(Shell::start(&rig.lab.client, &rig.path("chromium"), &line));
        let start = Instant::now();
        while browser.said("page").is_none() {
            assert!(start.elapsed() < LONGEST_START, "no page was loaded: {}", browser.0.errors());
            std::thread::sleep(LOOK);
        }
        browser
    }

    pub fn begin_jobs(&self, rig: &Rig) {
        std::fs::write(rig.path("go.js"), "").unwrap();
    }

    /// How a job ended, once it has.
    pub fn outcome(&mut self, program: &Program) -> Outcome {
        self.said(program.name).map(|end| if end == "done" { Ok(()) } else { Err(end) })
    }

    fn said(&mut self, subject: &str) -> Option<String> {
        let console = self.0.errors();
        assert!(self.0.end().is_none(), "Chromium ended: {console}");
        let (_, rest) = console.split_once(&format!("\"{subject}: "))?;
        Some(rest.split_once('"')?.0.to_owned())
    }
}

/// A program whose output must keep growing until it is whole.
pub struct Printer {
    shell: Shell,
    expected: Vec<u8>,
    may_rest: bool,
    printed: u64,
    idle_looks: u32,
    most_idle_looks: u32,
}

impl Printer {
    pub fn start(rig: &Rig, program: &Program) -> Option<Self> {
        let (Client::Shell(line, expected) | Client::Fitful(line, expected)) = program.client
        else {
            return None;
        };
        let (url, host, port) = (program.url(), program.host(), program.port());
        let line = format!("{CURL}; URL={url} HOST={host} SSH='{SSH} -p {port}'; {line}");
        Some(Self {
            shell: Shell::start(&rig.lab.client, &rig.path(program.name), &line),
            expected: std::fs::read(rig.path(expected)).unwrap(),
            may_rest: matches!(program.client, Client::Fitful(..)),
            printed: 0,
            idle_looks: 0,
            most_idle_looks: 0,
        })
    }

    /// How it ended, once it has. Call this once a [`LOOK`].
    pub fn outcome(&mut self) -> Outcome {
        let printed = self.shell.output().metadata().unwrap().len();
        self.idle_looks =
            if printed > 0 && printed == self.printed { self.idle_looks + 1 } else { 0 };
        self.most_idle_looks = self.most_idle_looks.max(self.idle_looks);
        self.printed = printed;

        let (status, errors) = (self.shell.end()?, self.shell.errors());
        Some(if !status.success() || !errors.is_empty() {
            Err(format!("{status}: {errors}"))
        } else if std::fs::read(self.shell.output()).unwrap() != self.expected {
            Err(format!("its {printed} bytes are not the {} served", self.expected.len()))
        } else if self.most_idle_looks > STALL && !self.may_rest {
            Err(format!("it stalled for {:?}", LOOK * self.most_idle_looks))
        } else {
            Ok(())
        })
    }
}
