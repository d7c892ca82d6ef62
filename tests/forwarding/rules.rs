//! Rules and `explain`, judged by the link that a datagram reaches the server by.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{LINKS, Lab, client_address, server_address};
use serde_json::{Value, json};
use socket2::{Domain, SockRef, Socket, Type};

use crate::gateway::on_any;
use crate::rig::{Rig, eventually, run};

on_back_ends!([packet, xdp, packet_offload, xdp_offload, kernel] [
    rules_place_flows_never_leak_and_are_explained,
    a_flow_has_its_rule_after_a_restart,
    a_device_is_held_in_both_families_from_the_reload_that_names_it,
    a_rule_without_links_refuses_running_and_new_flows,
]);

/// A UDP flow, with a socket at the server for each link.
///
/// A port can serve only one of these in a lab. A socket that is dropped keeps its port for as long as another
/// test's child has a copy of it, which is until that child has started its program.
pub struct Way {
    near: UdpSocket,
    to: SocketAddr,
    far: [UdpSocket; 3],
    next_port: Cell<u16>,
}

fn sender(lab: &Lab, from: (IpAddr, u16)) -> UdpSocket {
    lab.client.namespace.run(|| Ok(UdpSocket::bind(from)?)).unwrap()
}

impl Way {
    pub fn new(lab: &Lab, from: IpAddr, port: u16, dscp: u32) -> Self {
        let to = SocketAddr::new(server_address(Family::of(from)), port);
        let far = LINKS.map(|link| {
            let socket = lab
                .server
                .namespace
                .run(|| Ok(Socket::new(Domain::for_address(to), Type::DGRAM, None)?))
                .unwrap();
            socket
                .bind_device(Some(link.as_bytes()))
                .and_then(|()| socket.bind(&to.into()))
                .unwrap();
            socket.set_nonblocking(true).unwrap();
            socket.into()
        });
        let near = sender(lab, (from, 0));
        let socket = SockRef::from(&near);
        if from.is_ipv4() { socket.set_tos_v4(dscp << 2) } else { socket.set_tclass_v6(dscp << 2) }
            .unwrap();
        Self { near, to, far, next_port: Cell::new(2000) }
    }

    /// The link by which a datagram has arrived since the last call, if one has.
    pub fn arrived(&self) -> Option<usize> {
        let has_had =
            |&link: &usize| std::iter::from_fn(|| self.far[link].recv(&mut [0]).ok()).count() > 0;
        let links: Vec<usize> = (0..3).filter(has_had).collect();
        assert!(links.len() < 2, "datagrams came by the links {links:?}");
        links.first().copied()
    }

    /// Sends a datagram, and gives its link.
    #[track_caller]
    pub fn link(&self) -> usize {
        self.link_from(&self.near)
    }

    /// The link of a new flow to the same port.
    #[track_caller]
    pub fn link_of_new(&self, lab: &Lab, from: IpAddr) -> usize {
        // A port that the kernel picks could be that of an earlier flow.
        let port = self.next_port.replace(self.next_port.get() + 1);
        self.link_from(&sender(lab, (from, port)))
    }

    #[track_caller]
    fn link_from(&self, near: &UdpSocket) -> usize {
        near.send_to(b"x", self.to).unwrap();
        let mut link = None;
        eventually("a datagram arrives", || {
            link = self.arrived();
            link.is_some()
        });
        link.unwrap()
    }

    pub fn send(&self) {
        self.near.send_to(b"x", self.to).unwrap();
    }
}

const RULES: &str = "
    [[route]]\nprotocol = 'udp'\nport = '5060-5070'\nlinks = 'lte'
    [[route]]\nfrom = ['198.18.0.3', 'fd00::3']\nkey = 'source'\nlinks = ['cable', 'fibre']
    [[route]]\ninterface = 'lan*'\ndscp = 'ef'\nlinks = ['cable', 'lte']\nfailback = '1ms'
    [[route]]\ninterface = 'wan0'\nlinks = 'lte'
    [[route]]\nprotocol = 'udp'\nport = 5061\nlinks = 'fibre'
    [[route]]";

fn rule_of(rig: &Rig, port: u16) -> Value {
    rig.ask(&format!("flows --port {port}"))["flows"][0]["rule"].clone()
}

fn rules_place_flows_never_leak_and_are_explained(io: &str) {
    on_any(io, "idle = '1m'", &["", "", ""], |rig| {
        rig.edit("[[route]]", RULES);
        rig.start();
        assert!(rig.log().contains("rule 5 can never match: the rules before it"), "{}", rig.log());
        for family in Family::BOTH {
            for (host, port, dscp, rule, link) in [
                (0, 5059, 0, None, 0),
                (0, 5060, 46, Some(1), 2),
                (1, 5070, 0, Some(1), 2),
                (1, 5071, 0, Some(2), 1),
                (0, 5072, 46, Some(3), 1),
            ] {
                let way = Way::new(&rig.lab, client_address(family, host), port, dscp);
                let from = client_address(family, host);
                let told =
                    rig.ask(&format!("explain {from} {} --protocol udp --dscp {dscp}", way.to));
                let name = ["fibre", "cable", "lte"][link];
                assert_eq!(
                    [&told["rule"], &told["link"], &told["why"]],
                    [&json!(rule), &json!(name), &json!("default")]
                );
                assert!((0..40).all(|_| way.link() == link), "{port}");
            }
        }
        eventually("flows have their rules", || {
            [5059, 5060, 5072].map(|port| rule_of(rig, port)) == [Value::Null, json!(1), json!(3)]
        });
        assert!(rig.tell("flows").contains("rule 2, default link"));
        assert_eq!(rig.ask("explain 198.18.0.3 198.19.0.9")["why"], "pin");
        assert_eq!(rig.ask("explain 198.18.0.3 198.18.0.4")["why"], "local");
        let unrouted = if io == "kernel" { "host_route" } else { "no_route" };
        assert_eq!(rig.ask("explain 198.18.0.2 198.18.99.1")["why"], unrouted);
        assert!(rig.refuse("explain 198.18.0.2 fd00::1").contains("different families"));

        let host = client_address(Family::V4, 0);
        let [running, new, other] = [5065, 5066, 80].map(|port| Way::new(&rig.lab, host, port, 0));
        assert!((0..40).all(|_| running.link() == 2));
        rig.tell("link down lte");
        assert!(
            rig.tell("explain 198.18.0.2 198.19.0.1:5066 --protocol udp")
                .contains("every link of the route is down")
        );
        for _ in 0..5 {
            [&running, &new].into_iter().for_each(Way::send);
            assert_eq!(other.link(), 0);
            std::thread::sleep(Duration::from_millis(50));
        }
        assert_eq!([running.arrived(), new.arrived()], [None; 2]);

        rig.edit("port = '5060-5070'", "port = 5060");
        assert!(rig.tell("reload").contains("+ rule[protocol udp; port 5060]: by lte"));
        assert_eq!(Way::new(&rig.lab, host, 5067, 0).link(), 0);
    });
}

#[test]
fn a_gateway_without_nat_leaks_nothing_while_a_rules_link_has_no_route() {
    on_any("kernel", "", &["nat = false", "nat = false"], |rig| {
        rig.edit("[[route]]", "[[route]]\nport = 7\nlinks = 'cable'\n[[route]]");
        for link in &rig.lab.links {
            run(link, "nft flush chain inet provider check");
        }
        rig.start();
        let [ruled, other] =
            [7, 8].map(|port| Way::new(&rig.lab, client_address(Family::V4, 0), port, 0));
        assert_eq!(ruled.link(), 1);
        run(&rig.lab.forwarder, "ip link set wan1 down");
        rig.tell("reload --dry-run");
        ruled.send();
        assert_eq!((other.link(), ruled.arrived()), (0, None));
    });
}

fn a_flow_has_its_rule_after_a_restart(io: &str) {
    on_any(io, "idle = '1m'", &["", "", ""], |rig| {
        rig.edit("[[route]]", RULES);
        rig.edit("[flows]", &format!("state = {:?}\n[flows]", rig.path("state")));
        rig.start();
        rig.tell("link drain cable");
        let ways = [(0, 7, 46), (1, 8, 0)].map(|(host, port, dscp)| {
            Way::new(&rig.lab, client_address(Family::V4, host), port, dscp)
        });
        assert_eq!(ways.each_ref().map(Way::link), [2, 0]);
        rig.end(Signal::TERM);
        rig.edit("[[route]]", "[[route]]\nport = 1\nlinks = 'fibre'\n[[route]]");
        rig.start();
        assert_eq!(rule_of(rig, 7), 4);
        rig.tell("link up cable");
        eventually("it fails back by its own rule", || {
            let link = ways[0].link();
            assert_ne!(link, 0);
            link == 1
        });
        assert_eq!(ways[1].link(), 0);
    });
}

#[test]
fn reports_call_a_rule_by_its_name_and_keep_its_number() {
    on_any("packet", "", &["", ""], |rig| {
        let name = "TV \"<b>\" $x";
        let rule = format!("[[route]]\nname = '{name}'\nport = 7001\nlinks = 'cable'\n");
        std::fs::write(rig.path("sapor.toml"), rig.file() + "\n" + &rule).unwrap();
        rig.start();
        let way = Way::new(&rig.lab, client_address(Family::V4, 0), 7001, 0);
        assert_eq!(way.link(), 1);
        let question = "explain 198.18.0.2 198.19.0.1:7001";
        for command in ["flows", question] {
            assert!(rig.tell(command).contains(&format!("rule {name}")), "{command}");
        }
        let answer = rig.ask(question);
        assert_eq!([&answer["rule"], &answer["name"]], [&json!(1), &json!(name)]);
        rig.edit("port = 7001", "port = 7002");
        let changes = rig.tell("reload");
        assert!(
            changes.contains(&format!("~ rule[{name}].matches: port 7001 -> port 7002")),
            "{changes}"
        );
    });
}

/// That of the client.
pub fn client_mac(rig: &Rig) -> String {
    let listing = run(&rig.lab.client, "ip link show");
    listing.split("link/ether ").nth(1).unwrap()[..17].to_owned()
}

fn a_device_is_held_in_both_families_from_the_reload_that_names_it(io: &str) {
    on_any(io, "", &["", "", ""], |rig| {
        let rules = "[[route]]\nmac = '0200.5e10.00ab'\nlinks = 'cable'\n[[route]]\nfrom = '198.18.0.9'\nlinks = 'cable'";
        std::fs::write(rig.path("sapor.toml"), format!("{}\n{rules}", rig.file())).unwrap();
        let warning = "rule 2 holds 198.18.0.9 in IPv4 only";
        let is_warned = |rig: &Rig| rig.ask("check")["warnings"].to_string().contains(warning);
        assert!(is_warned(rig));
        for (from, is_free) in [
            ("'198.18.0.9-198.18.0.20'", true),
            ("'198.18.0.9'\nto = '198.19.0.0/24'", false),
            ("['198.18.0.9', 'fd00::9']", false),
        ] {
            rig.edit("'198.18.0.9'", from);
            assert_eq!(is_warned(rig), is_free, "{from}");
            rig.edit(from, "'198.18.0.9'");
        }
        rig.edit("links = 'cable'", "links = 'lte'");
        rig.start();
        let hosts = Family::BOTH.map(|family| client_address(family, 0));
        let ways = hosts.map(|host| Way::new(&rig.lab, host, 7002, 0));
        (0..40).for_each(|_| assert_eq!(ways.each_ref().map(Way::link), [0; 2]));
        rig.let_offload(2);
        rig.edit("0200.5e10.00ab", &client_mac(rig));
        rig.tell("reload");
        for (way, host) in ways.iter().zip(hosts) {
            assert_eq!(way.link_of_new(&rig.lab, host), 2);
            eventually("the running flow has moved", || {
                way.send();
                std::thread::sleep(Duration::from_millis(50));
                way.arrived() == Some(2)
            });
            (0..40).for_each(|_| assert_eq!(way.link(), 2));
        }
        let question = "explain 198.18.0.2 198.19.0.1:80";
        assert_eq!(rig.ask(&format!("{question} --mac {}", client_mac(rig)))["rule"], 1);
        assert_eq!(rig.ask(&format!("{question} --mac 02-00-5E-10-00-AB"))["link"], "fibre");
    });
}

fn a_rule_without_links_refuses_running_and_new_flows(io: &str) {
    on_any(io, "", &["", "", ""], |rig| {
        rig.edit("[[route]]", "[[route]]\nport = [7003, 7004]\nlinks = ['lte']\n[[route]]");
        rig.start();
        let ways = |port| {
            Family::BOTH.map(|family| Way::new(&rig.lab, client_address(family, 0), port, 0))
        };
        let [running, new, other] = [7003, 7004, 7005].map(ways);
        (0..40).for_each(|_| assert_eq!(running.each_ref().map(Way::link), [2; 2]));
        rig.let_offload(2);
        rig.edit("links = ['lte']", "links = []");
        rig.tell("reload");
        let is_refused = |ways: &[Way; 2]| {
            ways.iter().for_each(Way::send);
            std::thread::sleep(Duration::from_millis(50));
            assert_eq!(other.each_ref().map(Way::link), [0; 2]);
            ways.each_ref().map(Way::arrived) == [None; 2]
        };
        eventually("the running flows have ended", || is_refused(&running));
        assert!((0..3).all(|_| is_refused(&running) && is_refused(&new)));
        eventually("they are counted", || rig.drops().iter().any(|(why, _)| why == "links_down"));
        assert_eq!(rig.ask("explain 198.18.0.2 198.19.0.1:7004")["why"], "refused");
        let check = rig.tell("check");
        assert!(check.contains("rule 1 (port 7003, 7004): refused"), "{check}");
        assert!(!rig.log().contains("no link of rule 1"), "{}", rig.log());
    });
}
