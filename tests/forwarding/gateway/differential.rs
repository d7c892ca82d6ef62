//! Two routers meet the same random routes, rules and firewall rules while flows run: one with sapor, and one
//! with masquerading alone. But for the choice of uplink, every packet must fare the same on both.
//! `SAPOR_SEED` tries another sequence.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_core::wire::Family;
use sapor_lab::{Node, client_address};
use sapor_linux::io::sys;
use socket2::SockRef;

use super::{Router, nft, run_all};
use crate::rig::{PATIENCE, run};

const STEPS: u8 = 60;
const PORTS: [u16; 4] = [7000, 7001, 7002, 7003];
/// Longer than the MTU that some routes have.
const LONG: usize = 1350;

/// What comes and goes. The words in capitals stand for addresses.
const CHANGES: [&str; 23] = [
    "route NARROW via VPN",
    "route WIDE via VPN",
    "route NARROWEST via SECOND",
    "route WIDER via THIRD",
    "route blackhole LAST",
    "route default via VPN metric 50",
    "route unreachable default metric 60",
    "rule priority 100 from ONE lookup main",
    "rule priority 150 lookup main suppress_prefixlength 0",
    "rule priority 200 fwmark 1 lookup 50",
    "rule priority 210 fwmark 1 lookup 51",
    "rule priority 300 iif lan0 to NARROW dport 7003 prohibit",
    "rule priority 5210 fwmark 0x80000/0xff0000 lookup main",
    "rule priority 6000 not fwmark 51820 lookup 50",
    "rule priority 32500 from OTHER lookup 50",
    "rule priority 32765 iif lan0 dport 7000 lookup 50",
    "prerouting mangle udp dport 7001 meta mark set 1",
    "output mangle udp dport 7001 meta mark set 1",
    "prerouting 20 udp dport 7002 meta mark set 51820",
    "prerouting mangle udp dport 7003 meta mark set 0x80000",
    "forward filter meta mark 1 FAMILY daddr NARROW drop",
    "postrouting mangle ct mark set meta mark",
    "mtu",
];

/// The addresses of a family.
fn words(family: Family) -> Vec<(&'static str, &'static str)> {
    let all = [
        ("NARROWEST", ["198.19.4.128/25", "fd00:19:4:8000::/49"]),
        ("NARROW", ["198.19.4.0/24", "fd00:19:4::/48"]),
        ("WIDER", ["198.19.0.0/17", "fd00:19::/33"]),
        ("WIDE", ["198.18.0.0/15", "fd00:10::/28"]),
        ("FIRST", ["198.19.0.1", "fd00:19::1"]),
        ("MIDDLE", ["198.19.4.1", "fd00:19:4::1"]),
        ("LAST", ["198.19.4.129", "fd00:19:4:8000::1"]),
        ("VPN", ["198.18.9.2", "fd00:9::2"]),
        ("USUAL", ["198.18.1.2", "fd00:1::2"]),
        ("SECOND", ["198.18.2.2", "fd00:2::2"]),
        ("THIRD", ["198.18.3.2", "fd00:3::2"]),
        ("ONE", ["198.18.0.2", "fd00::2"]),
        ("OTHER", ["198.18.0.3", "fd00::3"]),
        ("FAMILY", ["ip", "ip6"]),
        ("IP", ["ip -4", "ip -6"]),
    ];
    all.map(|(word, both)| (word, both[family as usize])).into()
}

struct Side {
    router: Router,
    _vpn: Node,
    family: Family,
    /// Those of the first round stay for all.
    senders: Vec<UdpSocket>,
    /// With whether each is in the tunnel.
    receivers: Vec<(bool, UdpSocket)>,
    sources: BTreeSet<IpAddr>,
}

/// A packet's sender, destination, port and length, and whether it arrived in the tunnel.
type Arrival = ([u8; 4], bool);

impl Side {
    fn new(family: Family, has_sapor: bool) -> Self {
        let mut router = Router::configured("", &["tokens = 5", "tokens = 20", "tokens = 999"]);
        (1..=3).for_each(|net| router.forget_via(net));
        let vpn = router.attach("vpn0", 9);
        let masqueraded = if has_sapor { "vpn0" } else { "{ vpn0, wan0, wan1, wan2 }" };
        nft(
            &router.lab.forwarder,
            &format!(
                "add table inet house
                add chain inet house out {{ type nat hook postrouting priority srcnat ; }}
                add rule inet house out oifname {masqueraded} masquerade"
            ),
        );
        let mut receivers = Vec::new();
        for (is_tunnel, node) in [(false, &router.lab.server), (true, &vpn)] {
            run_all(
                node,
                "ip route add local 198.19.0.0/16 dev lo; ip route add local fd00:19::/32 dev lo",
            );
            receivers.extend(PORTS.map(|port| (is_tunnel, bind(node, family.join(0), port))));
        }
        if has_sapor {
            router.start();
        }
        let side = Self {
            router,
            _vpn: vpn,
            family,
            senders: Vec::new(),
            receivers,
            sources: BTreeSet::new(),
        };
        for (number, hop) in (1..).zip(["USUAL", "SECOND", "THIRD"]) {
            side.run(&format!("IP route add default via {hop} metric {number}00; IP route del default metric {number}"));
        }
        side.run("IP route add default via VPN table 50");
        side
    }

    fn spell(&self, text: &str) -> String {
        words(self.family)
            .into_iter()
            .fold(text.to_owned(), |text, (word, value)| text.replace(word, value))
    }

    fn run(&self, lines: &str) {
        run_all(&self.router.lab.forwarder, &self.spell(lines));
    }

    fn change(&self, number: usize, is_added: bool) {
        let verb = if is_added { "add" } else { "del" };
        let node = &self.router.lab.forwarder;
        match CHANGES[number].splitn(3, ' ').collect::<Vec<_>>()[..] {
            [object @ ("route" | "rule"), first, rest] => {
                self.run(&format!("IP {object} {verb} {first} {rest}"))
            }
            [hook, priority, rule] if is_added => nft(
                node,
                &self.spell(&format!(
                    "add table FAMILY t{number}
                    add chain FAMILY t{number} c {{ type {} hook {hook} priority {priority} ; }}
                    add rule FAMILY t{number} c {rule}",
                    if hook == "output" { "route" } else { "filter" }
                )),
            ),
            [_, _, _] => {
                drop(run(node, &self.spell(&format!("nft delete table FAMILY t{number}"))))
            }
            _ => {
                let mtu = if is_added { "mtu lock 1300" } else { "" };
                for (number, hop) in (1..).zip(["USUAL", "SECOND", "THIRD"]) {
                    self.run(&format!(
                        "IP route replace default via {hop} metric {number}00 {mtu}"
                    ));
                }
            }
        }
    }

    /// Begins new flows from two hosts and from the router, beside the very first ones.
    fn renew(&mut self) {
        let lab = &self.router.lab;
        let [one, other] = [0, 1].map(|host| client_address(self.family, host));
        self.senders.truncate(3);
        for (node, from) in
            [(&lab.client, one), (&lab.client, other), (&lab.forwarder, self.family.join(0))]
        {
            let socket = bind(node, from, 0);
            // So that no sender learns a path's MTU.
            let (level, option) =
                [(libc::SOL_IP, libc::IP_MTU_DISCOVER), (libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER)]
                    [self.family as usize];
            sys::set_option(&SockRef::from(&socket), level, option, &libc::IP_PMTUDISC_PROBE)
                .unwrap();
            self.senders.push(socket);
        }
    }

    /// Sends a packet of each flow, and adds what has arrived of this step's.
    fn round(&mut self, step: u8, with_long: bool, arrivals: &mut BTreeSet<Arrival>) {
        let destinations =
            ["FIRST", "MIDDLE", "LAST"].map(|word| self.spell(word).parse::<IpAddr>().unwrap());
        let mut packet = [0; LONG];
        for (sender, socket) in (0..).zip(&self.senders) {
            for (to, port) in (0..3).flat_map(|to| (0..4).map(move |port| (to, port))) {
                // A route's MTU is only for what is forwarded.
                for is_long in [false, with_long && sender % 3 != 2] {
                    packet[..5].copy_from_slice(&[step, sender, to, port, is_long.into()]);
                    let to = (destinations[usize::from(to)], PORTS[usize::from(port)]);
                    // The router's own may have no route.
                    let _ = socket.send_to(&packet[..if is_long { LONG } else { 5 }], to);
                }
            }
        }
        for (is_tunnel, socket) in &self.receivers {
            while let Ok((_, from)) = socket.recv_from(&mut packet) {
                self.sources.insert(from.ip());
                arrivals.extend(
                    (packet[0] == step).then(|| (packet[1..5].try_into().unwrap(), *is_tunnel)),
                );
            }
        }
    }
}

fn bind(node: &Node, address: IpAddr, port: u16) -> UdpSocket {
    let socket = node.namespace.run(|| Ok(UdpSocket::bind((address, port))?)).unwrap();
    socket.set_nonblocking(true).unwrap();
    sys::enlarge_buffers(&SockRef::from(&socket), 1 << 20).unwrap();
    socket
}

fn fares_as_on_linux(family: Family) {
    let seed = std::env::var("SAPOR_SEED").map_or(0, |seed| seed.parse::<u64>().unwrap());
    let mut random = Pcg64::seed_from_u64(2 * seed + family as u64);
    let mut sides = [false, true].map(|has_sapor| Side::new(family, has_sapor));
    let mut present = Vec::new();
    let mut tunnelled = 0;
    for step in 0..STEPS {
        let number = match present.len() {
            count if random.random_range(0..10) < count => present[random.random_range(0..count)],
            _ => random.random_range(0..CHANGES.len()),
        };
        let is_added = present.extract_if(.., |own| *own == number).count() == 0;
        present.extend(is_added.then_some(number));
        for side in &mut sides {
            side.change(number, is_added);
            side.renew();
        }
        // With every interface named, it goes by its copies of the routes.
        if step == STEPS / 2 {
            sides[1].router.edit("'lan0'", "'lan0', 'vpn0'");
            sides[1].router.tell("reload");
        }
        sides[1].router.catch_up();
        // A packet that goes astray stays in the record, so they can only come to agree if none does.
        let [mut linux, mut sapor] = [BTreeSet::new(), BTreeSet::new()];
        // Those routes have no MTU, and a flow that stays on another uplink rightly meets that one's.
        let with_long = !present
            .iter()
            .any(|&own| CHANGES[own].ends_with("SECOND") || CHANGES[own].ends_with("THIRD"));
        let start = std::time::Instant::now();
        for round in 0.. {
            sides[0].round(step, with_long, &mut linux);
            sides[1].round(step, with_long, &mut sapor);
            if round >= 3 && linux == sapor {
                break;
            }
            assert!(
                start.elapsed() < PATIENCE,
                "step {step}, after {:?}, with {:#?}\nonly Linux: {:?}\nonly sapor: {:?}\n{}",
                CHANGES[number],
                present.iter().map(|&own| CHANGES[own]).collect::<Vec<_>>(),
                &linux - &sapor,
                &sapor - &linux,
                run(&sides[1].router.lab.forwarder, &sides[1].spell("IP rule"))
            );
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        tunnelled += linux.iter().filter(|(_, is_tunnel)| *is_tunnel).count();
    }
    assert!(tunnelled > 0 && sides[1].sources.len() >= 4, "{:?}", sides[1].sources);
}

#[test]
fn but_for_its_uplink_an_ipv4_packet_fares_as_on_linux() {
    fares_as_on_linux(Family::V4);
}

#[test]
fn but_for_its_uplink_an_ipv6_packet_fares_as_on_linux() {
    fares_as_on_linux(Family::V6);
}
