//! `flows`, `top`, `profile`, metrics and logs, against traffic that is known.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use rand::SeedableRng;
use sapor_core::wire::Family;
use sapor_lab::load::{self, PlannedFlow};
use sapor_lab::server;
use sapor_lab::tap::ReceiverTap;
use serde_json::{Value, json};

use crate::common::exponential;
use crate::overflow::deliver;
use crate::rig::{PATIENCE, Rig, SAPOR, eventually, run, text, uninterrupted};
use crate::traffic::{Traffic, steady};

pub fn scrape(rig: &Rig, request: &str) -> String {
    let mut client =
        rig.lab.forwarder.namespace.run(|| Ok(TcpStream::connect("127.0.0.1:9727")?)).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(client, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    client.read_to_string(&mut response).unwrap();
    response
}

fn is_near(value: &Value, expected: f64, tolerance: f64) -> bool {
    value.as_f64().is_some_and(|value| (value / expected - 1.0).abs() <= tolerance)
}

#[test]
fn flows_gives_each_flows_link_rate_age_and_reason() {
    let mut rig = Rig::empty();
    rig.configure(
        "packet_offload",
        1,
        "pin = '1m'",
        &["tokens = 1\ndownload = '1Gbit'", "tokens = 99"],
    );
    rig.start();
    let _server = server::start(&rig.lab).unwrap();
    let mut schedule = steady(3, 400);
    schedule[0].reply = 972;
    schedule[2].turns = 1;
    schedule.iter_mut().for_each(|flow| flow.start *= 100);
    let _load = load::start(&rig.lab, schedule);
    eventually("the rates are those of the load", || {
        let flows = &rig.ask("flows")["flows"];
        [
            (&flows[0]["rate_bps"], 228.0),
            (&flows[0]["download_rate_bps"], 1000.0),
            (&flows[1]["rate_bps"], 248.0),
        ]
        .iter()
        .all(|&(rate, bytes)| is_near(rate, bytes * 160.0, 0.06))
            && flows[2]["active"] == false
    });
    let flows = rig.ask("flows")["flows"].take();
    let fields = [
        "source",
        "source_port",
        "destination",
        "destination_port",
        "protocol",
        "link",
        "why",
        "because_of",
    ];
    assert_eq!(
        json!([0, 1, 2].map(|at| fields.map(|field| flows[at][field].clone()))),
        json!([
            ["198.18.0.2", 10000, "198.19.0.1", 7000, 17, "fibre", "default", null],
            ["fd00::2", 10001, "fd00:19::1", 7000, 17, "cable", "overflow", "fibre"],
            ["198.18.0.3", 10002, "198.19.0.1", 7000, 17, "cable", "pin", null],
        ])
    );
    assert!(
        flows[0]["age_seconds"].as_f64() > Some(1.0)
            && flows[2]["silent_seconds"].as_f64() >= Some(1.0)
    );
    for (filter, matched, shown) in [
        ("--link cable", 2, 2),
        ("--source 198.18.0.0/24 --link cable", 1, 1),
        ("--destination fd00:19::1", 1, 1),
        ("--port 7000 --protocol UDP -n 1", 3, 1),
        ("--port 10002", 1, 1),
        ("--protocol tcp", 0, 0),
        ("--min-rate 100kbit", 1, 1),
    ] {
        let listing = rig.ask(&format!("flows {filter}"));
        assert_eq!(
            (listing["matched"].as_u64(), listing["flows"].as_array().unwrap().len()),
            (Some(matched), shown),
            "{filter}"
        );
    }
    let table = rig.tell("flows -n 2");
    let parts = ["[fd00::2]:10001", "default link", "overflow: fibre was full", "2 of 3 flows"];
    assert!(parts.iter().all(|part| table.contains(part)), "{table}");
    assert!(rig.refuse("flows --link lte").contains("no link is named \"lte\""));
}

#[test]
fn metrics_are_off_until_configured_then_on_loopback_and_pass_promtool() {
    let mut rig = Rig::new("packet", 1, &["tokens = 4", "quota = '1GB'\ndownload = '1Gbit'"]);
    assert_eq!(run(&rig.lab.forwarder, "ss -Hltn"), "");
    rig.process = None;
    rig.edit("[flows]", "[metrics]\n[flows]");
    rig.edit("'cable'", r#"'c"a\b{le} 1'"#);
    rig.edit("\"cable\"", r#"'c"a\b{le} 1'"#);
    rig.start();
    assert!(run(&rig.lab.forwarder, "ss -Hltn").contains(" 127.0.0.1:9727 "));
    let _server = server::start(&rig.lab).unwrap();
    let bytes = deliver(&rig, steady(10, 5)).bytes();

    let response = scrape(&rig, "GET /metrics");
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200")
            && head.contains(&format!("Content-Length: {}\r", body.len()))
    );
    for line in [
        format!("sapor_link_sent_bytes_total{{link=\"fibre\"}} {}", bytes[0]),
        format!(r#"sapor_link_sent_bytes_total{{link="c\"a\\b{{le}} 1"}} {}"#, bytes[1]),
        "sapor_link_overflowed_flows_total{link=\"fibre\"} 6".to_owned(),
        "sapor_link_state{link=\"fibre\",state=\"up\"} 1".to_owned(),
        "sapor_dropped_packets_total{reason=\"no_route\"} 0".to_owned(),
        "sapor_sent_packets_total 50".to_owned(),
        "sapor_link_up{link=\"fibre\"} 1".to_owned(),
        r#"sapor_link_download_target_bytes_per_second{link="c\"a\\b{le} 1"} 100000000"#.to_owned(),
    ] {
        assert!(body.lines().any(|own| own == line), "{line} is not in\n{body}");
    }
    let manual = include_str!("../../docs/reference/metrics.md");
    for name in body.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not documented");
    }
    std::fs::write(rig.path("metrics"), body).unwrap();
    let promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(rig.path("metrics")).unwrap())
        .output();
    let promtool = promtool.expect("this test needs promtool: run scripts/test");
    assert!(promtool.status.success(), "{promtool:?}");
    for (request, code) in
        [("GET /", 404), ("POST /metrics", 405), ("HEAD /metrics?x", 200), ("\u{1}", 400)]
    {
        assert!(scrape(&rig, request).starts_with(&format!("HTTP/1.1 {code}")), "{request}");
    }
    rig.edit("/control", "/other");
    assert!(
        text(&rig.sapor("timeout 20", "run").stderr)
            .contains("metrics cannot be served on 127.0.0.1:9727")
    );
}

#[test]
fn a_log_in_json_is_nothing_else_and_systemd_is_told_when_it_forwards() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", ""]);
    let systemd = std::os::unix::net::UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    rig.start_behind(
        &["env", &format!("NOTIFY_SOCKET={}", rig.path("notify").display())],
        &["--log-format", "json"],
    );
    let mut said = [0; 64];
    assert!(uninterrupted(|| systemd.recv(&mut said)).is_ok() && said.starts_with(b"READY=1"));
    rig.tell("link down fibre");
    rig.edit("capacity", "capacty");
    rig.refuse("reload");
    rig.end(rustix::process::Signal::TERM);
    let log = rig.log() + &text(&rig.sapor("", "run --log-format json").stderr);
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines.iter().any(|line| line["link"] == "fibre"
            && line["state"] == "down"
            && line["level"] == "WARN")
    );
    assert_eq!(
        lines
            .iter()
            .filter(|line| line["level"] == "ERROR" && line["timestamp"].is_string())
            .count(),
        2
    );
}

#[test]
fn the_live_profile_is_that_of_the_traffic_and_the_planner_reads_it() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["tokens = 60\ndownload = '1Gbit'", "tokens = 999"]);
    rig.start();
    assert!(rig.refuse("profile").contains("has measured no flow"));
    // 100 flows a second for 0.5 s each, of 20 packets a second: 80 kbit/s out and 160 kbit/s back.
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let mut start = 0.0;
    let flow = |_| {
        start += exponential(&mut random, 0.01);
        let start = Duration::from_secs_f64(start);
        let gap = Duration::from_millis(50);
        PlannedFlow {
            reply: 972,
            family: Family::V4,
            start,
            gap,
            turns: 11,
            payload: 472,
            ..PlannedFlow::DATAGRAM
        }
    };
    let schedule: Vec<PlannedFlow> = (0..1000).map(flow).collect();
    let _server = server::start(&rig.lab).unwrap();
    // A change starts the observation afresh.
    rig.edit("tokens = 999", "tokens = 9999");
    rig.tell("reload");
    let began = std::time::Instant::now();
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let sent = load::start(&rig.lab, schedule).join().unwrap();
    eventually("every packet has arrived", || tap.record().datagrams() >= sent.datagrams);
    eventually("every flow has been measured", || rig.status()["flows"] == 0);
    let record = tap.finish().unwrap();

    let file = rig.path("live.toml");
    let route = rig.status()["routes"][0].take();
    rig.tell(&format!("profile -o {}", file.display()));
    let seconds = began.elapsed().as_secs_f64();
    let overflow = record.flows_by_link()[1] as f64 / 1000.0;
    assert_eq!(
        (&route["offered_flows"], &route["measured_overflow"]),
        (&json!(1000), &json!(overflow))
    );
    // A flow holds its token for 0.5 s, `idle` and half an interval.
    let erlangs = 1000.0 / seconds * 1.55;
    let erlang_b = (1..=60)
        .fold(1.0, |blocking, slots| erlangs * blocking / (f64::from(slots) + erlangs * blocking));
    assert!(is_near(&route["predicted_overflow"], erlang_b, 0.15), "{route} against {erlang_b}");
    assert!(rig.tell("status").contains("% predicted"));

    let plan = &rig.ask(&format!("plan targets --traffic {}", file.display()))["routes"][0];
    let offered = record.bytes().iter().sum::<u64>() as f64 * 8.0 / seconds;
    assert!(
        is_near(&plan["offered_bps"], offered, 0.05)
            && is_near(&plan["download_offered_bps"], 2.0 * offered, 0.05),
        "{plan} against {offered}"
    );
    assert!(
        rig.refuse(&format!("profile -o {}", rig.path("sapor.toml").display()))
            .contains("is left alone")
    );
}

/// A terminal, in which a shell's command line runs.
struct Tmux(tempfile::TempDir);

impl Tmux {
    fn start(line: &str) -> Self {
        let tmux = Self(tempfile::tempdir().unwrap());
        tmux.run(&["new-session", "-d", "-x", "80", "-y", "24", line]);
        tmux
    }

    fn run(&self, words: &[&str]) -> String {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path().join("tmux")).args(words);
        text(&command.output().expect("this test needs tmux: run scripts/test").stdout)
    }

    fn shows(&self, parts: &[&str]) {
        eventually(&format!("it shows {parts:?}"), || {
            let screen = self.run(&["capture-pane", "-p"]);
            println!("{screen}");
            parts.iter().all(|part| screen.contains(part))
        })
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        self.run(&["kill-server"]);
    }
}

#[test]
fn long_work_gives_a_sign_of_life_with_or_without_a_terminal_and_short_work_none() {
    let reading = |seconds: u32| format!("sleep {seconds} | {SAPOR} measure -");
    let logged = |seconds: u32| {
        text(&Command::new("sh").args(["-c", &reading(seconds)]).output().unwrap().stderr)
    };
    assert!(logged(0).starts_with("error: "));
    let log = logged(4);
    assert!(log.starts_with("reading ") && log.contains(" s\nerror: "), "{log}");

    let tmux = Tmux::start(&format!("{}; sleep 20", reading(4)));
    tmux.shows(&["reading "]);
    tmux.shows(&["error: "]);
    assert!(tmux.run(&["capture-pane", "-p"]).starts_with("error: "));
}

#[test]
fn top_ends_when_its_terminal_hangs_up() {
    let rig = Rig::new("packet", 1, &[""]);
    let (file, ended) = (rig.path("sapor.toml"), rig.path("ended"));
    // The shell passes no signal on.
    let top = format!("timeout --foreground -s KILL 30 {SAPOR} top {}", file.display());
    let tmux = Tmux::start(&format!("trap : HUP; {top}; echo $? > {}", ended.display()));
    tmux.shows(&["q quits"]);
    drop(tmux);
    eventually("it has ended", || std::fs::read_to_string(&ended).is_ok_and(|code| code == "1\n"));
}

#[test]
fn top_fits_80_columns_and_any_other_terminal_and_gives_it_back() {
    let mut rig =
        Rig::new("packet", 1, &["tokens = 10\ntarget = '360kbit'", "tokens = 99\nquota = '1GB'"]);
    let _traffic = Traffic::start(&rig, 12);
    // The terminal ends by itself, should the test fail.
    let line = format!(
        "timeout --foreground 60 {SAPOR} top --interval 100ms {}; echo ended $?; stty -a; sleep 20",
        rig.path("sapor.toml").display()
    );
    let tmux = Tmux::start(&line);
    // Nothing is cut short: these end their lines.
    tmux.shows(&[
        "q quits\n",
        "% of 360 kbit/s\n",
        "fixed number of flows",
        " ms\n",
        "  overflow\n",
    ]);
    tmux.shows(&[
        "12 flows",
        "fibre  up for ",
        "room for 97",
        "█│█",
        "▇▇▇",
        "of 1 GB used",
        "resets on",
    ]);
    tmux.run(&["resize-window", "-x", "120", "-y", "30"]);
    tmux.shows(&["overflow: fibre was full"]);
    tmux.run(&["resize-window", "-x", "44", "-y", "24"]);
    tmux.shows(&[
        "% of 360 kbit/s\n",
        "fixed number of flows",
        "███",
        "·│·",
        "▇▇▇",
        "198.18.0.2:10000",
    ]);
    // Each of these headings differs from the one before it, cut short.
    tmux.run(&["resize-window", "-x", "9", "-y", "3"]);
    tmux.shows(&["sapor\n"]);
    tmux.run(&["resize-window", "-x", "78", "-y", "5"]);
    tmux.shows(&["packets/s"]);
    tmux.run(&["resize-window", "-x", "1", "-y", "1"]);
    tmux.shows(&["s\n"]);
    tmux.run(&["resize-window", "-x", "100", "-y", "30"]);
    let frame = rig.tell("top");
    assert!(
        frame.contains("with 10 flows  full")
            && frame.lines().all(|line| line.chars().count() <= 80)
    );
    rig.end(rustix::process::Signal::TERM);
    tmux.shows(&["no forwarder is listening"]);
    tmux.run(&["send-keys", "q"]);
    tmux.shows(&["ended 0", " icanon ", " echo "]);
}
