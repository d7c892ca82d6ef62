//! Links that fail, flap, come back and vanish, under traffic. `tests/controller/` has the rules about time.

use sapor_lab::Node;

use crate::rig::{Rig, eventually, run};
use crate::traffic::Traffic;

on_every_back_end!(
    an_interface_that_is_deleted_and_comes_back_is_used_again,
    a_link_that_fails_its_probes_loses_its_flows_unless_it_is_the_last,
);
on_two_back_ends!(flows_leave_a_dead_link_and_fail_back_as_far_as_it_has_tokens);

/// Quick, and yet a stall of the machine must last two seconds to fail a link.
const QUICK: &str = "interval = '100ms', timeout = '1s', loss = '100%'";

/// Has a node drop what meets `condition` at a hook, and nothing else.
pub fn block(node: &Node, hook: &str, condition: &str) {
    run(
        node,
        &format!(
            "nft add table inet fault ; add chain inet fault drops {{ type filter hook {hook} priority 0 ; }} ; add rule inet fault drops {condition} drop"
        ),
    );
}

fn mend(node: &Node) {
    run(node, "nft delete table inet fault");
}

fn echoes(node: &Node) -> u64 {
    let counts = run(node, "nstat -asz IcmpInEchos Icmp6InEchos");
    counts
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap())
        .sum()
}

fn a_link_that_fails_its_probes_loses_its_flows_unless_it_is_the_last(io: &str) {
    let far = |to: &str| format!("probe = {{ to = {to}, {QUICK} }}");
    let links = [
        format!("tokens = 4\n{}", far("['198.19.0.7', '198.19.0.1']")),
        format!("tokens = 6\n{}", far("'fd00:19::1'")),
        format!("tokens = 99\n{}", far("'198.19.0.1'")),
    ];
    let rig = Rig::new(io, 2, &links.each_ref().map(String::as_str));
    let mut traffic = Traffic::start(&rig, 12);
    eventually("every link has answered", || {
        rig.per_link("probe_delay_seconds").iter().all(|delay| delay.is_f64())
    });
    rig.let_offload(12);

    // The carrier stays, and so does the next hop.
    block(&rig.lab.links[1], "forward", "");
    traffic.comes_to(&[(&[0], 4), (&[1, 2], 6), (&[2], 2)]);
    assert_eq!(
        (rig.per_link("state"), &rig.per_link("cause")[1]),
        (vec!["up".into(), "down".into(), "up".into()], &"loss".into())
    );
    assert!(rig.tell("flows").contains("failover: cable was down"));

    // Whoever is probed stops answering, while the links carry on.
    block(&rig.lab.server, "input", "iifname link1 meta l4proto icmp");
    traffic.comes_to(&[(&[0, 2], 4), (&[1, 2], 6), (&[2], 2)]);
    block(&rig.lab.server, "input", "meta l4proto icmp");
    eventually("the last link fails too", || rig.per_link("state") == ["down", "down", "failing"]);
    assert_eq!(traffic.add(&rig, 2), [0, 0, 2]);

    // If another link were the first to recover, the last would be down until it did, and lose its flows.
    run(&rig.lab.server, "nft insert rule inet fault drops iifname link3 accept");
    eventually("the last link recovers", || rig.per_link("state") == ["down", "down", "up"]);
    [&rig.lab.server, &rig.lab.links[1]].into_iter().for_each(mend);
    eventually("all recover", || rig.per_link("state") == ["up"; 3]);
    assert_eq!(traffic.add(&rig, 6), [4, 2, 0]);
    assert_eq!(rig.per_link("failures"), [1; 3]);
    traffic.finish().assert_unmoved_whole();
}

#[test]
fn by_default_an_idle_link_probes_only_its_next_hop_and_one_that_never_answers_echoes_is_not_blamed()
 {
    let mut rig = Rig::empty();
    block(&rig.lab.links[1], "input", "icmp type echo-request");
    block(&rig.lab.links[1], "input", "icmpv6 type echo-request");
    rig.configure("packet", 1, "", &["tokens = 2", "tokens = 2", "probe = false"]);
    rig.start();
    eventually("the first link has answered", || rig.per_link("probe_delay_seconds")[0].is_f64());
    assert_eq!(echoes(&rig.lab.server), 0);
    let traffic = Traffic::start(&rig, 6);
    block(&rig.lab.links[0], "prerouting", "");
    traffic.comes_to(&[(&[0, 2], 2), (&[1], 2), (&[2], 2)]);
    assert_eq!(rig.per_link("state"), ["down", "up", "up"]);
    assert_eq!(rig.log().matches("link cable has answered no probe").count(), 1);
    assert_eq!([0, 2].map(|link| echoes(&rig.lab.links[link]) > 0), [true, false]);
    traffic.finish().assert_unmoved_whole();
}

fn set_carrier(rig: &Rig, link: usize, to: &str) {
    rig.lab.links[link].set(&[("ipv6/conf/all/keep_addr_on_down", "1")]).unwrap();
    run(&rig.lab.links[link], &format!("ip link set near {to}"));
    eventually("the forwarder has noticed", || {
        (rig.per_link("cause")[link] == "carrier") == (to == "down")
    });
}

fn flows_leave_a_dead_link_and_fail_back_as_far_as_it_has_tokens(io: &str) {
    let mut rig = Rig::empty();
    rig.configure(io, 2, "", &["tokens = 40", "tokens = 99"]);
    rig.edit("[[route]]", "[[route]]\nfailback = '100ms'");
    rig.start();
    let mut traffic = Traffic::start(&rig, 44);
    rig.let_offload(44);
    set_carrier(&rig, 0, "down");
    traffic.comes_to(&[(&[0, 1], 40), (&[1], 4)]);

    // There are no longer tokens for all, and those that only overflowed have no claim.
    rig.edit("tokens = 40", "tokens = 36");
    rig.tell("reload");
    // A tap that falls behind reads one link's packets before the other's, which must not look like more moves.
    let stalled = traffic.tap.record();
    set_carrier(&rig, 0, "up");
    eventually("nine in ten are back", || {
        rig.ask("flows --why failback --link fibre")["matched"] == 36
    });
    drop(stalled);
    traffic.comes_to(&[(&[0, 1], 4), (&[0, 1, 0], 36), (&[1], 4)]);
    assert_eq!(traffic.add(&rig, 2), [0, 2, 0]);
    traffic.finish().assert_unmoved_whole();
}

#[test]
fn the_kernel_gives_up_a_heavy_flow_before_failback_can_move_it() {
    let mut rig = Rig::empty();
    rig.configure("packet_offload", 1, "", &["tokens = 6", "tokens = 99"]);
    // Each flow has hosts of its own. With this key it is never light, as a light one is taken back when it moves.
    rig.edit("[[route]]", "[[route]]\nfailback = '1ms'\nkey = 'hosts'");
    rig.start();
    let traffic = Traffic::start(&rig, 8);
    rig.tell("link down fibre");
    traffic.comes_to(&[(&[0, 1], 6), (&[1], 2)]);
    rig.let_offload(8);
    // Without a token no flow moves, so only the wait for one takes them out of the kernel.
    rig.edit("tokens = 6", "tokens = 0");
    rig.tell("reload");
    rig.tell("link up fibre");
    eventually("only those that overflowed are offloaded", || rig.status()["offloaded_flows"] == 2);
    traffic.comes_to(&[(&[0, 1], 6), (&[1], 2)]);
}

#[test]
fn a_flapping_link_is_held_down_until_the_operator_brings_it_up() {
    let rig = Rig::new("packet", 1, &["tokens = 99\nhold_down = '1h'", "tokens = 99"]);
    let mut traffic = Traffic::start(&rig, 2);
    set_carrier(&rig, 0, "down");
    traffic.comes_to(&[(&[0, 1], 2)]);
    for to in ["up", "down", "up"] {
        set_carrier(&rig, 0, to);
    }
    assert_eq!((traffic.add(&rig, 2), &rig.per_link("cause")[0]), ([0, 2, 0], &"hold-down".into()));
    assert_eq!(rig.tell("link up fibre"), "fibre is up.\n");
    assert_eq!(traffic.add(&rig, 2), [2, 0, 0]);
}

fn an_interface_that_is_deleted_and_comes_back_is_used_again(io: &str) {
    let rig = Rig::new(io, 2, &["tokens = 2", "tokens = 4\nhold_down = '1ms'", "tokens = 99"]);
    let mut traffic = Traffic::start(&rig, 8);
    rig.let_offload(8);
    // More often than the spare buffers would last, if those of a closed socket were lost.
    for round in 1..=4 {
        run(&rig.lab.forwarder, "ip link delete wan1");
        traffic.comes_to(&[(&[0], 2), (&[1, 2], 4 * round), (&[2], 2)]);
        // A link that is away does not stand in the way of a reload.
        rig.tell("reload");
        rig.lab.wire_link(1).unwrap();
        eventually("the link is back", || rig.per_link("tokens")[1] == 4);
        assert_eq!(traffic.add(&rig, 4), [0, 4, 0]);
    }
    rig.let_offload(24);
    run(&rig.lab.links[1], "ping -n -c1 -W10 198.18.0.2");
    run(&rig.lab.links[1], "ping -n -c1 -W10 fd00::2");
    traffic.finish().assert_unmoved_whole();
}
