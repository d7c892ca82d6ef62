//! Floods, clients that misbehave, a worker that dies, and privileges.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::commands::public_copy;
use crate::reports::scrape;
use crate::rig::{Rig, eventually, run, uninterrupted};
use crate::traffic::{Traffic, flood};

on_two_back_ends!(
    a_flood_of_ten_times_the_table_takes_no_memory_and_disturbs_no_flow,
    a_worker_that_dies_ends_the_process_with_an_error,
);

/// A field of each thread's status, by the thread's name.
pub fn of_threads(rig: &Rig, field: &str) -> Vec<(String, String)> {
    let value = |status: &str, field: &str| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap()
            .trim_matches([':', ' ', '\t'])
            .to_owned()
    };
    let threads = std::fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap();
    let statuses = threads
        .filter_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")).ok());
    statuses.map(|status| (value(&status, "Name"), value(&status, field))).collect()
}

fn kilobytes(rig: &Rig) -> u64 {
    of_threads(rig, "RssAnon")[0].1.trim_end_matches(" kB").parse().unwrap()
}

fn a_flood_of_ten_times_the_table_takes_no_memory_and_disturbs_no_flow(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 2, "idle = '1m'", &["tokens = 4", "tokens = 6", "tokens = 99999"]);
    rig.edit("max = 50_000", "max = 4000");
    rig.start();
    let traffic = Traffic::start(&rig, 12);
    flood(&rig, 0..4000);
    eventually("it says that the table is full", || rig.log().contains("untracked"));
    // The first checkpoint of a full table takes the memory that later ones use again.
    let checkpoint = || std::fs::read_to_string(rig.path("control.flows")).unwrap_or_default();
    eventually("the table has been saved", || checkpoint().lines().count() > 3990);
    let before = kilobytes(&rig);
    flood(&rig, 4000..44_000);
    let untracked = || rig.status()["untracked_packets"].as_u64();
    eventually("the flood has left the rings", || untracked() >= Some(40_012));
    // Even seven bytes kept for each of them would show. A checkpoint that is being made has some for a moment.
    eventually("it has kept nothing", || kilobytes(&rig) < before + 256);
    assert_eq!((untracked(), rig.log().matches("untracked").count()), (Some(40_012), 1));
    assert_eq!(rig.ask("flows")["flows"].as_array().unwrap().len(), 4000);
    traffic.comes_to(&[(&[0], 4), (&[1], 6), (&[2], 2)]);
    traffic.assert_whole();
}

#[test]
fn slow_silent_and_oversized_clients_and_a_log_that_no_one_reads_stall_nothing() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "pin = '1m'\n[metrics]", &["tokens = 2", "tokens = 99999"]);
    // The log's pipe is full from the start.
    let fifo = rig.path("fifo").display().to_string();
    run(&rig.lab.forwarder, &format!("mkfifo {fifo}"));
    let mut unread = std::fs::File::options().read(true).write(true).open(&fifo).unwrap();
    unread.write_all(&[b'\n'; 1 << 16]).unwrap();
    rig.start_behind(&["sh", "-c", &format!("exec \"$@\" 2>{fifo}"), "sh"], &["-v"]);
    let traffic = Traffic::start(&rig, 4);
    flood(&rig, 0..5000);

    let control = || UnixStream::connect(rig.path("control")).unwrap();
    let metrics =
        || rig.lab.forwarder.namespace.run(|| Ok(TcpStream::connect("127.0.0.1:9727")?)).unwrap();
    let mut clients: Vec<Box<dyn Write>> = Vec::new();
    let listing = r#"{"Flows":{"min_rate_bps":0}}"#.to_owned() + "\n";
    for request in [
        &listing,
        "",
        "{\"Sta",
        "GET /metrics HTTP/1.1\r\nHost: ",
        "\u{1}\n\n",
        &"x".repeat(100_000),
    ] {
        for _ in 0..70 {
            for mut client in [Box::new(control()) as Box<dyn Write>, Box::new(metrics())] {
                // It may hang up on a request that is too long.
                let _ = client.write_all(request.as_bytes());
                clients.push(client);
            }
        }
        assert!(scrape(&rig, "GET /metrics").contains("sapor_link_up{link=\"fibre\"} 1"));
        assert_eq!(rig.status()["links"][0]["flows"], 2);
    }
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap().count();
    assert!(descriptors < 250, "{descriptors} descriptors for {} clients", clients.len());
    rig.tell("link down fibre");
    traffic.comes_to(&[(&[0, 1], 2), (&[1], 2)]);
    traffic.assert_whole();

    let mut log = Vec::new();
    eventually("the log has caught up", || {
        let mut part = [0; 1 << 16];
        let length = uninterrupted(|| unread.read(&mut part)).unwrap();
        log.extend(&part[..length]);
        crate::rig::text(&log).contains("link fibre is down")
    });
    assert_eq!(crate::rig::text(&log).matches("a client failed").count(), 64);
}

fn a_worker_that_dies_ends_the_process_with_an_error(io: &str) {
    let mut rig = Rig::new(io, 2, &[""]);
    let _traffic = Traffic::start(&rig, 2);
    // `poll` refuses more descriptors than a process may open.
    let limit = Rlimit { current: Some(1), maximum: Some(1) };
    prlimit(Pid::from_raw(rig.pid() as i32), Resource::Nofile, limit).unwrap();
    let process = &mut rig.process.as_mut().unwrap().0;
    eventually("it ends", || process.try_wait().unwrap().is_some());
    assert_eq!(process.wait().unwrap().code(), Some(1));
    assert!(
        rig.log().contains("failed: Invalid argument")
            && rig.log().ends_with("error: a worker stopped, so forwarding ends\n")
    );
    assert!(!rig.path("control").exists());
}

/// Runs a command as the systemd unit would.
pub fn as_the_unit() -> String {
    let unit = include_str!("../../packaging/sapor.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    format!(
        "{} --no-new-privs --inh-caps {granted} --ambient-caps {granted} --bounding-set -all,{granted}",
        crate::commands::AS_NOBODY
    )
}

#[test]
fn it_keeps_only_the_capabilities_that_it_needs() {
    const DAC_OVERRIDE: u64 = 1 << 1;
    const NET: u64 = 1 << 12 | 1 << 13;
    const IPC_LOCK: u64 = 1 << 14;
    const PERFMON: u64 = 1 << 38;
    const BPF: u64 = 1 << 39;
    let mut rig = Rig::empty();
    let mut assert_keeps = |io: &str, wrapper: &[&str], owner: u32, expected: u64| {
        rig.process = None;
        let _ = std::fs::remove_file(rig.path("control"));
        rig.configure(io, 1, "", &[""]);
        rig.edit(
            "[flows]",
            &format!("state = {:?}\n[flows]", rig.path(&format!("state-{expected}-{owner}"))),
        );
        rig.program = public_copy(rig.directory.path());
        std::os::unix::fs::chown(rig.directory.path(), Some(owner), None).unwrap();
        rig.start_behind(wrapper, &[]);
        rig.tell("reload");
        run(&rig.lab.client, "ping -n -c1 -W10 fd00:19::1");
        for field in ["CapPrm", "CapEff"] {
            for (thread, set) in of_threads(&rig, field) {
                let most = match &*thread {
                    "log" => 0,
                    "state" | "reports" | "history" | "recent" | "leases" => {
                        expected & DAC_OVERRIDE
                    }
                    _ => expected,
                };
                assert_eq!(u64::from_str_radix(&set, 16), Ok(most), "{field} of {thread} on {io}");
            }
        }
        assert!(
            rig.end(rustix::process::Signal::TERM).success() && !rig.log().contains("cannot write")
        );
    };
    assert_keeps("packet", &[], 0, NET | BPF);
    assert_keeps("xdp_offload", &[], 0, NET | BPF | PERFMON | IPC_LOCK);
    assert_keeps("packet", &[], 65534, NET | BPF | DAC_OVERRIDE);
    let line = as_the_unit();
    assert_keeps(
        "xdp_offload",
        &line.split(' ').collect::<Vec<_>>(),
        65534,
        NET | BPF | PERFMON | IPC_LOCK,
    );
}
