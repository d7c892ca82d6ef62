//! What is forbidden, on hosts whose own routes would send it there all the same.

use std::io::{Read, Write};
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{client_address, server_address};

use super::calls::{Chat, by_link};
use super::facts::with_rules;
use super::{Router, counted, nft, route_the_lan, run_all};
use crate::rig::{PATIENCE, eventually, run, uninterrupted};
use crate::rules::Way;

const ONLY_FIBRE: &str = "\n[[route]]\nport = 7003\nlinks = 'fibre'";

fn way(router: &Router, family: Family, port: u16) -> Way {
    Way::new(&router.lab, client_address(family, 0), port, 0)
}

/// The link by which a datagram arrives before one that is sent after it, and that no rule holds.
fn link_before(other: &Way, way: &Way) -> Option<usize> {
    way.send();
    other.link();
    std::thread::sleep(Duration::from_millis(50));
    way.arrived()
}

#[test]
fn a_flow_that_is_refused_takes_no_route_of_the_hosts() {
    let mut router = with_rules(&["", "", ""], "[[route]]\nport = 7003\nlinks = 'lte'");
    let host = client_address(Family::V4, 0);
    // As DHCP's to a resolver.
    run(
        &router.lab.forwarder,
        &format!("ip route add {} via 198.18.1.2", server_address(Family::V4)),
    );
    let [ruled, other] = [7003, 7004].map(|port| Way::new(&router.lab, host, port, 0));
    router.tell("link down lte");
    let is_refused = |router: &Router| {
        ruled.send();
        assert_eq!(other.link_of_new(&router.lab, host), 0);
        ruled.arrived().is_none()
    };
    assert!(is_refused(&router));
    router.end(Signal::TERM);
    assert!(is_refused(&router));
}

#[test]
fn no_route_or_routing_rule_of_the_hosts_takes_a_flow_off_its_links() {
    let mut router = with_rules(&["", ""], ONLY_FIBRE);
    let [ruled, other] = [7003, 7004].map(|port| way(&router, Family::V4, port));
    let by_cable = "ip route add default via 198.18.2.2 table 78; ip rule add iif lan0 table 78";
    run_all(&router.lab.forwarder, by_cable);
    assert_eq!(link_before(&other, &ruled), None);
    run(&router.lab.forwarder, "ip rule del table 78");
    assert_eq!(ruled.link_of_new(&router.lab, client_address(Family::V4, 0)), 0);
    router.end(Signal::TERM);
    let server = server_address(Family::V4);
    for way_out in [
        format!("ip route add {server} via 198.18.2.2"),
        format!(
            "ip route del {server}; ip route add default via 198.18.2.2 table 77; ip rule add iif lan0 table 77"
        ),
    ] {
        run_all(&router.lab.forwarder, &way_out);
        assert_eq!(other.link_of_new(&router.lab, client_address(Family::V4, 0)), 1);
        ruled.send();
        std::thread::sleep(Duration::from_millis(100));
        assert_eq!(ruled.arrived(), None, "{way_out}");
    }
}

#[test]
fn a_running_flow_whose_link_loses_its_routes_takes_none_of_the_hosts() {
    let mut router = Router::configured("", &["", ""]);
    route_the_lan(&router);
    router.edit("[[route]]", &format!("{ONLY_FIBRE}\n[[route]]"));
    run(
        &router.lab.forwarder,
        &format!("ip route add {} via 198.18.2.2", server_address(Family::V4)),
    );
    router.start();
    let [ruled, other] = [7003, 7004].map(|port| way(&router, Family::V4, port));
    assert_eq!(ruled.link(), 0);
    router.end(Signal::TERM);
    run(&router.lab.forwarder, "ip link set wan0 down");
    assert_eq!(link_before(&other, &ruled), None);
}

#[test]
fn a_route_with_several_next_hops_gives_no_share_to_a_link_that_stands_by() {
    for to in ["198.19.0.0/24", "default"] {
        let mut router = Router::configured("", &["", "standby = true"]);
        let hops = "nexthop via 198.18.1.2 nexthop via 198.18.2.2";
        run(&router.lab.forwarder, &format!("ip route add {to} metric 0 {hops}"));
        router.lab.forwarder.set(&[("ipv4/fib_multipath_hash_policy", "1")]).unwrap();
        router.start();
        let (way, host) = (way(&router, Family::V4, 7003), client_address(Family::V4, 0));
        let keeps_to_fibre =
            |router: &Router| (0..20).all(|_| way.link_of_new(&router.lab, host) == 0);
        assert!(keeps_to_fibre(&router), "{to}");
        let own = (0..20)
            .map(|_| router.try_call(&router.lab.forwarder, None, Family::V4, PATIENCE).unwrap());
        assert!(to != "default" || by_link(&Vec::from_iter(own)) == [20, 0, 0]);
        router.end(Signal::TERM);
        assert!(keeps_to_fibre(&router), "{to}");
    }
}

#[test]
fn without_nat_a_download_that_is_ended_goes_on_by_its_new_link_alone() {
    let mut router = Router::configured("", &["", ""]);
    route_the_lan(&router);
    router.start();
    nft(
        &router.lab.forwarder,
        "add table inet test
         add counter inet test wan0
         add counter inet test wan1
         add chain inet test last { type filter hook postrouting priority 20000 ; }
         add rule inet test last oifname wan0 ip protocol tcp counter name wan0
         add rule inet test last oifname wan1 ip protocol tcp counter name wan1",
    );
    let sent = || ["test wan0", "test wan1"].map(|name| counted(&router.lab.forwarder, name)[0]);
    let call = router.call_from(client_address(Family::V4, 0));
    // The far end always speaks first.
    let receive = || {
        (&call.far).write_all(b"x").unwrap();
        (&call.near).read_exact(&mut [0]).unwrap();
    };
    receive();
    router.edit("[[route]]", "[[route]]\nprotocol = 'tcp'\nlinks = 'cable'\n[[route]]");
    router.tell("reload");
    eventually("it has moved", || (receive(), sent()).1[1] > 0);
    let [before, _] = sent();
    (0..50).for_each(|_| receive());
    assert_eq!(sent()[0], before);
}

#[test]
fn a_reload_ends_what_its_rule_forbids_in_a_family_that_no_route_names() {
    let mut router = Router::configured("", &["", ""]);
    router.edit(", 'fd00:19::/32'", "");
    nft(
        &router.lab.forwarder,
        "add table ip6 own
         add chain ip6 own out { type nat hook postrouting priority 100 ; }
         add rule ip6 own out oifname wan0 masquerade",
    );
    router.start();
    let [ruled, other] = [7003, 7004].map(|port| way(&router, Family::V6, port));
    assert_eq!(link_before(&other, &ruled), Some(0));
    router.edit("[[route]]", "[[route]]\nport = 7003\nlinks = 'cable'\n[[route]]");
    router.tell("reload");
    eventually("it has ended", || link_before(&other, &ruled).is_none());
    assert_eq!(link_before(&other, &ruled), None);
    let why = |port| router.ask(&format!("explain fd00::2 [fd00:19::1]:{port}"))["why"].clone();
    assert_eq!([7003, 7004].map(why), ["refused", "host_route"]);
}

#[test]
fn the_far_end_of_an_ended_connection_may_still_call_by_another_link() {
    let router = Router::new("", &["", ""]);
    let chat = Chat::new(&router, &router.lab.forwarder, "198.19.0.1");
    chat.comes_to(0);
    router.tell("link down fibre");
    chat.near.set_read_timeout(Some(PATIENCE)).unwrap();
    chat.far.send_to(b"x", ("198.18.2.1", chat.near.local_addr().unwrap().port())).unwrap();
    assert_eq!(uninterrupted(|| chat.near.recv(&mut [0])).unwrap(), 1);
}
