//! What a running forwarder leaves in its history.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Instant;

use rustix::process::Signal;
use sapor_core::config::Config;
use sapor_core::history::{Event, Recorded};
use sapor_linux::history::History;

use crate::gateway::on_any;
use crate::rig::{PATIENCE, Process, Rig, eventually, run, text};

const LINKS: [&str; 2] = ["probe = false", "probe = false"];

on_back_ends!(
    [packet, xdp, packet_offload, xdp_offload, kernel]
        [a_device_is_named_and_counted_once_through_a_crash]
);

fn keep_state(rig: &Rig, more: &str) {
    rig.edit("[flows]", &format!("state = {:?}\n{more}\n[flows]", rig.path("disk/state")));
}

fn recorded(rig: &Rig) -> Recorded {
    History::of(&Config::load(rig.path("sapor.toml")).unwrap()).read(0, i64::MAX).unwrap()
}

/// Sent, by any device or none.
fn sent(rig: &Rig, is_of_device: bool) -> u64 {
    recorded(rig)
        .uses
        .iter()
        .filter(|own| own.device.is_some() || !is_of_device)
        .map(|own| own.bytes[0])
        .sum()
}

/// Sends 40,000 bytes, half in each family.
fn carry(rig: &Rig) {
    run(&rig.lab.client, "ping -n -c20 -i0.002 -s972 -W10 198.19.0.1");
    run(&rig.lab.client, "ping -n -c20 -i0.002 -s952 -W10 fd00:19::1");
}

fn a_device_is_named_and_counted_once_through_a_crash(io: &str) {
    on_any(io, "", &LINKS, |rig| {
        let links = run(&rig.lab.client, "ip -o link");
        let mac = &links.split("link/ether ").nth(1).unwrap()[..17];
        // The lease is of another address, so only the neighbour table can join the three.
        std::fs::write(rig.path("leases"), format!("0 {mac} 198.18.0.77 laptop *\n")).unwrap();
        keep_state(rig, &format!("leases = {:?}", rig.path("leases")));
        rig.start();
        carry(rig);
        rig.tell("link down cable");
        let counted = rig.per_link("sent_bytes")[0].as_u64().unwrap();
        eventually("it is in the checkpoint", || {
            sent(rig, true) >= 40_000 && recorded(rig).events.iter().any(Event::is_outage)
        });
        rig.end(Signal::KILL);
        rig.start();
        carry(rig);
        // A gateway learns whose bytes they were only by its next scan of conntrack.
        eventually("they are claimed", || io != "kernel" || sent(rig, true) >= 78_400);
        assert!(rig.end(Signal::TERM).success());
        std::fs::remove_file(rig.path("control.recent")).unwrap();

        let all = recorded(rig);
        let devices =
            all.devices.iter().map(|own| (&*own.id, own.address.to_string(), own.name.as_deref()));
        assert_eq!(Vec::from_iter(devices), [(mac, "198.18.0.2".to_owned(), Some("laptop"))]);
        assert!((78_400..=80_000).contains(&sent(rig, true)), "{:?}", all.uses);
        let both_ways: u64 = all.uses.iter().flat_map(|own| own.bytes).sum();
        assert!(
            sent(rig, false) >= counted + 40_000 && (160_000..163_200).contains(&both_ways),
            "{:?}",
            all.uses
        );
        let states =
            all.events.iter().filter(|event| event.link == "cable").map(|event| &*event.state);
        assert_eq!(Vec::from_iter(states), ["up", "down", "stopped", "down", "stopped"]);
        assert_eq!(all.events.iter().find_map(|event| event.cause.as_deref()), Some("operator"));
        for name in ["disk/state.history", "disk/state.history-journal"] {
            assert_eq!(rig.path(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
            assert!(!text(&std::fs::read(rig.path(name)).unwrap()).contains("198.19."));
        }
    });
}

#[test]
fn a_locked_store_holds_up_no_packet_no_reader_and_no_stop_and_loses_nothing() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &LINKS);
    keep_state(&rig, "");
    rig.start();
    rig.end(Signal::TERM);
    let mut shell = Command::new("sqlite3");
    shell.arg(rig.path("disk/state.history")).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut holder = Process(shell.spawn().expect("this test needs sqlite3"));
    writeln!(holder.0.stdin.as_ref().unwrap(), "BEGIN EXCLUSIVE; SELECT 1;").unwrap();
    BufReader::new(holder.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    rig.start();
    carry(&rig);
    eventually("it says why", || {
        rig.status()["history_error"].as_str().is_some_and(|error| error.contains("locked"))
    });
    assert!(rig.tell("status").contains("history  cannot be written"));
    let started = Instant::now();
    assert!(rig.end(Signal::TERM).success() && started.elapsed() < PATIENCE);
    assert_eq!(sent(&rig, false), 40_000);

    rig.start();
    eventually("it says why", || rig.status()["history_error"].is_string());
    drop(holder);
    eventually("it is written", || rig.status()["history_error"].is_null());
    rig.end(Signal::TERM);
    std::fs::remove_file(rig.path("control.recent")).unwrap();
    assert_eq!(sent(&rig, false), 40_000);
}

#[test]
fn a_history_that_is_turned_off_leaves_no_file() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &LINKS);
    keep_state(&rig, "history = false");
    rig.start();
    carry(&rig);
    assert!(rig.end(Signal::TERM).success() && rig.path("disk/state").exists());
    assert!(!rig.path("disk/state.history").exists() && !rig.path("control.recent").exists());
}

#[test]
fn what_a_gateway_carried_without_a_history_is_not_booked_when_that_is_back() {
    on_any("kernel", "", &LINKS, |rig| {
        keep_state(rig, "history = true");
        for (from, to) in [("true", "false"), ("false", "true")] {
            rig.start();
            carry(rig);
            assert!(rig.end(Signal::TERM).success());
            rig.edit(&format!("history = {from}"), &format!("history = {to}"));
        }
        rig.start();
        assert!(rig.end(Signal::TERM).success());
        let both_ways: u64 = recorded(rig).uses.iter().flat_map(|own| own.bytes).sum();
        assert!((80_000..83_200).contains(&both_ways), "{both_ways}");
    });
}
