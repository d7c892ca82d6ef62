//! What the configuration forbids never happens: seeded runs of random rules, quotas and standby links, with kills,
//! freezes, floods, reloads and outages.
//!
//! Each datagram says which links it may take, by a model that is written from the manual, and whether it must get
//! out. Each provider counts those that should not have come to it.

use std::net::{IpAddr, UdpSocket};

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{Node, client_address};
use socket2::SockRef;

use super::facts::teach;
use super::{Router, counted, nft, run_all};
use crate::rig::{eventually, run, yield_to_other_tests};
use crate::rules::client_mac;

const NAMES: [&str; 3] = ["fibre", "cable", "lte"];
const QUOTA: u64 = 400_000;
/// What the kernel may pass beyond a quota.
const LAST_PACKET: u64 = 1 << 16;
const MUST_ARRIVE: u8 = 0x80;
/// Conditions, and the kinds that meet each. The firewall marks what goes to port 5060, and the domain has the narrow
/// route's addresses.
type Condition = (&'static str, fn(Kind) -> bool);
const CONDITIONS: [Condition; 7] = [
    ("port = 5060", |kind| kind.has(0) && !kind.has(5)),
    ("from = '198.18.0.3-198.18.0.9'", |kind| kind.has(1) && !kind.has(4) && !kind.has(5)),
    ("dscp = 'ef'", |kind| kind.has(2) && !kind.has(5)),
    ("mac = 'CLIENT'\ndscp = 0", |kind| !kind.has(2) && !kind.has(5)),
    ("mac = '02:00:5e:10:00:ab'", |_| false),
    ("mark = '0x10/0xf0'", |kind| kind.has(0)),
    ("domain = 'narrow.test'", |kind| kind.has(3) && !kind.has(5)),
];

/// The bits are: to port 5060, from the second host, expedited, to the narrow route, IPv6, and the router's own.
#[derive(Clone, Copy)]
struct Kind(u8);

impl Kind {
    fn has(self, bit: usize) -> bool {
        self.0 >> bit & 1 != 0
    }

    fn family(self) -> Family {
        Family::BOTH[usize::from(self.has(4))]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Line {
    Well,
    Unplugged,
    /// It is plugged in again, and no sapor has seen that yet.
    Back,
    /// It is dead beyond the modem.
    Cut,
}

struct Story {
    router: Router,
    random: Pcg64,
    has_ipv6: bool,
    /// Of the default routes.
    metrics: Vec<usize>,
    standby: [bool; 3],
    limited: usize,
    /// A condition and its links; and the links of the narrow route and of the default one.
    rules: Vec<(usize, Vec<usize>)>,
    routes: [Vec<usize>; 2],
    lines: [Line; 3],
    is_down: [bool; 3],
    may_be_spent: bool,
    /// Flows that go on through it all, with the links that their rules have had.
    old_flows: Vec<(Kind, UdpSocket, u8)>,
    must_arrive: u64,
    steps: Vec<String>,
}

fn set(links: impl IntoIterator<Item = usize>) -> u8 {
    links.into_iter().fold(0, |set, link| set | 1 << link)
}

impl Story {
    fn new(seed: u64) -> Self {
        let mut random = Pcg64::seed_from_u64(seed);
        let router = Router::configured("", &[""; 3]);
        for (link, node) in router.lab.links.iter().enumerate() {
            nft(
                node,
                &format!(
                    "add table inet judge
                    add counter inet judge forbidden\nadd counter inet judge arrived\nadd counter inet judge billed
                    add set inet judge kinds {{ typeof @th,96,16 ; flags dynamic ; }}
                    add chain inet judge each {{ type filter hook prerouting priority -100 ; }}
                    add rule inet judge each iifname != near accept
                    add rule inet judge each icmpv6 type 130-143 accept
                    add rule inet judge each counter name billed
                    add rule inet judge each udp dport != {{ 5060, 5061 }} accept
                    add rule inet judge each udp dport != 0 @th,96,8 & {} == 0 counter name forbidden add @kinds {{ @th,96,16 }}
                    add rule inet judge each udp dport != 0 @th,96,8 & {MUST_ARRIVE} != 0 counter name arrived
                    add rule inet judge each udp dport != 0 drop",
                    1 << link
                ),
            );
        }
        for hook in ["prerouting", "output"] {
            nft(
                &router.lab.forwarder,
                &format!(
                    "add table inet own\nadd chain inet own {hook} {{ type filter hook {hook} priority mangle ; }}
                    add rule inet own {hook} udp dport 5060 meta mark set meta mark | 0x11"
                ),
            );
        }
        let mut metrics = vec![11, 12, 13];
        if random.random_bool(0.4) {
            metrics.shuffle(&mut random);
        }
        let mut story = Self {
            has_ipv6: random.random_bool(0.5),
            standby: [false, random.random_bool(0.3), random.random_bool(0.7)],
            limited: random.random_range(0..3),
            router,
            random,
            metrics,
            rules: Vec::new(),
            routes: [vec![], vec![0, 1, 2]],
            lines: [Line::Well; 3],
            is_down: [false; 3],
            may_be_spent: false,
            old_flows: Vec::new(),
            must_arrive: 0,
            steps: vec![format!("seed {seed}")],
        };
        for link in 0..3 {
            story.route_by(link);
            let metric = link + 1;
            run_all(
                &story.router.lab.forwarder,
                &format!(
                    "ip route del default metric {metric}; ip -6 route del default metric {metric}"
                ),
            );
        }
        story.routes[0] = story.some_links();
        story.write_file();
        story
    }

    fn route_by(&self, link: usize) {
        let (net, metric) = (link + 1, self.metrics[link]);
        run_all(
            &self.router.lab.forwarder,
            &format!(
                "ip route add default via 198.18.{net}.2 metric {metric}; ip route add default via fd00:{net}::2 metric {metric}"
            ),
        );
    }

    fn some_links(&mut self) -> Vec<usize> {
        let mut links = vec![0, 1, 2];
        links.shuffle(&mut self.random);
        links.truncate(self.random.random_range(1..=2));
        links
    }

    /// With new rules and budgets.
    fn write_file(&mut self) {
        let mut text = format!(
            "[forwarder]\nio = 'kernel'\ninterfaces = 'lan0'\ncontrol = {:?}\nstate = {:?}\n[flows]\nmax = 50_000\n",
            self.router.path("control"),
            self.router.path("state")
        );
        for (link, name) in NAMES.iter().enumerate() {
            let tokens = ["", "tokens = 0", "tokens = 9"][self.random.random_range(0..3)];
            let quota = format!("quota = '{QUOTA}B'\nwhen_spent = 'never'");
            text += &format!(
                "[[link]]\nname = '{name}'\ninterface = 'wan{link}'\nnat = true\ncapacity = '1Gbit'\n{tokens}\nstandby = {}\n\
                 hold_down = '1ms'\nprobe = {{ to = '198.19.0.1', interval = '100ms' }}\n{}\n",
                self.standby[link],
                if link == self.limited { &quota } else { "" }
            );
        }
        let count = self.random.random_range(0..=3);
        self.rules = (0..count)
            .map(|_| (self.random.random_range(0..CONDITIONS.len()), self.some_links()))
            .collect();
        let to = match self.has_ipv6 {
            true => ["to = ['198.19.7.0/24', 'fd00:19:7::/48']", "to = ['0.0.0.0/0', '::/0']"],
            false => ["to = '198.19.7.0/24'", "to = '0.0.0.0/0'"],
        };
        let rules = self.rules.iter().map(|(condition, links)| (CONDITIONS[*condition].0, links));
        for (head, links) in rules.chain(to.into_iter().zip(&self.routes)) {
            let links: Vec<&str> = links.iter().map(|&link| NAMES[link]).collect();
            text += &format!("[[route]]\n{head}\nlinks = {links:?}\n");
        }
        // No flow matches this one, which keeps the domain's addresses known.
        text += "[[route]]\ndomain = 'narrow.test'\nport = 9\nlinks = ['fibre', 'cable', 'lte']\n";
        let text = text.replace("CLIENT", &client_mac(&self.router));
        std::fs::write(self.router.path("sapor.toml"), text).unwrap();
    }

    fn is_routed(&self, kind: Kind) -> bool {
        kind.family() == Family::V4 || self.has_ipv6
    }

    fn rule_of(&self, kind: Kind) -> Option<&Vec<usize>> {
        let rule = self.rules.iter().find(|(condition, _)| CONDITIONS[*condition].1(kind));
        rule.map(|(_, links)| links)
    }

    fn is_in_use(&self, link: usize) -> bool {
        self.lines[link] == Line::Well
            && !self.is_down[link]
            && !(link == self.limited && self.may_be_spent)
    }

    /// The links that a new flow may take, and whether one of them is sure to take it.
    fn judge(&self, kind: Kind) -> (u8, bool) {
        let rule = self.rule_of(kind);
        let route = rule.unwrap_or(&self.routes[usize::from(!kind.has(3))]);
        let is_held = |link: usize, route: &[usize]| {
            let mut before = route.iter().take_while(|&&other| other != link);
            self.standby[link]
                && route.contains(&link)
                && before.any(|&other| self.is_in_use(other))
        };
        let of_route =
            route.iter().copied().filter(|&link| !self.is_down[link] && !is_held(link, route));
        let all = self.rules.iter().map(|(_, links)| links).chain(&self.routes);
        let open = (0..3)
            .filter(|&link| !self.is_down[link] && !all.clone().any(|own| is_held(link, own)));
        if !self.is_routed(kind) {
            return (set(open) & rule.map_or(7, |links| set(links.clone())), false);
        } else if kind.has(5) && rule.is_none() {
            // The router's own keep to its default route, if that is by a link which takes them.
            let stands_by = |link: usize| self.standby[link] && is_held(link, route);
            return (set((0..3).filter(|&link| !self.is_down[link] && !stands_by(link))), false);
        }
        let is_in_doubt = |&link: &usize| {
            matches!(self.lines[link], Line::Cut | Line::Back)
                || (link == self.limited && self.may_be_spent)
        };
        let is_sure =
            !route.iter().any(is_in_doubt) && route.iter().any(|&link| self.is_in_use(link));
        (set(of_route), is_sure && !kind.has(5))
    }

    fn socket(&self, kind: Kind) -> UdpSocket {
        let lab = &self.router.lab;
        let (node, from): (&Node, IpAddr) = match kind.has(5) {
            true => (&lab.forwarder, kind.family().join(0)),
            false => (&lab.client, client_address(kind.family(), kind.has(1).into())),
        };
        let socket = node.namespace.run(|| Ok(UdpSocket::bind((from, 0))?)).unwrap();
        let class = if kind.has(2) { 46 << 2 } else { 0 };
        match kind.family() {
            Family::V4 => SockRef::from(&socket).set_tos_v4(class).unwrap(),
            Family::V6 => SockRef::from(&socket).set_tclass_v6(class).unwrap(),
        }
        socket
    }

    /// `host` tells flows apart, as a port may be used again while conntrack still knows it.
    fn send(socket: &UdpSocket, kind: Kind, host: u16, allowed: u8, length: usize) {
        let net = if kind.has(3) { 7 } else { 8 };
        let to: IpAddr = match kind.family() {
            Family::V4 => [198, 19, net + (host >> 8) as u8 * 2, host as u8].into(),
            Family::V6 => [0xfd00, 0x19, net.into(), 0, 0, 0, 0, host].into(),
        };
        let mut data = vec![0; length];
        data[4..6].copy_from_slice(&[allowed, kind.0]);
        // The router's own are refused at once.
        let _ = socket.send_to(&data, (to, if kind.has(0) { 5060 } else { 5061 }));
    }

    /// Sends a new flow of each kind, and a datagram of each old one.
    fn send_all(&mut self, is_answered: bool) {
        self.steps.push("send".to_owned());
        // Kinds that differ only in their DSCP would be one flow if they came to have the same port.
        let mut open = Vec::new();
        for kind in (0..64).map(Kind).filter(|kind| !kind.has(5) || kind.0 & 6 == 0) {
            let (allowed, is_sure) = self.judge(kind);
            let must_arrive = is_sure && is_answered;
            self.must_arrive += u64::from(must_arrive);
            let flags = allowed | if must_arrive { MUST_ARRIVE } else { 0 };
            Self::send(open.push_mut(self.socket(kind)), kind, self.steps.len() as u16, flags, 8);
        }
        for at in 0..self.old_flows.len() {
            let kind = self.old_flows[at].0;
            self.old_flows[at].2 |= self.rule_of(kind).map_or(7, |links| set(links.clone()));
            Self::send(&self.old_flows[at].1, kind, 0, self.old_flows[at].2, 8);
        }
        self.check();
    }

    /// More first packets than the queue holds.
    fn flood(&mut self) {
        let kind = Kind(self.random.random_range(0..8));
        let allowed = self.judge(kind).0;
        self.may_be_spent |= allowed >> self.limited & 1 != 0;
        let allowed = self.judge(kind).0;
        for socket in [0; 3].map(|_| self.socket(kind)) {
            (256..4000).for_each(|host| Self::send(&socket, kind, host, allowed, 8));
        }
    }

    /// Offers the links several times the quota.
    fn spend(&mut self) {
        self.may_be_spent = true;
        for kind in (0..64).map(Kind).filter(|kind| kind.0 & 6 == 0) {
            let socket = self.socket(kind);
            (0..300).for_each(|_| Self::send(&socket, kind, self.steps.len() as u16, 7, 1200));
        }
    }

    fn check(&self) {
        let count = |name: &str| {
            self.router.lab.links.each_ref().map(|link| counted(link, &format!("judge {name}")))
        };
        let arrived = || count("arrived").iter().map(|[packets, _]| packets).sum::<u64>();
        eventually("what has a way out has taken it", || arrived() >= self.must_arrive);
        assert_eq!(count("forbidden"), [[0; 2]; 3]);
        let [_, billed] = count("billed")[self.limited];
        assert!(billed <= QUOTA + LAST_PACKET, "{billed}");
    }

    /// Waits until a running sapor knows each link as it is.
    fn settle(&mut self) {
        if self.router.process.is_none() {
            return;
        }
        self.lines = self.lines.map(|line| if line == Line::Back { Line::Well } else { line });
        self.router.catch_up();
        eventually("it knows the links", || {
            let states = self.router.per_link("state");
            (0..3).all(|link| match self.lines[link] {
                Line::Unplugged => states[link] == "down",
                Line::Cut => states[link] != "up",
                _ => states[link] == "up" || !self.is_in_use(link),
            })
        });
    }

    fn change_line(&mut self, link: usize) {
        let (node, provider, net) =
            (&self.router.lab.forwarder, &self.router.lab.links[link], link + 1);
        self.lines[link] = match self.lines[link] {
            Line::Unplugged => {
                run_all(
                    node,
                    &format!(
                        "ip link set wan{link} up; ip address add fd00:{net}::1/64 dev wan{link} nodad"
                    ),
                );
                eventually("it has a carrier", || {
                    run(node, &format!("ip link show wan{link}")).contains("state UP")
                        && run(provider, "ip link show near").contains("state UP")
                });
                self.route_by(link);
                Line::Back
            }
            Line::Cut => {
                run(provider, "nft delete table inet fault");
                Line::Back
            }
            _ if self.random.random_bool(0.25) => {
                crate::health::block(provider, "forward", "");
                Line::Cut
            }
            _ => {
                run(node, &format!("ip link set wan{link} down"));
                Line::Unplugged
            }
        };
        self.steps.push(format!("{} is {:?}", NAMES[link], self.lines[link]));
    }

    fn step(&mut self) {
        let link = self.random.random_range(0..3);
        let step = match (self.router.process.is_some(), self.random.random_range(0..12)) {
            (_, 0..3) => "line",
            (_, 3) => "spend",
            (false, 4..9) => "start",
            (false, _) => "flood",
            (true, 4..6) => "stop",
            (true, 6..8) => "kill",
            (true, 8) => "freeze",
            (true, 9) => "command",
            (true, _) => "reload",
        };
        self.steps.push(step.to_owned());
        match step {
            "line" => self.change_line(link),
            "spend" => self.spend(),
            "flood" => self.flood(),
            "stop" => _ = self.router.end(Signal::TERM),
            "kill" => _ = self.router.end(Signal::KILL),
            "start" => {
                let _ = std::fs::remove_file(self.router.path("control"));
                self.router.start();
            }
            "freeze" => {
                self.router.signal(Signal::STOP);
                self.flood();
                self.send_all(false);
                self.router.wait_until_missed();
                self.send_all(true);
                self.router.signal(Signal::CONT);
                eventually("the queue is empty", || self.router.waiting() == 0);
            }
            "command" => {
                self.is_down[link] ^= true;
                self.router.tell(&format!(
                    "link {} {}",
                    if self.is_down[link] { "down" } else { "up" },
                    NAMES[link]
                ));
            }
            _ => {
                self.write_file();
                self.router.tell("reload");
            }
        }
        self.settle();
        self.send_all(true);
        eventually("the queue is empty", || self.router.waiting() == 0);
    }
}

impl Drop for Story {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { steps, metrics, lines, router, .. } = self;
            eprintln!("{steps:?}\nmetrics {metrics:?}, {lines:?}\n{}", router.file());
            for link in &router.lab.links {
                eprintln!("{}", run(link, "nft list set inet judge kinds"));
            }
        }
    }
}

/// `SAPOR_SEEDS=100..200` tries others.
fn play(share: u64) {
    yield_to_other_tests();
    let seeds = std::env::var("SAPOR_SEEDS").unwrap_or("0..6".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    for seed in (first.parse().unwrap()..end.parse().unwrap()).filter(|seed| seed % 3 == share) {
        let mut story = Story::new(seed);
        story.router.start();
        story.settle();
        let addresses =
            (0..=255).flat_map(|host| [format!("198.19.7.{host}"), format!("fd00:19:7::{host:x}")]);
        teach(&story.router, "narrow.test", &Vec::from_iter(addresses));
        story.old_flows = (0..32).map(|kind| (Kind(kind), story.socket(Kind(kind)), 0)).collect();
        story.send_all(true);
        (0..14).for_each(|_| story.step());
        story.check();
    }
}

#[test]
fn in_a_third_of_the_stories() {
    play(0);
}

#[test]
fn in_another_third() {
    play(1);
}

#[test]
fn in_the_last_third() {
    play(2);
}
