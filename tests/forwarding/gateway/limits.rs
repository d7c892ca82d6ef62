//! Quotas, rules and standby links, in the cases that `forbidden` would seldom come to or does not judge.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::client_address;

use super::calls::{Call, Chat, assert_alive, assert_reset, by_link};
use super::{OVERFLOWING, Router, counted, nft, run_all};
use crate::rig::{PATIENCE, eventually, run};

const BRIEFLY: Duration = Duration::from_millis(300);

/// Downloads until so many bytes have come, or none has for a second, and gives how many did.
fn download(call: &Call, bytes: usize) -> usize {
    [&call.near, &call.far].iter().for_each(|end| {
        end.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        end.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    });
    std::thread::scope(|scope| {
        scope.spawn(|| (&call.far).write_all(&vec![0; bytes]));
        let mut received = Vec::new();
        let _ = (&call.near).take(bytes as u64).read_to_end(&mut received);
        received.len()
    })
}

#[test]
fn a_hard_quota_holds_with_no_process_passes_what_keeps_the_link_alive_and_can_be_raised() {
    let limited = "tokens = 99\nquota = '2MB'\nwhen_spent = 'never'\nprobe = false";
    let mut router = Router::configured("", &["tokens = 0", limited]);
    router.keep_state();
    router.start();
    let call = router.calls(1).remove(0);
    router.end(Signal::KILL);
    assert!((1_700_000..2_000_000).contains(&download(&call, 9_000_000)));
    router.wait_until_missed();

    // The LAN has its other way out, though the host's routes now name the spent link.
    let (node, provider) = (&router.lab.forwarder, &router.lab.links[1]);
    run_all(node, "ip route add default via 198.18.2.2 metric 0; ip -6 route del default metric 1");
    assert_eq!(by_link(&router.calls(2)), [2, 0, 0]);
    nft(
        provider,
        "add table inet seen\nadd counter inet seen udp_\nadd chain inet seen c { type filter hook input priority 0 ; }
        add rule inet seen c meta l4proto udp counter name udp_",
    );
    run(node, "ip neighbour flush dev wan1");
    for (from, to) in [
        ("[::]:53", "[fd00:2::2]:53"),
        ("[::]:546", "[fd00:2::2]:547"),
        ("0.0.0.0:68", "198.18.2.2:67"),
    ] {
        let _ = node.namespace.run(|| Ok(UdpSocket::bind(from)?.send_to(b"", to)?));
    }
    eventually("both renewals have come", || counted(provider, "seen udp_")[0] >= 2);
    assert_eq!(counted(provider, "seen udp_")[0], 2);

    std::fs::remove_file(router.path("control")).unwrap();
    router.start();
    router.edit("2MB", "1GB");
    router.tell("reload");
    let calls = router.calls(2);
    assert_eq!(by_link(&calls), [0, 2, 0]);
    assert_eq!(download(&calls[0], 9_000_000), 9_000_000);
}

#[test]
fn the_kernel_holds_a_link_to_an_entered_use_from_the_reply_on_whether_that_is_more_or_less() {
    let limited = "tokens = 99\nquota = '1GB'\nwhen_spent = 'never'\nprobe = false";
    let mut router = Router::new("", &["tokens = 0", limited]);
    router.tell("link used cable 1GB");
    assert_eq!(by_link(&router.calls(1)), [1, 0, 0]);
    router.tell("link used cable 0");
    let call = router.calls(1).remove(0);
    assert_eq!((call.link(), download(&call, 3_000_000)), (1, 3_000_000));
    router.tell("link used cable 998MB");
    router.end(Signal::KILL);
    let bytes = download(&call, 9_000_000);
    assert!((1_700_000..2_100_000).contains(&bytes), "{bytes}");
}

#[test]
fn one_download_leaves_a_paced_link_its_share_for_outages() {
    let paced = "tokens = 99\nquota = '40MB'\npace = true\nprobe = false";
    let router = Router::new("", &["tokens = 0", paced]);
    let call = router.calls(1).remove(0);
    // What the server has in flight when the link closes is billed all the same.
    socket2::SockRef::from(&call.far).set_send_buffer_size(100_000).unwrap();
    assert!(call.link() == 1 && download(&call, 60_000_000) < 38_000_000);
    eventually("it is ended", || router.connections() == [0; 3]);
    let used = router.per_link("used_bytes")[1].as_u64().unwrap();
    assert!((38_000_000..40_000_000).contains(&used), "{used}");
    router.tell("link down fibre");
    assert_alive(&router.calls(2));
}

#[test]
fn a_connection_is_ended_when_a_reload_or_a_start_brings_a_rule_that_forbids_its_link() {
    let mut router = Router::new("", &OVERFLOWING);
    let calls = [0, 1, 2].map(|host| router.call_from(client_address(Family::V4, host)));
    let forbid = |router: &Router, host: u8| {
        let rule = format!(
            "[[route]]\nfrom = '198.18.0.{host}'\ninterface = 'lan0'\nlinks = 'fibre'\n[[route]]"
        );
        router.edit("[[route]]", &rule);
    };
    forbid(&router, 2);
    router.tell("reload");
    assert_reset(&calls[..1]);
    assert_alive(&calls[1..]);
    router.end(Signal::TERM);
    forbid(&router, 3);
    router.start();
    assert_reset(&calls[1..2]);
    assert_alive(&calls[2..]);
}

#[test]
fn a_flow_that_reached_the_costly_link_while_it_was_stopped_fails_back() {
    let mut router = Router::configured("", &["", ""]);
    router.edit("[[route]]", "[[route]]\nfailback = '100ms'");
    router.start();
    router.end(Signal::TERM);
    run(&router.lab.forwarder, "ip route del default metric 1");
    let chat = Chat::new(&router, &router.lab.client, "198.19.0.1");
    chat.comes_to(1);
    router.start();
    chat.comes_to(1);
    run(&router.lab.forwarder, "ip route add default via 198.18.1.2 metric 1");
    chat.comes_to(0);
}

#[test]
fn a_standby_link_that_alone_has_ipv6_takes_none_until_the_fixed_line_fails() {
    let mut router = Router::configured(
        "",
        &["probe = { to = '198.19.0.1', interval = '50ms' }", "standby = true"],
    );
    router.edit(", 'fd00:19::/32'", "");
    router.edit(", 'fd00:1::2'", "");
    run(&router.lab.forwarder, "ip -6 route del default metric 1");
    router.start();
    let own = |patience| router.try_call(&router.lab.forwarder, None, Family::V6, patience);
    assert!(
        own(BRIEFLY).is_err()
            && router.try_call(&router.lab.client, None, Family::V6, PATIENCE).is_err()
    );
    crate::health::block(&router.lab.links[0], "forward", "");
    eventually("it has failed", || router.per_link("state")[0] == "down");
    assert_eq!(own(PATIENCE).unwrap().link(), 1);
}

#[test]
fn a_program_that_binds_to_a_links_address_keeps_that_link_or_fails() {
    let router = Router::new("", &["", "nat = false", ""]);
    let node = &router.lab.forwarder;
    for (family, first, third) in
        [(Family::V4, "198.18.1.1", "198.18.3.1"), (Family::V6, "fd00:1::1", "fd00:3::1")]
    {
        let link = |from: Option<&str>, patience| {
            let call =
                router.try_call(node, from.map(|own| own.parse().unwrap()), family, patience);
            call.ok().map(|call| call.link())
        };
        router.tell("link drain fibre");
        assert_eq!(
            [None, Some(first), Some(third)].map(|from| link(from, PATIENCE)),
            [1, 0, 2].map(Some)
        );
        ["fibre", "lte"].iter().for_each(|name| drop(router.tell(&format!("link down {name}"))));
        assert_eq!([first, third].map(|from| link(Some(from), BRIEFLY)), [None; 2]);
        assert_eq!(link(None, PATIENCE), Some(1));
        ["fibre", "lte"].iter().for_each(|name| drop(router.tell(&format!("link up {name}"))));
    }
    run(node, "ip route del default metric 1");
    run(node, "ip link set wan0 down");
    router.catch_up();
    assert!(router.try_call(node, "198.18.1.1".parse().ok(), Family::V4, BRIEFLY).is_err());
}

#[test]
fn an_interface_is_held_to_its_rule_whatever_its_name() {
    let mut router = Router::configured("", &["", ""]);
    router.edit(
        "[[route]]",
        "[[route]]\ninterface = ['a\";drop', 'guest*']\nlinks = 'cable'\n[[route]]",
    );
    let guests = [("a\";drop", 6), ("guest7", 7)].map(|(name, net)| router.attach(name, net));
    router.start();
    router.end(Signal::TERM);
    for guest in guests.iter() {
        assert_eq!(router.try_call(guest, None, Family::V4, PATIENCE).unwrap().link(), 1);
    }
    assert_eq!(by_link(&router.calls(2)), [2, 0, 0]);
}
