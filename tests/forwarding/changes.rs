//! The forwarder follows the kernel: neighbours, addresses and interfaces.

use sapor_core::wire::Family;
use sapor_lab::tap::ReceiverTap;
use sapor_lab::{client_address, load, server};

use crate::craft::{Probe, udp};
use crate::overflow::deliver;
use crate::rig::{Rig, attempt, eventually, run};
use crate::traffic::steady;

on_every_back_end!(
    no_packet_is_lost_while_a_next_hop_is_resolved,
    a_next_hop_that_silently_changes_its_address_is_followed,
    a_neighbour_that_never_answers_draws_host_unreachable,
    its_own_interfaces_may_change_go_down_and_vanish,
    a_link_without_arp_carries_traffic,
);

fn reaches_server(rig: &Rig) -> bool {
    ["198.19.0.1", "fd00:19::1"]
        .iter()
        .all(|to| attempt(&rig.lab.client, &format!("ping -n -c1 -W0.5 {to}")).status.success())
}

fn no_packet_is_lost_while_a_next_hop_is_resolved(io: &str) {
    let rig = Rig::new(io, 2, &["tokens = 999"]);
    let _server = server::start(&rig.lab).unwrap();
    for _ in 0..3 {
        run(&rig.lab.forwarder, "ip neigh flush all");
        let mut burst = steady(8, 10);
        burst.iter_mut().for_each(|flow| (flow.start, flow.gap) = Default::default());
        let record = deliver(&rig, burst);
        assert_eq!((record.datagrams(), record.reordered()), (80, 0));
    }
    // The way back, to an address of the client's that the forwarder has never heard from.
    run(&rig.lab.server, "ping -n -c1 -W10 -I 198.19.0.1 198.18.0.9");
    run(&rig.lab.server, "ping -n -c1 -W10 -I fd00:19::1 fd00::9");
}

fn a_next_hop_that_silently_changes_its_address_is_followed(io: &str) {
    let mut rig = Rig::empty();
    for family in ["ipv4", "ipv6"] {
        for (name, value) in [
            ("base_reachable_time_ms", "300"),
            ("delay_first_probe_time", "1"),
            ("retrans_time_ms", "100"),
        ] {
            rig.lab.forwarder.set(&[(&format!("{family}/neigh/wan0/{name}"), value)]).unwrap();
        }
    }
    rig.configure(io, 1, "", &[""]);
    rig.start();
    eventually("the server answers", || reaches_server(&rig));
    // The load draws no replies, so the next hop has no cause to speak to the forwarder.
    let _server = server::start(&rig.lab).unwrap();
    let link = &rig.lab.links[0];
    run(link, "ip link set near address 02:00:00:00:00:77");
    let tap = ReceiverTap::at_server(&rig.lab).unwrap();
    let _load = load::start(&rig.lab, steady(2, 400));
    eventually("both families arrive again", || tap.record().flows.len() == 2);
    assert_eq!(
        run(&rig.lab.forwarder, "ip neigh show dev wan0")
            .matches("02:00:00:00:00:77")
            .count()
            .min(2),
        2
    );
}

fn a_neighbour_that_never_answers_draws_host_unreachable(io: &str) {
    let rig = Rig::new(io, 1, &[""]);
    let probe = Probe::new(&rig.lab);
    probe.send(
        Family::V4,
        &udp(client_address(Family::V4, 0), "198.18.1.99".parse().unwrap(), 64, b""),
    );
    probe.send(
        Family::V6,
        &udp(client_address(Family::V6, 0), "fd00:1::99".parse().unwrap(), 64, b""),
    );
    let mut errors = [probe.client.next(), probe.client.next()];
    errors.sort();
    assert_eq!((&errors[0][12..16], &errors[0][20..22]), (&[198, 18, 0, 1][..], &[3, 1][..]));
    assert_eq!(errors[1][40..42], [1, 3]);
    assert_eq!(rig.drops(), [("no_neighbour".to_owned(), 2)]);
}

fn its_own_interfaces_may_change_go_down_and_vanish(io: &str) {
    let rig = Rig::new(io, 2, &["", ""]);
    let forwarder = &rig.lab.forwarder;
    forwarder.set(&[("ipv6/conf/all/keep_addr_on_down", "1")]).unwrap();
    eventually("the server answers", || reaches_server(&rig));

    run(forwarder, "ip link set lan0 address 02:00:00:00:00:66");
    run(&rig.lab.client, "ip neigh flush all");
    eventually("the new address is in use", || reaches_server(&rig));

    run(forwarder, "ip link set wan0 down");
    eventually("the link is down", || rig.per_link("up") == [false, true]);
    crate::commands::assert_sleeps(&rig);
    run(forwarder, "ip link set wan0 up");
    eventually("the link carries traffic again", || {
        rig.per_link("up") == [true, true] && reaches_server(&rig)
    });

    run(forwarder, "ip link delete wan0");
    eventually("the link is down", || rig.per_link("up") == [false, true]);
    eventually("it says so", || rig.log().contains("wan0 is gone"));
    let _server = server::start(&rig.lab).unwrap();
    assert_eq!(deliver(&rig, steady(4, 2)).flows_by_link(), [0, 4, 0]);
    crate::commands::assert_sleeps(&rig);
}

#[test]
fn a_permanent_neighbour_stays_permanent() {
    let mut rig = Rig::empty();
    run(&rig.lab.links[0], "ip link set near address 02:00:00:00:00:77");
    run(&rig.lab.forwarder, "ip neigh add 198.18.1.2 lladdr 02:00:00:00:00:77 dev wan0");
    rig.configure("packet", 1, "", &[""]);
    rig.start();
    eventually("the server answers", || reaches_server(&rig));
    assert!(run(&rig.lab.forwarder, "ip neigh show 198.18.1.2").contains("PERMANENT"));
}

fn a_link_without_arp_carries_traffic(io: &str) {
    let mut rig = Rig::empty();
    // Such an interface sends to its own address, which the modem beyond it answers to.
    run(&rig.lab.forwarder, "ip link set wan0 arp off address 02:00:00:00:00:77");
    run(&rig.lab.links[0], "ip link set near arp off address 02:00:00:00:00:77");
    rig.configure(io, 1, "", &[""]);
    rig.start();
    let _server = server::start(&rig.lab).unwrap();
    assert_eq!(deliver(&rig, steady(4, 2)).datagrams(), 8);
}
