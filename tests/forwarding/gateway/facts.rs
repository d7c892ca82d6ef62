//! Rules by `domain` and by `mark`, with dnsmasq and curl, and the guide's wishes as they are printed there.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::wire::Family;
use sapor_lab::{Node, client_address, server_address};
use socket2::SockRef;

use super::{Router, counted, nft, run_all};
use crate::dns;
use crate::rig::{PATIENCE, Process, attempt, eventually, run, text, uninterrupted};
use crate::rules::{Way, client_mac};

const ROUTER: &str = "198.18.0.1";

fn bind(node: &Node, address: &str, port: u16) -> UdpSocket {
    let socket = node.namespace.run(|| Ok(UdpSocket::bind((address, port))?)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn dnsmasq(node: &Node, flags: &str) -> Process {
    let mut command = Command::new("dnsmasq");
    let usual = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces";
    command.args(usual.split(' ').chain(flags.split_whitespace())).stderr(Stdio::null());
    let process = Process(node.namespace.run(|| Ok(command.spawn()?)).expect("run scripts/test"));
    eventually("dnsmasq listens", || run(node, "ss -Hltn").contains(":53 "));
    process
}

/// Has the client ask a resolver on the router, which answers with these addresses.
pub fn teach(router: &Router, name: &str, addresses: &[String]) {
    let [near, far] = [(&router.lab.client, "0.0.0.0", 0), (&router.lab.forwarder, ROUTER, 53)];
    let [near, far] = [near, far].map(|(node, address, port)| bind(node, address, port));
    near.send_to(&dns::query(1, name), (ROUTER, 53)).unwrap();
    let (_, client) = uninterrupted(|| far.recv_from(&mut [0])).unwrap();
    let records = Vec::from_iter(addresses.iter().map(|own| dns::address("", own)));
    far.send_to(&dns::answer(1, name, &records), client).unwrap();
    uninterrupted(|| near.recv(&mut [0])).unwrap();
}

/// Which of two names a resolver's answers reach the client for. Both are asked for in turn until the second's does.
fn answered(router: &Router, resolver: &str, names: [&str; 2]) -> [bool; 2] {
    let socket = bind(&router.lab.client, if resolver.contains(':') { "::" } else { "0.0.0.0" }, 0);
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let (mut answered, mut message) = ([false; 2], [0; 512]);
    eventually("the resolver answers", || {
        for (id, name) in (0..).zip(names) {
            socket.send_to(&dns::query(id, name), (resolver, 53)).unwrap();
        }
        while uninterrupted(|| socket.recv(&mut message)).is_ok() {
            answered[usize::from(message[1])] = true;
        }
        answered[1]
    });
    answered
}

pub fn with_rules(links: &[&str], rules: &str) -> Router {
    let mut router = Router::configured("", links);
    std::fs::write(router.path("sapor.toml"), format!("{}\n{rules}", router.file())).unwrap();
    router.start();
    router
}

/// A web server that sees which link's address a request has.
struct Web(TcpListener);

impl Web {
    fn new(router: &Router) -> Self {
        run_all(
            &router.lab.server,
            "ip route add local 198.19.0.0/24 dev lo; ip route add local fd00:19::/64 dev lo",
        );
        let listener =
            router.lab.server.namespace.run(|| Ok(TcpListener::bind("[::]:80")?)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    /// Runs curl on a node, with one resolver.
    #[track_caller]
    fn link_of(&self, router: &Router, node: &Node, resolver: &str, arguments: &str) -> usize {
        let [settings, script] = ["resolv.conf", "fetch"].map(|name| router.path(name));
        std::fs::write(&settings, format!("nameserver {resolver}\n")).unwrap();
        let curl = format!("curl -sS --noproxy '*' --max-time 15 {arguments}");
        std::fs::write(&script, format!("mount --bind {settings:?} /etc/resolv.conf && {curl}"))
            .unwrap();
        std::thread::scope(|scope| {
            let curl =
                scope.spawn(|| attempt(node, &format!("unshare --mount sh {}", script.display())));
            let mut call = None;
            eventually("curl calls", || {
                call = self.0.accept().ok();
                call.is_some() || curl.is_finished()
            });
            let Some((mut stream, from)) = call else {
                panic!("{}", text(&curl.join().unwrap().stderr))
            };
            assert!(uninterrupted(|| stream.read(&mut [0; 999])).unwrap() > 0);
            stream.write_all(b"HTTP/1.0 204 OK\r\n\r\n").unwrap();
            match from.ip().to_canonical() {
                IpAddr::V4(own) => usize::from(own.octets()[2]) - 1,
                IpAddr::V6(own) => usize::from(own.segments()[1]) - 1,
            }
        })
    }
}

#[test]
fn a_domain_holds_from_the_first_connection_and_while_sapor_is_away() {
    let mut router = Router::configured("", &["", "", ""]);
    router.keep_state();
    router.start();
    let hosts = [
        "other.test",
        "edge.cdn.test",
        "b.video.test",
        "c.video.test",
        "d.video.test",
        "late.test",
        "e.video.test",
    ];
    let records = (2..)
        .zip(hosts)
        .map(|(at, name)| format!("--host-record={name},198.19.0.{at},fd00:19::{at} "));
    let flags = "--listen-address=198.19.0.1 --local=/test/ --local-ttl=600 --cname=www.video.test,edge.cdn.test";
    let _far = dnsmasq(&router.lab.server, &format!("{flags} {}", records.collect::<String>()));
    let _own = dnsmasq(&router.lab.forwarder, "--interface=lan0 --server=198.19.0.1");
    let web = Web::new(&router);
    let link_by = |router: &Router, resolver, arguments: &str| {
        web.link_of(router, &router.lab.client, resolver, arguments)
    };
    let link = |router: &Router, arguments: &str| link_by(router, ROUTER, arguments);
    // This one is in the router's cache by the time that the rule comes.
    assert_eq!(link(&router, "-4 b.video.test"), 0);
    let rule = "[[route]]\nname = 'video'\ndomain = ['Video.test']\nlinks = 'lte'";
    std::fs::write(router.path("sapor.toml"), router.file() + rule).unwrap();
    router.tell("reload");
    let fetches = ["-4 b.video.test", "-4 www.video.test", "-6 www.video.test", "-4 other.test"];
    assert_eq!(fetches.map(|own| link(&router, own)), [2, 2, 2, 0]);
    assert_eq!(link_by(&router, "198.19.0.1", "-4 c.video.test"), 2);
    assert_eq!(link_by(&router, "fd00::1", "-6 c.video.test"), 2);
    let mut stream =
        router.lab.client.namespace.run(|| Ok(TcpStream::connect((ROUTER, 53))?)).unwrap();
    let query = dns::query(1, "d.video.test");
    stream.write_all(&[&[0, query.len() as u8], &query[..]].concat()).unwrap();
    stream.read_exact(&mut [0; 48]).unwrap();
    drop(stream);
    assert_eq!(link(&router, "198.19.0.6"), 2);
    let answer = router.ask("explain 198.18.0.2 198.19.0.3:443");
    assert_eq!(
        [&answer["domains"][0], &answer["name"], &answer["link"]],
        ["video.test", "video", "lte"]
    );
    assert_eq!(router.ask("explain 198.18.0.2 198.19.0.99 --domain x.video.test")["link"], "lte");

    router.edit("['Video.test']", "['more.test', 'video.test']");
    router.tell("reload");
    // DNS works, and what has been learned holds.
    let holds = |router: &Router| {
        let fetches = ["198.19.0.3", "[fd00:19::3]", "-4 late.test"];
        assert_eq!(fetches.map(|own| link(router, own)), [2, 2, 0]);
    };
    holds(&router);
    // No client gets an address that has not been learned.
    let withholds = |router: &Router| {
        for resolver in [ROUTER, "198.19.0.1", "fd00::1"] {
            assert_eq!(answered(router, resolver, ["E.vIdeo.test", "late.test"]), [false, true]);
        }
    };
    router.frozen(|| {
        router.wait_until_missed();
        holds(&router);
        withholds(&router);
    });
    for signal in [Signal::KILL, Signal::TERM] {
        router.end(signal);
        withholds(&router);
        holds(&router);
        let _ = std::fs::remove_file(router.path("control"));
        router.start();
        holds(&router);
    }
    // As at a reboot.
    router.end(Signal::TERM);
    nft(&router.lab.forwarder, "delete table inet sapor");
    router.start();
    holds(&router);
    // A write that has failed is made up for.
    let obstacle = router.path("state.domains.new");
    eventually("no write is under way", || std::fs::create_dir(&obstacle).is_ok());
    assert!(!router.log().contains("WARN"), "{}", router.log());
    assert_eq!(link(&router, "-4 e.video.test"), 2);
    eventually("the write fails", || router.ask("status")["state_error"].is_string());
    std::fs::remove_dir(obstacle).unwrap();
    // As at a power cut.
    let stored = || std::fs::read_to_string(router.path("state.domains")).unwrap();
    eventually("the new address is stored", || stored().contains("198.19.0.8"));
    router.end(Signal::KILL);
    nft(&router.lab.forwarder, "delete table inet sapor");
    for name in ["control", "control.links", "control.flows"] {
        let _ = std::fs::remove_file(router.path(name));
    }
    router.start();
    holds(&router);
    assert_eq!(link(&router, "198.19.0.8"), 2);
}

#[test]
fn an_answer_from_a_resolver_on_another_network_counts_if_it_was_asked_for() {
    let router = with_rules(&["", ""], "[[route]]\ndomain = 'bank.test'\nlinks = 'cable'");
    let guest = router.attach("guest0", 9);
    let (near, far) = (bind(&router.lab.client, "198.18.0.2", 0), bind(&guest, "198.18.9.2", 53));
    near.send_to(&dns::query(1, "bank.test"), "198.18.9.2:53").unwrap();
    let (_, client) = uninterrupted(|| far.recv_from(&mut [0])).unwrap();
    for (id, address) in [(2, "198.19.0.2"), (1, "198.19.0.1")] {
        far.send_to(&dns::answer(id, "bank.test", &[dns::address("", address)]), client).unwrap();
    }
    let mut id = [0; 2];
    uninterrupted(|| near.recv(&mut id)).unwrap();
    assert_eq!(id, [0, 1]);
    let link = |to| router.ask(&format!("explain 198.18.0.2 {to}:443"))["link"].clone();
    assert_eq!(["198.19.0.1", "198.19.0.2"].map(link), ["cable", "fibre"]);
}

#[test]
fn without_sapor_only_the_names_of_rules_that_forbid_a_link_go_unanswered() {
    let rules = "[[route]]\ndomain = ['tv.test', 'a-long-name.of-a-site.test']\nlinks = 'cable'
        [[route]]\ndomain = 'liked.test'\nlinks = ['cable', 'fibre']";
    let mut router = with_rules(&["", ""], rules);
    let _own = dnsmasq(&router.lab.forwarder, "--interface=lan0 --address=/test/198.19.0.2");
    router.edit("'tv.test'", "'video.test'");
    router.tell("reload");
    router.end(Signal::TERM);
    let deep = format!("{0}.{0}.{0}.video.test", "x".repeat(63));
    for (name, is_answered) in [
        ("video.test", false),
        (&*deep, false),
        ("www.a-long-name.of-a-site.test", false),
        ("myvideo.test", true),
        ("video.test.test", true),
        ("tv.test", true),
        ("liked.test", true),
    ] {
        assert_eq!(answered(&router, ROUTER, [name, "other.test"])[0], is_answered, "{name}");
    }
    for (name, is_answered) in [("other.test", true), ("www.video.test", false)] {
        let connect = || Ok(TcpStream::connect((ROUTER, 53))?);
        let mut stream = router.lab.client.namespace.run(connect).unwrap();
        let patience = if is_answered { PATIENCE } else { Duration::from_millis(500) };
        stream.set_read_timeout(Some(patience)).unwrap();
        let query = dns::query(1, name);
        stream.write_all(&[&[0, query.len() as u8], &query[..]].concat()).unwrap();
        assert_eq!(stream.read_exact(&mut [0; 40]).is_ok(), is_answered, "{name}");
    }
    // A ruleset that is saved now can be loaded again.
    let saved = run(&router.lab.forwarder, "nft list ruleset");
    std::fs::write(router.path("saved.nft"), format!("flush ruleset\n{saved}")).unwrap();
    run(&router.lab.forwarder, &format!("nft -f {}", router.path("saved.nft").display()));
    assert_eq!(answered(&router, ROUTER, ["video.test", "other.test"]), [false, true]);
}

#[test]
fn a_mark_holds_for_the_routers_own_connections_and_never_lets_one_stray() {
    let mut router = with_rules(&["", "", ""], "[[route]]\nmark = '0x10/0xf0'\nlinks = 'lte'");
    let mut script = "add table inet own".to_owned();
    for hook in ["prerouting", "output"] {
        script += &format!(
            "\nadd chain inet own {hook} {{ type filter hook {hook} priority mangle ; }}
             add rule inet own {hook} tcp dport 80 ip daddr != 198.19.0.2 meta mark set 0x13"
        );
    }
    nft(&router.lab.forwarder, &script);
    assert_eq!(router.ask("explain 198.18.0.2 198.19.0.1 --mark 0x13")["link"], "lte");
    let web = Web::new(&router);
    let links = |router: &Router| {
        let nodes = [&router.lab.client, &router.lab.forwarder];
        nodes.map(|node| {
            ["198.19.0.1", "198.19.0.2"].map(|to| web.link_of(router, node, ROUTER, to))
        })
    };
    assert_eq!(links(&router), [[2, 0]; 2]);
    let server = server_address(Family::V4);
    let strays = |router: &Router, mark, device: Option<&str>| {
        let socket = bind(&router.lab.forwarder, "0.0.0.0", 0);
        SockRef::from(&socket).set_mark(mark).unwrap();
        SockRef::from(&socket).bind_device(device.map(str::as_bytes)).unwrap();
        let [before, _] = counted(&router.lab.forwarder, "test by_fibre");
        let _ = socket.send_to(b"x", (server, 7003));
        std::thread::sleep(Duration::from_millis(200));
        counted(&router.lab.forwarder, "test by_fibre")[0] > before
    };
    nft(
        &router.lab.forwarder,
        "add table inet test
         add counter inet test by_fibre
         add chain inet test last { type filter hook postrouting priority 20000 ; }
         add rule inet test last oifname wan0 udp dport 7003 counter name by_fibre",
    );
    assert!(!strays(&router, 0x10, Some("wan0")));
    router.end(Signal::TERM);
    assert_eq!(links(&router), [[2, 0]; 2]);
    assert!(!strays(&router, 0x10, Some("wan0")));
    run(&router.lab.forwarder, "ip link set wan2 down");
    assert!(!strays(&router, 0x10, None));
    run(&router.lab.forwarder, &format!("ip route add {server} via 198.18.1.2"));
    assert!(!strays(&router, 0x10, None));
    assert!(strays(&router, 0x20, None));
}

#[test]
fn a_mark_that_the_firewall_gives_to_probes_too_fails_no_link() {
    let mut router = Router::configured("", &["", ""]);
    nft(
        &router.lab.forwarder,
        "add table inet own
         add chain inet own output { type filter hook output priority mangle ; }
         add rule inet own output ip protocol icmp meta mark set 0x10",
    );
    let rule = "\n[[route]]\nmark = 0x10\nlinks = 'cable'";
    std::fs::write(router.path("sapor.toml"), router.file() + rule).unwrap();
    router.start();
    let replies = || run(&router.lab.forwarder, "conntrack -L -p icmp -d 198.18.1.2");
    eventually("fibre's probe is answered", || {
        replies().contains("icmp") && !replies().contains("UNREPLIED")
    });
}

#[test]
fn the_guides_wishes_come_true() {
    let guide = include_str!("../../../docs/guides/rules.md");
    let wishes =
        Vec::from_iter(guide.split("```toml").skip(1).map(|own| own.split("```").next().unwrap()));
    // The wired lines are full, so whatever may overflow takes LTE.
    let router = with_rules(&["tokens = 0", "tokens = 0", "tokens = 99"], &wishes.concat());
    // The guide says so for the bank.
    router.edit("[flows]", "[flows]\npin = \"30m\"");
    let host = client_address(Family::V4, 0);
    let [call, other] = [5060, 7004].map(|port| Way::new(&router.lab, host, port, 0));
    assert_eq!([call.link(), other.link()], [0, 2]);

    let (web, guest) = (Web::new(&router), router.attach("guest0", 9));
    let _own = dnsmasq(
        &router.lab.forwarder,
        "--interface=lan0 --address=/video.example/198.19.0.2 --address=/www.bank.example/198.19.0.3 --address=/pay.bank.example/198.19.0.4",
    );
    let link = |site| web.link_of(&router, &router.lab.client, ROUTER, &format!("-4 {site}"));
    router.edit("interfaces = ['lan0']", "interfaces = ['lan0', 'guest0']");
    router.tell("reload");
    assert_eq!(web.link_of(&router, &guest, ROUTER, "198.19.0.1"), 0);
    assert_eq!(["198.19.0.1", "tv.video.example", "www.bank.example"].map(link), [2, 1, 2]);

    router.edit("tokens = 0", "tokens = 99");
    router.tell("reload");
    eventually("fibre has room", || link("198.19.0.1") == 0 || link("www.bank.example") != 2);
    assert_eq!(["www.bank.example", "pay.bank.example"].map(link), [2, 2]);

    router.edit("tokens = 99", "tokens = 0");
    router.tell("reload");
    eventually("fibre is full", || link("198.19.0.1") == 2);
    router.edit("02:00:5e:10:00:01", &client_mac(&router));
    router.tell("reload");
    assert_eq!(
        ["198.19.0.1", "[fd00:19::1]"].map(|to| web.link_of(
            &router,
            &router.lab.client,
            ROUTER,
            to
        )),
        [0; 2]
    );
}
