//! `sapor verify`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde_json::Value;

use crate::commands::{AS_NOBODY, public_copy};
use crate::lists::assert_has_released_fields;
use crate::rig::{SAPOR, text};

/// These tests run at one raised priority, so they would keep each other's forwarders waiting.
static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// Runs a command line ahead of the other tests, as `verify` gives no verdict if it is kept waiting.
fn with_priority(line: &str) -> (Option<i32>, Value) {
    let Output { status, stdout, stderr } =
        Command::new("nice").args(["-n", "-10", "sh", "-c", line]).output().unwrap();
    (status.code(), serde_json::from_slice(&stdout).unwrap_or_else(|_| panic!("{}", text(&stderr))))
}

/// Other tests may keep the machine busy, but only evidence of that excuses a right forwarder.
fn passes_or_was_held_up(case: &Value) -> bool {
    case["verdict"] == "pass"
        || (case["verdict"] == "inconclusive" && case["strain"][0].is_string())
}

fn verdicts(report: &Value) -> Vec<&str> {
    report["cases"]
        .as_array()
        .unwrap()
        .iter()
        .map(|case| case["verdict"].as_str().unwrap())
        .collect()
}

/// Starts `verify` on one policy, and waits until it is sending.
fn start_sending() -> Child {
    let mut command = Command::new("nice");
    command.args(["-n", "-10", SAPOR, "verify", "--time", "10s", "--policy", "least-loaded"]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut progress = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    assert!(progress.any(|line| line.starts_with("sending: ") && !line.contains(" 0%")));
    child
}

/// The process number of its one forwarder.
fn forwarder_of(verify: &Child) -> u32 {
    let children = Command::new("pgrep").args(["-P", &verify.id().to_string()]).output().unwrap();
    text(&children.stdout).trim().parse().unwrap()
}

/// A forwarder that is `sapor`, after a change to its configuration.
fn altered(directory: &std::path::Path, change: &str) -> String {
    let path = directory.join("altered").display().to_string();
    let script = format!("#!/bin/sh\nsed -i \"{change}\" \"$2\" && exec '{SAPOR}' \"$@\"\n");
    assert!(
        Command::new("sh")
            .args(["-c", "printf %s \"$1\" > \"$0\" && chmod +x \"$0\"", &path, &script])
            .status()
            .unwrap()
            .success()
    );
    path
}

#[test]
fn every_policy_passes_for_an_ordinary_user_and_the_report_stands_alone() {
    let _turn = TURN.lock();
    let directory = tempfile::tempdir().unwrap();
    let sapor = public_copy(directory.path());
    let page = directory.path().join("page.html");
    std::os::unix::fs::chown(directory.path(), Some(65534), None).unwrap();
    let (code, report) = with_priority(&format!(
        "{AS_NOBODY} env -i {sapor} verify --json --report {}",
        page.display()
    ));
    assert_has_released_fields("verify", &report);
    assert!(matches!(code, Some(0 | 3)) && verdicts(&report).len() == 10, "{report:#}");
    assert!(report["cases"].as_array().unwrap().iter().all(passes_or_was_held_up), "{report:#}");
    let ordered = &report["cases"][0];
    let [wire, ideal] =
        ["wire_shares", "ideal_shares"].map(|shares| ordered[shares][0].as_f64().unwrap());
    assert!(ordered["name"] == "ordered" && (0.5..0.7).contains(&wire), "{report:#}");
    assert!((wire - ideal).abs() <= 0.01 || ordered["verdict"] == "inconclusive", "{report:#}");
    let page = std::fs::read_to_string(page).unwrap();
    assert!(
        page.matches("<svg").count() == 10
            && page.contains(if code == Some(0) { "PASS" } else { "INCONCLUSIVE" })
            && !page.contains("src=")
            && !page.contains("href=")
    );
}

#[test]
fn a_wrong_policy_fails_and_a_right_one_beside_it_passes() {
    let _turn = TURN.lock();
    let directory = tempfile::tempdir().unwrap();
    let wrong =
        altered(directory.path(), "s/'ordered'/'least-loaded'/; s/'sticky-random'/'ordered'/");
    let line = format!(
        "{SAPOR} verify --time 20s --json --policy ordered,sticky-random,single --forwarder {wrong}"
    );
    let (code, report) = with_priority(&line);
    assert_eq!((code, &verdicts(&report)[..2]), (Some(1), &["fail"; 2][..]), "{report:#}");
    assert!(passes_or_was_held_up(&report["cases"][2]), "{report:#}");
}

#[test]
fn a_forwarder_that_waits_for_a_processor_gives_no_verdict() {
    let _turn = TURN.lock();
    let verify = start_sending();
    let forwarder = forwarder_of(&verify);
    let schedule = |words: &[&str]| {
        let output =
            Command::new(words[0]).args(&words[1..]).arg(forwarder.to_string()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    // For four seconds, the forwarder alone gets only what a busy thread leaves of one core.
    let core = sched_getcpu();
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).unwrap();
    schedule(&["taskset", "--all-tasks", "--cpu-list", "--pid", &core.to_string()]);
    schedule(&["chrt", "--all-tasks", "--idle", "--pid", "0"]);
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(4) {}
    schedule(&["chrt", "--all-tasks", "--other", "--pid", "0"]);

    let output = verify.wait_with_output().unwrap();
    let report = text(&output.stdout);
    assert!(output.status.code() == Some(3) && report.contains("the forwarder waited"), "{report}");
}

#[test]
fn a_machine_that_stalls_gives_no_verdict_and_a_kill_leaves_no_forwarder() {
    let _turn = TURN.lock();
    let stalled = start_sending();
    let pid = Pid::from_child(&stalled);
    kill_process(pid, Signal::STOP).unwrap();
    // The stall itself, of over three times the forwarder's `idle`.
    std::thread::sleep(Duration::from_secs(1));
    kill_process(pid, Signal::CONT).unwrap();
    let output = stalled.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(3) && text(&output.stdout).contains("could not keep up"),
        "{}",
        text(&output.stdout)
    );

    let mut killed = start_sending();
    let program = format!("/proc/{}/exe", forwarder_of(&killed));
    assert!(std::fs::read_link(&program).is_ok());
    killed.kill().and_then(|()| killed.wait()).unwrap();
    crate::rig::eventually("its forwarder has ended", || std::fs::read_link(&program).is_err());
}

#[test]
fn a_workload_is_compared_with_the_simulator_and_a_wrong_forwarder_fails() {
    let _turn = TURN.lock();
    let directory = tempfile::tempdir().unwrap();
    // UDP flows that are all under way together, so that the bytes do not depend on when the machine has time.
    let workload = directory.path().join("own.toml");
    let flows = "{ kind = 'stream', rate = '50kbit', direction = 'upload' }, ".repeat(20);
    std::fs::write(&workload, format!("length = '2s'\ndirection = 'upload'\ntraffic = [{flows}]"))
        .unwrap();
    for (program, verdict) in
        [(SAPOR, "pass"), (&altered(directory.path(), "s/hash/single/"), "fail")]
    {
        let line = format!(
            "{SAPOR} verify --workload {} --policy hash --runs 2 --json --forwarder {program}",
            workload.display()
        );
        let (_, report) = with_priority(&line);
        assert!(
            report["verdict"] == verdict
                && report["cases"][0]["costly_share"]["simulated"].as_f64() > Some(0.2),
            "{report:#}"
        );
    }
}

#[test]
fn a_mesh_passes_for_an_ordinary_user_and_fails_if_its_routers_keep_no_reserve() {
    let _turn = TURN.lock();
    let directory = tempfile::tempdir().unwrap();
    let mesh = "verify --json --mesh 4 --erlangs 10 --slots 10 --reserve 3 --time 20s";
    let (_, report) =
        with_priority(&format!("{AS_NOBODY} env -i {} {mesh}", public_copy(directory.path())));
    let case = &report["cases"][0];
    assert!(passes_or_was_held_up(case) && case["flows"].as_u64() > Some(500), "{report:#}");
    assert!(case["wire_links"].as_f64() > Some(1.0) && case["model_lost"].is_f64(), "{report:#}");
    let wrong = altered(directory.path(), "s/reserve = 3/reserve = 0/");
    let (code, report) = with_priority(&format!("{SAPOR} {mesh} --forwarder {wrong}"));
    assert!(
        code != Some(0) && report["cases"][0]["faults"].to_string().contains("path"),
        "{report:#}"
    );
}

#[test]
fn another_programs_policy_passes() {
    let _turn = TURN.lock();
    let program = crate::own_policy::program();
    let (_, report) =
        with_priority(&format!("{program} verify --json --time 10s --policy nearest"));
    let case = &report["cases"][0];
    assert!(case["name"] == "nearest" && passes_or_was_held_up(case), "{report:#}");
    assert!(case["wire_overflow"].as_f64() > Some(0.2), "{report:#}");
}
