//! A small router: `/var` is in memory, the zone is a rule in `/etc/TZ`, and there is no `/run` and no `/dev/stdin`.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Command, Output};

use chrono::{DateTime, Utc};
use rustix::process::Signal;
use sapor_core::history::{Recorded, Step};
use sapor_core::wire::Family;
use sapor_lab::server_address;
use sapor_linux::history::History;
use serde_json::Value;

use super::{Router, nft};
use crate::rig::{PATIENCE, Process, SAPOR, attempt, eventually, text, uninterrupted};

const FLASH_BYTES: u64 = 4 << 20;
/// The flash is an overlay, as OpenWrt's is. Only the programs are this machine's.
const MOUNTS: &str = r#"
    mount -t tmpfs -o "size=$1" none "$0" && cd "$0" && mkdir rom upper work root
    mount -t overlay -o lowerdir=rom,upperdir=upper,workdir=work none root && cd root
    mkdir -p etc/sapor dev proc tmp && touch sapor
    for top in usr bin sbin lib lib64; do
        if [ -e /$top ]; then mkdir $top && mount -o bind,ro /$top $top; fi
    done
    mount --bind "$2" sapor && mount -t proc none proc && mount -t tmpfs none dev && mount -t tmpfs none tmp
    mkdir tmp/run && ln -s tmp var && ln -s ../tmp/TZ etc/TZ
    exec sleep 120"#;

struct Small {
    router: Router,
    mounts: Process,
}

impl Small {
    /// Its file says nothing of `control`, `state`, `workers` or `max`.
    fn new() -> Self {
        let router = Router::configured("", &["probe = false", "probe = false\nquota = '20GB'"]);
        let flash = router.path("flash");
        fs::create_dir(&flash).unwrap();
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-ec", MOUNTS]).arg(flash);
        let mounts = Process(command.args([&FLASH_BYTES.to_string(), SAPOR]).spawn().unwrap());
        let small = Self { router, mounts };
        eventually("it is mounted", || small.path("etc/TZ").is_symlink());
        let file = small.router.file();
        let is_default =
            |line: &&str| ["control", "workers", "max"].iter().any(|key| line.starts_with(key));
        small.configure(&Vec::from_iter(file.lines().filter(|line| !is_default(line))).join("\n"));
        small
    }

    /// A file of its, as this process can reach it.
    fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/cwd/{name}", self.mounts.0.id()).into()
    }

    fn configure(&self, text: &str) {
        fs::write(self.path("etc/sapor/sapor.toml"), text).unwrap();
    }

    fn line(&self, command: &str) -> String {
        let enter = format!("nsenter --mount --wd --target {}", self.mounts.0.id());
        format!("env -u TZ -u STATE_DIRECTORY {enter} chroot . /sapor {command}")
    }

    fn attempt(&self, command: &str) -> Output {
        attempt(&self.router.lab.forwarder, &self.line(command))
    }

    #[track_caller]
    fn tell(&self, command: &str) -> String {
        let output = self.attempt(command);
        assert!(output.status.success(), "{command}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    #[track_caller]
    fn ask(&self, command: &str) -> Value {
        serde_json::from_str(&self.tell(&format!("{command} --json"))).unwrap()
    }

    fn start(&mut self) {
        let line = self.line("run --log-format syslog /etc/sapor/sapor.toml");
        let mut command = Command::new("env");
        command.args(line.split(' ').skip(1));
        command.stderr(fs::File::create(self.router.path("log")).unwrap());
        let process = self.router.lab.forwarder.namespace.run(|| Ok(command.spawn()?)).unwrap();
        self.router.process = Some(Process(process));
        eventually("it answers", || self.attempt("status").status.success());
    }

    fn cut_the_power(&mut self) {
        self.router.end(Signal::KILL);
        self.tell("clean");
        fs::remove_dir_all(self.path("tmp/run/sapor")).unwrap();
    }

    fn kilobytes(&self, figure: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.router.pid())).unwrap();
        status.split(figure).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }
}

#[test]
fn what_must_outlast_a_power_cut_is_on_the_flash_and_nothing_else_is() {
    let mut small = Small::new();
    small.start();
    assert_eq!(small.router.calls(1)[0].link(), 0);
    small.tell("link used cable 16GB");
    eventually("it is stored", || {
        ["state", "state.copy", "state.history"]
            .iter()
            .all(|name| small.path("etc/sapor").join(name).exists())
    });
    eventually("there are checkpoints", || {
        small.path("tmp/run/sapor/control.sock.recent").exists()
    });
    assert!(!small.path("run").exists() && !small.path("tmp/lib").exists());
    // An orderly stop leaves no doubt of what has been written.
    assert!(small.router.end(Signal::TERM).success());
    small.start();
    small.cut_the_power();
    small.start();
    assert_eq!(small.ask("status")["links"][1]["used_bytes"].as_u64().unwrap() / 1_000_000, 16_000);
    let recorded = small.ask("history --from yesterday --link fibre")["links"][0].clone();
    assert!(recorded["bytes"].as_u64().unwrap() > 0, "{recorded}");
}

#[test]
fn a_state_that_was_meant_for_a_disk_is_warned_of() {
    let small = Small::new();
    let complaints = || text(&small.attempt("check /etc/sapor/sapor.toml").stderr);
    assert_eq!(complaints(), "");
    let file = fs::read_to_string(small.path("etc/sapor/sapor.toml")).unwrap();
    small.configure(&file.replace("[flows]", "state = '/var/lib/sapor/state'\n[flows]"));
    assert!(complaints().contains("/var/lib/sapor/state is in memory"), "{}", complaints());
}

#[test]
fn days_begin_by_the_rule_in_etc_tz() {
    let small = Small::new();
    // As tzdata has them for Berlin, Jerusalem, Nuuk and Santiago, whose midnight is skipped.
    for (rule, day, from, until) in [
        (
            "CET-1CEST,M3.5.0,M10.5.0/3",
            "2026-10-25",
            "2026-10-24T22:00:00Z",
            "2026-10-25T23:00:00Z",
        ),
        (
            "IST-2IDT,M3.4.4/26,M10.5.0",
            "2026-03-27",
            "2026-03-26T22:00:00Z",
            "2026-03-27T21:00:00Z",
        ),
        (
            "<-02>2<-01>,M3.5.0/-1,M10.5.0/0",
            "2026-07-01",
            "2026-07-01T01:00:00Z",
            "2026-07-02T01:00:00Z",
        ),
        (
            "<-04>4<-03>,M9.1.6/24,M4.1.6/24",
            "2026-09-06",
            "2026-09-06T04:00:00Z",
            "2026-09-07T03:00:00Z",
        ),
        ("UTC", "2026-07-01", "2026-07-01T00:00:00Z", "2026-07-02T00:00:00Z"),
    ] {
        fs::write(small.path("tmp/TZ"), format!("{rule}\n")).unwrap();
        let answer = small.ask(&format!("history --day {day}"));
        let time = |text: &str| DateTime::parse_from_rfc3339(text).unwrap();
        let found = ["from", "until"].map(|end| time(answer[end].as_str().unwrap()));
        assert_eq!(found, [from, until].map(time), "{rule}");
    }
}

#[test]
fn a_running_forwarder_follows_a_change_of_zone() {
    let mut small = Small::new();
    // Of two zones that are 26 hours apart, the eastern is always in a later day.
    let day_in = |hours| (Utc::now() + chrono::TimeDelta::hours(hours)).format("%-d").to_string();
    let day: u32 = day_in(14).parse().unwrap();
    let file = fs::read_to_string(small.path("etc/sapor/sapor.toml")).unwrap();
    small.configure(&file.replace("quota =", &format!("reset_day = {day}\nquota =")));
    fs::write(small.path("tmp/TZ"), "<-12>12\n").unwrap();
    small.start();
    small.tell("link used cable 16GB");
    let used = || small.ask("status")["links"][1]["used_bytes"].as_u64().unwrap();
    assert!(used() >= 16_000_000_000);
    fs::write(small.path("tmp/TZ"), "<+14>-14\n").unwrap();
    eventually("the reset day has come", || used() < 1_000_000);
}

#[test]
fn the_log_goes_to_the_systems_with_its_level() {
    let mut small = Small::new();
    let log = UnixDatagram::bind(small.path("dev/log")).unwrap();
    log.set_read_timeout(Some(PATIENCE)).unwrap();
    small.start();
    let pid = small.router.pid();
    let hears = |priority: &str, words: &str| {
        let mut buffer = [0; 4096];
        let mut lines = std::iter::repeat_with(|| {
            let length = uninterrupted(|| log.recv(&mut buffer)).unwrap();
            text(&buffer[..length])
        });
        let line = lines.find(|line| line.contains(words)).unwrap();
        // The time takes 16 bytes, by which logd knows it.
        assert_eq!((&line[..4], &line[19..]), (priority, &*format!(" sapor[{pid}]: {words}")));
    };
    hears("<30>", "forwarding control=/var/run/sapor/control.sock");
    small.tell("link down cable");
    let news =
        "link cable is down (operator); its connections are ended, and new ones go elsewhere";
    hears("<28>", &format!("{news} link=\"cable\" state=\"down\""));
    assert_eq!(small.router.log(), "");
}

#[test]
fn fw4s_reloads_and_flushes_leave_connections_on_their_links() {
    let mut router = Router::new("", &super::OVERFLOWING);
    let node = &router.lab.forwarder;
    // Its table is emptied and filled in one step. It translates by itself, and drops what conntrack does not know.
    let reload = || {
        nft(
            node,
            "add table inet fw4
            flush table inet fw4
            add chain inet fw4 mangle { type filter hook prerouting priority mangle ; }
            add rule inet fw4 mangle meta mark set 0x10
            add chain inet fw4 forward { type filter hook forward priority filter ; policy drop ; }
            add rule inet fw4 forward ct state vmap { established : accept, related : accept, invalid : drop }
            add rule inet fw4 forward iifname lan0 meta mark 0x10 accept
            add chain inet fw4 srcnat { type nat hook postrouting priority srcnat ; }
            add rule inet fw4 srcnat oifname { wan0, wan1 } meta nfproto ipv4 masquerade",
        )
    };
    reload();
    eventually("sapor has seen it", || router.kernel().contains("chain routed"));
    let calls = router.calls(2);
    reload();
    super::calls::assert_alive(&calls);
    // A flush deletes each table by name, and goes on if one is held.
    for table in ["sapor", "fw4"] {
        attempt(node, &format!("nft delete table inet {table}"));
    }
    eventually("sapor's is there", || router.kernel().contains("chain routed"));
    reload();
    super::calls::assert_alive(&calls);
    assert_eq!(super::calls::by_link(calls.iter().chain(&router.calls(2))), [0, 4, 0]);
    assert!(router.end(Signal::TERM).success());
}

#[test]
fn thousands_of_connections_take_little_memory() {
    let mut small = Small::new();
    small.start();
    let server = server_address(Family::V4);
    let send = || {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        for port in 10_000..15_000 {
            socket.send_to(b"hello", (server, port))?;
        }
        Ok(())
    };
    eventually("they are all known", || {
        small.router.lab.client.namespace.run(send).unwrap();
        small.ask("flows --limit 1")["matched"].as_u64() >= Some(5000)
    });
    eventually("there is a history", || small.path("etc/sapor/state.history").exists());
    // The program's own pages are left out, as a test's is far larger than the static one, whose 6 MB come on top.
    let own = small.kilobytes("RssAnon:");
    println!("{own} kB of its own, and {} kB promised", small.kilobytes("VmData:"));
    assert!(own * 1024 < 14_000_000, "{own} kB");
}

#[test]
fn the_history_leaves_most_of_the_flash_free_and_keeps_its_newest_days() {
    let mut small = Small::new();
    let (now, day) = (Utc::now().timestamp() / 300 * 300, 86_400);
    let step = |at| Step {
        at,
        link: "fibre".into(),
        seconds: 300,
        running_seconds: 299.9,
        full_seconds: 12.3,
        bytes: [1 << 30; 2],
        peak_bps: [9e9; 2],
        target_bps: [Some(8e9); 2],
        capacity_bps: [Some(1e10); 2],
        loss: Some(0.01),
        latency_seconds: Some(0.02),
    };
    let steps = (now - 60 * day..now).step_by(300).map(step).collect();
    let outside = small.router.path("history");
    History::at(&outside).add(&Recorded { steps, ..Recorded::default() }).unwrap();
    assert!(outside.metadata().unwrap().len() > FLASH_BYTES / 4);
    let store = small.path("etc/sapor/state.history");
    fs::copy(&outside, &store).unwrap();
    small.start();
    assert!(small.router.end(Signal::TERM).success());

    fs::copy(&store, &outside).unwrap();
    // SQLite's header has the size of a page, and counts all pages and the free ones.
    let header = fs::read(&outside).unwrap();
    let number = |at: std::ops::Range<usize>| {
        header[at].iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    };
    let taken = number(16..18) * (number(28..32) - number(36..40));
    assert!((FLASH_BYTES / 8..=FLASH_BYTES / 4).contains(&taken), "{taken}");
    let steps = History::at(&outside).read(0, now - 1).unwrap().steps;
    let old = Vec::from_iter(steps.iter().filter(|step| step.link == "fibre" && step.at < now));
    assert_eq!(old.iter().map(|step| step.bytes[0] >> 30).sum::<u64>(), 60 * 288);
    assert!(old.iter().all(|step| step.seconds == 300 || step.at < now - 7 * day));
}
