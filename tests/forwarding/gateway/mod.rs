//! `io = "kernel"`, in a lab whose providers and server have no route to the LAN.

mod allowances;
mod astray;
mod calls;
mod deaths;
mod differential;
mod facts;
mod forbidden;
mod hung_nft;
mod init;
mod life;
mod limits;
mod links;
mod load;
mod mwan3;
mod neighbours;
mod others;
mod paths;
mod returns;
mod small_router;

use std::ops::{Deref, DerefMut};

use sapor_lab::{Namespace, Node};

use crate::rig::{Rig, eventually, run};

/// Links of which the second takes every new connection.
const OVERFLOWING: [&str; 2] = ["tokens = 0", "tokens = 99"];

/// A Linux router with three uplinks and a default route by each, the first one's best.
pub struct Router {
    rig: Rig,
}

/// Runs the commands, which are parted by semicolons.
#[track_caller]
pub fn run_all(node: &Node, lines: &str) {
    lines.split(';').for_each(|line| drop(run(node, line)));
}

/// Runs an nftables script.
#[track_caller]
pub fn nft(node: &Node, script: &str) {
    run(node, &format!("nft {}", script.replace('\n', " ; ")));
}

/// The packets and the bytes of a counter, which is named after its `inet` table.
pub fn counted(node: &Node, name: &str) -> [u64; 2] {
    let listing = run(node, &format!("nft list counter inet {name}"));
    let numbers = listing.split_whitespace().skip_while(|&word| word != "packets");
    numbers.filter_map(|word| word.parse().ok()).collect::<Vec<_>>().try_into().unwrap()
}

impl Router {
    /// One on which sapor has yet to be started. Each link has NAT, unless its keys say otherwise.
    fn configured(flows: &str, links: &[&str]) -> Self {
        let router = Self { rig: Rig::empty() };
        let lab = &router.lab;
        lab.forwarder
            .set(&[
                ("ipv4/ip_forward", "1"),
                ("ipv4/conf/all/rp_filter", "2"),
                ("ipv6/conf/all/forwarding", "1"),
            ])
            .unwrap();
        for (link, net) in lab.links.iter().zip(1..) {
            run_all(link, "ip route del 198.18.0.0/24; ip route del fd00::/64");
            run_all(
                &lab.server,
                &format!(
                    "ip -4 route del default metric {net}; ip -6 route del default metric {net}"
                ),
            );
            run_all(
                &lab.forwarder,
                &format!(
                    "ip route add default via 198.18.{net}.2 metric {net}; ip route add default via fd00:{net}::2 metric {net}"
                ),
            );
            nft(
                link,
                &format!(
                    "add table inet provider
                    add counter inet provider strangers
                    add set inet provider delegated {{ type ipv6_addr ; flags interval ; }}
                    add chain inet provider check {{ type filter hook prerouting priority 0 ; }}
                    add rule inet provider check iifname != {{ near, tun0 }} accept
                    add rule inet provider check ip saddr 198.18.{net}.0/24 accept
                    add rule inet provider check ip6 saddr {{ fd00:{net}::/64, fe80::/10, :: }} accept
                    add rule inet provider check ip6 saddr @delegated accept
                    add rule inet provider check counter name strangers drop"
                ),
            );
        }
        let with_nat = |keys: &&str| {
            if keys.contains("nat =") { keys.to_string() } else { format!("nat = true\n{keys}") }
        };
        let links: Vec<String> = links.iter().map(with_nat).collect();
        router.configure("kernel", 2, flows, &links.iter().map(String::as_str).collect::<Vec<_>>());
        router
    }

    fn new(flows: &str, links: &[&str]) -> Self {
        let mut router = Self::configured(flows, links);
        router.start();
        router
    }

    /// Joins another node to the router, as network `net`, on which the router is host 1.
    fn attach(&self, interface: &str, net: u8) -> Node {
        let node = Node::new(Namespace::new().unwrap(), false).unwrap();
        self.lab.forwarder.connect(interface, &node, "eth0", 1).unwrap();
        for (end, name, host) in [(&self.lab.forwarder, interface, 1), (&node, "eth0", 2)] {
            run(end, &format!("ip address add 198.18.{net}.{host}/24 dev {name}"));
            run(end, &format!("ip address add fd00:{net}::{host}/64 dev {name} nodad"));
            end.wait_until_running().unwrap();
        }
        run_all(
            &node,
            &format!(
                "ip route add default via 198.18.{net}.1; ip route add default via fd00:{net}::1"
            ),
        );
        node
    }

    /// Waits until sapor has taken in every change so far.
    fn catch_up(&self) {
        self.tell("reload --dry-run");
    }

    fn keep_state(&self) {
        self.edit("[flows]", &format!("state = {:?}\n[flows]", self.path("state")));
    }

    /// Leaves a link to follow its interface's routes.
    fn forget_via(&self, net: usize) {
        self.edit(&format!("via = ['198.18.{net}.2', 'fd00:{net}::2']\n"), "");
    }

    /// Waits until the kernel has noticed that no sapor answers.
    fn wait_until_missed(&self) {
        eventually("it is missed", || {
            !run(&self.lab.forwarder, "nft list set inet sapor alive").contains("expires")
        });
    }

    /// The first packets that wait for a verdict.
    fn waiting(&self) -> u64 {
        let queues =
            run(&self.lab.forwarder, "cat /proc/thread-self/net/netfilter/nfnetlink_queue");
        queues
            .lines()
            .map(|own| own.split_whitespace().nth(2).unwrap().parse::<u64>().unwrap())
            .sum()
    }

    /// Every rule and route.
    fn routing(&self) -> String {
        let commands = [
            "ip -4 rule",
            "ip -6 rule",
            "ip -4 route show table all",
            "ip -6 route show table all",
        ];
        commands.map(|command| run(&self.lab.forwarder, command)).concat()
    }

    /// And every nftables table.
    fn kernel(&self) -> String {
        self.routing() + &run(&self.lab.forwarder, "nft --stateless list ruleset")
    }

    /// For each link, the TCP connections that conntrack has given its address.
    fn connections(&self) -> [usize; 3] {
        let table = run(&self.lab.forwarder, "conntrack -L -p tcp");
        [1, 2, 3].map(|net| {
            table.matches(&format!("dst=198.18.{net}.1 ")).count()
                + table.matches(&format!("dst=fd00:{net}::1 ")).count()
        })
    }
}

/// Runs a story on a back end, which may be `kernel`, with a forwarder that has yet to be started.
pub fn on_any(io: &str, flows: &str, links: &[&str], story: impl FnOnce(&mut Rig)) {
    if io == "kernel" {
        return story(&mut Router::configured(flows, links));
    }
    let mut rig = Rig::empty();
    rig.configure(io, 1, flows, links);
    story(&mut rig)
}

/// Has a gateway that has yet to be started do without NAT, and its providers and the server take the LAN's addresses.
pub fn route_the_lan(rig: &Rig) {
    std::fs::write(rig.path("sapor.toml"), rig.file().replace("nat = true", "")).unwrap();
    for (link, net) in rig.lab.links.iter().zip(1..) {
        nft(link, "flush chain inet provider check");
        run(link, &format!("ip route add 198.18.0.0/24 via 198.18.{net}.1"));
        run(link, &format!("ip route add fd00::/64 via fd00:{net}::1"));
        run(&rig.lab.server, &format!("ip route add default via 198.18.1{net}.1 metric {net}"));
        run(&rig.lab.server, &format!("ip route add default via fd00:1{net}::1 metric {net}"));
    }
}

impl Deref for Router {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Router {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}

impl Drop for Router {
    /// In no test may a provider see an address that is not its own.
    fn drop(&mut self) {
        if std::thread::panicking() {
            return eprintln!(
                "{}",
                run(&self.lab.forwarder, "conntrack -L -o extended")
                    .lines()
                    .take(20)
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        }
        for link in &self.lab.links {
            let counter = run(link, "nft list counter inet provider strangers");
            assert!(counter.contains("packets 0 "), "{counter}");
        }
    }
}
