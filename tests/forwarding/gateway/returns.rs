//! When a link is back, nothing stays on the costly one by accident, and what was used there is counted.

use std::process::Stdio;

use rustix::process::Signal;

use super::calls::{Chat, assert_alive, by_link};
use super::{Router, run_all};
use crate::rig::{SAPOR, eventually, run};

#[test]
fn the_routers_own_tunnel_is_listed_and_fails_back_even_across_a_restart() {
    let mut router = Router::configured("", &["", ""]);
    router.edit("[[route]]", "[[route]]\nfailback = '100ms'");
    router.keep_state();
    router.start();
    let chats = [&router.lab.forwarder, &router.lab.client]
        .map(|node| Chat::new(&router, node, "198.19.0.1"));
    chats.iter().for_each(|chat| chat.comes_to(0));
    router.tell("link down fibre");
    chats.iter().for_each(|chat| chat.comes_to(1));
    eventually("both are silent", || router.status()["pinned_flows"] == 2);
    assert_eq!(router.ask("flows --link cable --why failover")["matched"], 2);
    router.end(Signal::TERM);
    router.start();
    router.tell("link up fibre");
    chats.iter().for_each(|chat| chat.comes_to(0));

    router.tell("link drain fibre");
    Chat::new(&router, &router.lab.forwarder, "198.19.0.1").comes_to(1);
}

#[test]
fn a_tunnel_that_began_from_the_costly_links_address_returns_though_its_far_end_keeps_sending() {
    let mut router = Router::configured("", &["hold_down = '1ms'", ""]);
    router.edit("[[route]]", "[[route]]\nfailback = '100ms'");
    router.start();
    let node = &router.lab.forwarder;
    run(node, "ip link set wan0 down");
    router.catch_up();
    // As WireGuard does, it keeps the source that it first had.
    let chat = Chat::new(&router, node, "198.19.0.1");
    chat.near.connect(chat.far.local_addr().unwrap()).unwrap();
    chat.comes_to(1);
    let (far, near) = (chat.far.try_clone().unwrap(), chat.near.local_addr().unwrap());
    let download = router.lab.server.namespace.spawn(move |stopped| {
        for _ in (0..60_000).take_while(|_| !stopped()) {
            far.send_to(b"", near)?;
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        Ok(())
    });
    run_all(node, "ip link set wan0 up; ip route add default via 198.18.1.2 metric 1");
    chat.comes_to(0);
    download.stop().unwrap();
}

#[test]
fn use_is_counted_as_on_the_wire_and_through_a_stop_and_a_crash() {
    const BYTES: usize = 10_000_000;
    let mut router = Router::configured("", &["tokens = 0", "tokens = 99\nprobe = false"]);
    router.keep_state();
    router.start();
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    // Each way, in full segments with timestamps. Acknowledgements add a little.
    let on_the_wire =
        [1448.0, 1428.0].map(|payload| 2.0 * BYTES as f64 * 1500.0 / payload).iter().sum::<f64>();
    for (round, signal) in (1..).zip([None, Some(Signal::TERM), Some(Signal::KILL)]) {
        signal.into_iter().for_each(|signal| _ = router.end(signal));
        calls.iter().for_each(|call| call.exchange(BYTES).unwrap());
        if signal.is_some() {
            let _ = std::fs::remove_file(router.path("control"));
            router.start();
        }
        let share = || {
            router.per_link("used_bytes")[1].as_f64().unwrap() / (f64::from(round) * on_the_wire)
        };
        eventually("all is counted", || share() > 0.999);
        assert!(share() < 1.01, "{}", share());
    }
}

#[test]
fn a_crash_at_any_step_of_a_start_or_a_stop_loses_no_count() {
    let mut router =
        Router::configured("", &["tokens = 0\nprobe = false", "tokens = 99\nprobe = false"]);
    router.keep_state();
    router.start();
    let call = router.calls(1).remove(0);
    router.end(Signal::TERM);
    let used = |router: &Router| router.per_link("used_bytes")[1].as_u64().unwrap();
    // This `nft` kills its parent before or after so many runs that load a table.
    let [program, turns] = ["nft", "turns"].map(|name| router.path(name));
    let script = format!(
        "#!/bin/sh\nturn() {{ [ $1 != --file ] || [ $(echo >>{0}; wc -l <{0}) != $(cat {0}.last) ] || kill -9 $PPID; }}
        turn $1; {1}.real \"$@\"; status=$?; turn $1; exit $status",
        turns.display(),
        program.display()
    );
    std::fs::write(router.path("script"), script).unwrap();
    let node = &router.lab.forwarder;
    run(node, &format!("install {} {}", router.path("script").display(), program.display()));
    run(node, &format!("install /usr/sbin/nft {}.real", program.display()));
    let mount = format!(
        "mount --bind {} /usr/sbin/nft && exec timeout --foreground 3 \"$@\"",
        program.display()
    );
    for last in 1..=8 {
        call.exchange(1_000_000).unwrap();
        std::fs::write(&turns, "").unwrap();
        std::fs::write(router.path("turns.last"), last.to_string()).unwrap();
        let mut command = std::process::Command::new("unshare");
        command
            .args(["--mount", "sh", "-c", &mount, "sh", SAPOR, "run"])
            .arg(router.path("sapor.toml"));
        let mut child = router
            .lab
            .forwarder
            .namespace
            .run(|| Ok(command.stderr(Stdio::null()).spawn()?))
            .unwrap();
        eventually("it is killed, or has started", || {
            child.try_wait().unwrap().is_some() || router.sapor("", "status").status.success()
        });
        let _ =
            rustix::process::kill_process(rustix::process::Pid::from_child(&child), Signal::TERM);
        assert!(!child.wait().unwrap().success() && std::fs::read(&turns).unwrap().len() >= last);
        assert_alive([&call]);
        router.start();
        router.end(Signal::TERM);
    }
    router.start();
    let share = used(&router) as f64 / (8.0 * 2.0 * 1_003_000.0 * 1500.0 / 1448.0);
    assert!((0.999..1.02).contains(&share), "{share}");
}
