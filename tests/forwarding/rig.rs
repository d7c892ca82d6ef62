//! A lab with `sapor run` in it.

use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use sapor_lab::{Lab, Node};
use serde_json::Value;

use crate::common::links_and_route;

pub const SAPOR: &str = env!("CARGO_BIN_EXE_sapor");
/// Only a bound on waiting for what should come at once: no test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// Names the default place of the state, which must not be the machine's own.
const STATE_DIRECTORY: &str = "STATE_DIRECTORY";

/// Runs a command without the right to load BPF.
pub const WITHOUT_BPF: [&str; 2] = ["setpriv", "--bounding-set=-bpf,-sys_admin"];

/// For a test that uses all the processor that it can get. The threads and processes that it starts inherit this.
pub fn yield_to_other_tests() {
    rustix::process::nice(10).unwrap();
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Repeats a wait that a signal cuts short. The end of another test's child can do that to any with a timeout.
pub fn uninterrupted<T>(mut wait: impl FnMut() -> std::io::Result<T>) -> std::io::Result<T> {
    loop {
        match wait() {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Runs a command line, split at spaces, in a node.
pub fn attempt(node: &Node, line: &str) -> Output {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    node.namespace
        .run(|| Ok(command.args(words).output()?))
        .unwrap_or_else(|error| panic!("{line}: {error}"))
}

#[track_caller]
pub fn run(node: &Node, line: &str) -> String {
    let output = attempt(node, line);
    assert!(output.status.success(), "{line}: {}{}", text(&output.stdout), text(&output.stderr));
    text(&output.stdout)
}

/// A child process that does not outlive its test.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Rig {
    pub lab: Lab,
    pub process: Option<Process>,
    pub directory: tempfile::TempDir,
    pub program: String,
}

impl Rig {
    /// A lab in which nothing forwards yet.
    pub fn empty() -> Self {
        let lab = crate::wires::lab().expect("this test needs root: run scripts/test");
        Self {
            lab,
            process: None,
            directory: tempfile::tempdir().unwrap(),
            program: SAPOR.to_owned(),
        }
    }

    pub fn new(io: &str, workers: usize, links: &[&str]) -> Self {
        let mut rig = Self::empty();
        rig.configure(io, workers, "", links);
        rig.start();
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes the configuration, with more keys for `[flows]` and for each link. An `io` that ends in
    /// `_offload` turns that on, and `auto` leaves it to the forwarder.
    pub fn configure(&self, io: &str, workers: usize, flows: &str, links: &[&str]) {
        let control = self.path("control");
        let (io, offload) = match io {
            "packet" | "xdp" => (io, "offload = false\n"),
            _ => io.strip_suffix("_offload").map_or((io, ""), |io| (io, "offload = true\n")),
        };
        let text = format!(
            "[forwarder]\ninterfaces = ['lan0']\nio = '{io}'\nworkers = {workers}\ncontrol = {control:?}\n\
             {offload}[flows]\nmax = 50_000\n{flows}\n{}",
            links_and_route(links)
        );
        std::fs::write(self.path("sapor.toml"), text).unwrap();
    }

    pub fn file(&self) -> String {
        std::fs::read_to_string(self.path("sapor.toml")).unwrap()
    }

    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        let text = self.file();
        assert!(text.contains(from), "{from} is not in {text}");
        std::fs::write(self.path("sapor.toml"), text.replacen(from, to, 1)).unwrap();
    }

    pub fn start(&mut self) {
        self.start_behind(&[], &[]);
    }

    /// Starts it with more flags, by a command that ends in running its last arguments.
    pub fn start_behind(&mut self, wrapper: &[&str], flags: &[&str]) {
        let words = [wrapper, &[&self.program, "run"], flags].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).arg(self.path("sapor.toml")).stdout(Stdio::null());
        command.env(STATE_DIRECTORY, self.directory.path());
        command.stderr(File::create(self.path("log")).unwrap());
        let mut process =
            Process(self.lab.forwarder.namespace.run(|| Ok(command.spawn()?)).unwrap());
        eventually("the forwarder listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the forwarder ended");
            std::os::unix::net::UnixStream::connect(self.path("control")).is_ok()
        });
        self.process = Some(process);
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn end(&mut self, signal: Signal) -> std::process::ExitStatus {
        self.signal(signal);
        self.process.take().unwrap().0.wait().unwrap()
    }

    /// With offload, waits until the kernel has at least so many flows.
    pub fn let_offload(&self, flows: u64) {
        eventually("the flows are offloaded", || {
            let status = self.status();
            status["offload"] == false || status["offloaded_flows"].as_u64() >= Some(flows)
        });
    }

    pub fn workers_sleep(&self) -> bool {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
        let mut states =
            threads.filter_map(|own| std::fs::read_to_string(own.ok()?.path().join("stat")).ok());
        states.all(|state| !state.contains("(worker-") || state.contains(") S "))
    }

    /// Runs `work` while no thread of the forwarder can, so that what arrives was carried by the kernel.
    pub fn frozen<T>(&self, work: impl FnOnce() -> T) -> T {
        self.signal(Signal::STOP);
        eventually("every thread has stopped", || {
            let mut threads = std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            threads.all(|thread| {
                std::fs::read_to_string(thread.unwrap().path().join("stat"))
                    .unwrap()
                    .contains(") T ")
            })
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        self.signal(Signal::CONT);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Runs `sapor COMMAND CONFIG`, behind `wrapper` if there is one.
    pub fn sapor(&self, wrapper: &str, command: &str) -> Output {
        let (directory, file) = (self.directory.path().display(), self.path("sapor.toml"));
        let sapor = format!("env {STATE_DIRECTORY}={directory} {wrapper} {SAPOR}");
        attempt(&self.lab.forwarder, &format!("{sapor} {command} {}", file.display()))
    }

    /// What a command that succeeds prints.
    #[track_caller]
    pub fn tell(&self, command: &str) -> String {
        let output = self.sapor("", command);
        assert!(output.status.success(), "{command}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    #[track_caller]
    pub fn ask(&self, command: &str) -> Value {
        serde_json::from_str(&self.tell(&format!("{command} --json"))).unwrap()
    }

    /// The complaint of one that fails.
    #[track_caller]
    pub fn refuse(&self, command: &str) -> String {
        let output = self.sapor("timeout 20", command);
        assert_eq!(output.status.code(), Some(1), "{command}: {output:?}");
        text(&output.stderr)
    }

    pub fn status(&self) -> Value {
        self.ask("status")
    }

    pub fn per_link(&self, field: &str) -> Vec<Value> {
        self.status()["links"].as_array().unwrap().iter().map(|link| link[field].clone()).collect()
    }

    /// The reasons for which anything was dropped, with their counts.
    pub fn drops(&self) -> Vec<(String, u64)> {
        let all = self.status()["drops"].as_object().unwrap().clone().into_iter();
        all.map(|(reason, count)| (reason, count.as_u64().unwrap()))
            .filter(|(_, count)| *count > 0)
            .collect()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "the forwarder's log:\n{}{}",
                self.log(),
                text(&self.sapor("", "status").stdout)
            );
            let lab = &self.lab;
            let nodes =
                [&lab.client, &lab.forwarder].into_iter().chain(&lab.links).chain([&lab.server]);
            for (name, node) in
                ["client", "forwarder", "link1", "link2", "link3", "server"].iter().zip(nodes)
            {
                let counts = attempt(node, "cat /proc/net/dev").stdout;
                eprintln!("where packets went, at {name}:\n{}", text(&counts));
            }
        }
    }
}
