//! What the forwarder's four wires are made of. They are veths, unless `tests/vm/wires` names something else
//! in `SAPOR_WIRES`: `card`, `vlan`, `bridge`, `bond`, or a qdisc with its settings.

use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use sapor_lab::{Lab, Namespace, Node, veth};

use crate::rig::{attempt, eventually, run};

pub fn kind() -> String {
    std::env::var("SAPOR_WIRES").unwrap_or_default()
}

pub fn lab() -> Result<Lab> {
    Lab::build(|_| Ok(Namespace::new()?), cable)
}

fn cable(network: u8, ends @ [(node, name), far]: [(&Node, &str); 2]) -> Result<()> {
    let kind = if network < 10 { kind() } else { String::new() };
    match &*kind {
        "" => return veth(network, ends),
        "card" => (0..2).for_each(|end| take_card(2 * usize::from(network) + end, ends[end])),
        "vlan" => {
            veth(network, [(node, &beneath(name)), (far.0, &beneath(far.1))])?;
            for (node, name) in ends {
                run(node, &format!("ip link add {name} up link {} type vlan id 7", beneath(name)));
            }
        }
        "bridge" | "bond" => {
            veth(network, [(node, &beneath(name)), far])?;
            stack(node, name, &kind);
        }
        qdisc => {
            veth(network, ends)?;
            run(node, &format!("tc qdisc add dev {name} root {qdisc}"));
            // Either core may empty a qdisc, as may its timer's.
            steer_to_one_core(far.0, far.1);
        }
    }
    eventually("the wire is up", || {
        ends.iter().all(|(node, name)| node.interface(name).unwrap().running)
    });
    Ok(())
}

pub fn beneath(name: &str) -> String {
    format!("{name}-port")
}

/// Makes a bridge or a bond of one port.
pub fn stack(node: &Node, name: &str, kind: &str) {
    let settings = if kind == "bond" { "mode active-backup miimon 50" } else { "mcast_snooping 0" };
    run(node, &format!("ip link add {name} up type {kind} {settings}"));
    for change in ["down", &format!("master {name}"), "up"] {
        run(node, &format!("ip link set {} {change}", beneath(name)));
    }
}

/// Moves one of a guest's cards into a node, once the last lab has given it back.
fn take_card(number: usize, (node, name): (&Node, &str)) {
    let cards = std::env::var("SAPOR_CARDS").expect("only a guest has cards to take");
    let device = Path::new(cards.split_whitespace().nth(number).unwrap()).join("net");
    let mut card = None;
    eventually("the card is free", || {
        card = device.read_dir().into_iter().flatten().flatten().next();
        card.is_some()
    });
    let namespace =
        format!("/proc/{}/fd/{}", std::process::id(), node.namespace.as_fd().as_raw_fd());
    let mut command = Command::new("ip");
    command.args(["link", "set"]).arg(card.unwrap().file_name());
    command.args(["netns", &namespace, "name", name, "mtu", "1500"]);
    assert!(command.status().unwrap().success());
    attempt(node, &format!("ethtool -L {name} combined 2"));
    run(node, &format!("ip link set {name} up"));
}

/// A veth leaves a packet with the core that sent it, so a busy core would reorder what was sent in order.
pub fn steer_to_one_core(node: &Node, veth: &str) {
    let line = format!(
        "mount -t sysfs none /sys && echo 1 | tee /sys/class/net/{veth}/queues/rx-*/rps_cpus"
    );
    let steer = || Ok(Command::new("unshare").args(["--mount", "sh", "-c", &line]).output()?);
    let steered = node.namespace.run(steer).unwrap();
    assert!(steered.status.success(), "{steered:?}");
}

/// So that packets of different flows stay in order.
pub fn send_on_one_queue(node: &Node, name: &str) {
    match &*kind() {
        // A card that has only one refuses.
        "card" => drop(attempt(node, &format!("ethtool -L {name} combined 1"))),
        "vlan" => drop(run(node, &format!("ethtool -L {} tx 1", beneath(name)))),
        _ => drop(run(node, &format!("ethtool -L {name} tx 1"))),
    }
}
