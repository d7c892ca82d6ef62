//! Each device's bytes in the history, beside what their receivers have counted.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use sapor_core::accounts::Reason;
use sapor_core::history::Use;
use sapor_core::wire::Family;
use sapor_lab::{LINKS, Node, server_address};
use sapor_linux::history::History;
use socket2::{Domain, Socket, Type};

use crate::gateway::{counted, nft, on_any, run_all};
use crate::rig::{PATIENCE, Rig, run, uninterrupted};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Habit {
    /// A long connection, and many short ones, light flows and flows of one packet.
    Mixed,
    /// Connections that are refused, which conntrack forgets at once.
    Refused,
    /// The server calls it, by a forwarded port if there is NAT.
    Called,
    /// Light flows to the modem, which the engine never places.
    Bypassing,
}

/// The device at position `n` is host `10 + n` of the LAN, and uses port `7000 + n`.
const DEVICES: [(Habit, usize, Reason); 7] = [
    (Habit::Mixed, 0, Reason::Default),
    (Habit::Mixed, 1, Reason::Rule),
    (Habit::Mixed, 2, Reason::Overflow),
    (Habit::Mixed, 2, Reason::Overflow),
    (Habit::Refused, 0, Reason::Default),
    (Habit::Called, 0, Reason::Default),
    (Habit::Bypassing, 0, Reason::Default),
];
const NAMES: [&str; 3] = ["fibre", "cable", "lte"];
const KEYS: [&str; 3] = ["quota = '1TB'", "tokens = 0", "tokens = 9999\ndownload = '1Gbit'"];
const RULES: &str = "[[route]]\nport = 7001\nlinks = 'cable'
    [[route]]\nport = 7002\nlinks = ['cable', 'lte']
    [[route]]\nport = 7003\nkey = 'source'\nlinks = ['cable', 'lte']\n";

fn address(device: usize, family: Family) -> IpAddr {
    let host = 10 + device;
    [format!("198.18.0.{host}"), format!("fd00::{host}")][family as usize].parse().unwrap()
}

fn socket(node: &Node, kind: Type, own: SocketAddr, interface: Option<&str>) -> Socket {
    let socket = node.namespace.run(|| Ok(Socket::new(Domain::for_address(own), kind, None)?));
    let socket = socket.unwrap();
    socket.bind_device(interface.map(str::as_bytes)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.bind(&own.into()).unwrap();
    socket
}

fn transfer(from: &mut TcpStream, to: &mut TcpStream, bytes: usize) {
    std::thread::scope(|scope| {
        scope
            .spawn(|| from.write_all(&vec![0; bytes]).and(from.shutdown(Shutdown::Write)).unwrap());
        assert_eq!(to.read_to_end(&mut Vec::new()).unwrap(), bytes);
    });
}

/// A long connection and many short ones.
fn call(caller: impl Fn() -> Socket, listener: Socket, to: SocketAddr) {
    listener.listen(8).unwrap();
    let listener = TcpListener::from(listener);
    for bytes in [200_000].into_iter().chain([300; 125]) {
        let caller = caller();
        caller.connect_timeout(&to.into(), PATIENCE).unwrap();
        let (mut near, mut far) = (caller.into(), uninterrupted(|| listener.accept()).unwrap().0);
        transfer(&mut near, &mut far, bytes);
        transfer(&mut far, &mut near, 2 * bytes);
    }
}

/// Light flows, which are long enough to be offloaded, and flows of one packet each way.
fn exchange(caller: impl Fn() -> Socket, server: UdpSocket) {
    for turns in [12; 20].into_iter().chain([1; 125]) {
        let caller = UdpSocket::from(caller());
        for _ in 0..turns {
            caller.send_to(&[0; 301], server.local_addr().unwrap()).unwrap();
            let (_, from) = uninterrupted(|| server.recv_from(&mut [0])).unwrap();
            server.send_to(&[0; 702], from).unwrap();
            uninterrupted(|| caller.recv(&mut [0])).unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

fn live(rig: &Rig, device: usize, family: Family, has_nat: bool) {
    let (lab, (habit, link, _), port) = (&rig.lab, DEVICES[device], 7000 + device as u16);
    let (own, far) = (address(device, family), server_address(family));
    let near = |kind, port| socket(&lab.client, kind, (own, port).into(), None);
    let server = |kind, port| socket(&lab.server, kind, (far, port).into(), Some(LINKS[link]));
    let on_link =
        |host| [format!("198.18.1.{host}"), format!("fd00:1::{host}")][family as usize].parse();
    match habit {
        Habit::Mixed => {
            call(|| near(Type::STREAM, 0), server(Type::STREAM, port), (far, port).into());
            exchange(|| near(Type::DGRAM, 0), server(Type::DGRAM, port).into());
        }
        Habit::Refused => (0..200).for_each(|_| {
            let outcome =
                near(Type::STREAM, 0).connect_timeout(&SocketAddr::new(far, port).into(), PATIENCE);
            assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
        }),
        Habit::Called => {
            let to = if has_nat { on_link(1).unwrap() } else { own };
            call(|| server(Type::STREAM, 0), near(Type::STREAM, port), (to, port).into());
        }
        Habit::Bypassing => {
            let modem =
                socket(&lab.links[0], Type::DGRAM, (on_link(2).unwrap(), port).into(), None);
            exchange(|| near(Type::DGRAM, 0), modem.into());
        }
    }
}

/// Gives each device an Ethernet address, and has every receiver count its packets as they would be on a wire.
fn prepare(rig: &Rig) {
    let lab = &rig.lab;
    lab.client
        .set(&[("ipv4/conf/all/arp_ignore", "1"), ("ipv4/conf/all/arp_announce", "2")])
        .unwrap();
    run(&lab.forwarder, "ip link set lan0 gso_max_segs 1");
    lab.links.iter().for_each(|link| drop(run(link, "ip link set far gso_max_segs 1")));
    let mut script =
        "add table inet seen\nadd chain inet seen in { type filter hook input priority 0 ; }"
            .to_owned();
    for device in 0..DEVICES.len() {
        let ([v4, v6], port) = (Family::BOTH.map(|family| address(device, family)), 7000 + device);
        run_all(
            &lab.client,
            &format!(
                "ip link add d{device} link eth0 up type macvlan; ip address add {v4}/32 dev d{device};
                 ip address add {v6}/128 dev d{device} nodad"
            ),
        );
        script += &format!(
            "\nadd counter inet seen d{device}
            add rule inet seen in th sport {port} counter name d{device}
            add rule inet seen in th dport {port} counter name d{device}"
        );
    }
    [&lab.client, &lab.server, &lab.links[0]].into_iter().for_each(|node| nft(node, &script));
}

#[track_caller]
fn assert_near(found: u64, counted: u64, what: &str) {
    println!(
        "{what}: {found} of {counted}, {:+.2}%",
        100.0 * (found as f64 / counted as f64 - 1.0)
    );
    assert!(
        counted > 0 && found.abs_diff(counted) <= counted / 50,
        "{what}: {found}, not {counted}"
    );
}

fn each_devices_bytes_are_what_its_receivers_saw_and_add_up_to_the_links(io: &str) {
    on_any(io, "", &KEYS, |rig| {
        let has_nat = io == "kernel";
        prepare(rig);
        if has_nat {
            nft(
                &rig.lab.forwarder,
                "add table inet ports
                add chain inet ports in { type nat hook prerouting priority -100 ; }
                add rule inet ports in iifname wan0 tcp dport 7005 dnat ip to 198.18.0.15
                add rule inet ports in iifname wan0 tcp dport 7005 dnat ip6 to fd00::15",
            );
        }
        std::fs::write(rig.path("sapor.toml"), rig.file() + RULES).unwrap();
        rig.edit("[flows]", &format!("state = {:?}\n[flows]", rig.path("state")));
        // However fast the connections come, none overflows from the link that its server listens on.
        rig.edit("100Mbit", "100Gbit");
        rig.start();
        run(&rig.lab.forwarder, "ping -c 50 -i 0.002 -s 1000 198.18.1.2");
        if !has_nat {
            // What only passes through must not make a device of its destination.
            run(&rig.lab.links[1], "ip route add 198.19.7.7 via 198.18.2.1");
            let own = "198.18.2.2:0".parse().unwrap();
            let socket = UdpSocket::from(socket(&rig.lab.links[1], Type::DGRAM, own, None));
            (0..12).for_each(|_| _ = socket.send_to(&[0; 1000], "198.19.7.7:9").unwrap());
        }
        std::thread::scope(|scope| {
            let rig = &*rig;
            for device in 0..DEVICES.len() {
                scope.spawn(move || Family::BOTH.map(|family| live(rig, device, family, has_nat)));
            }
        });
        // By then every light flow has been asked about, and conntrack has been scanned.
        std::thread::sleep(Duration::from_millis(2500));
        let (status, used) = (rig.status(), rig.per_link("used_bytes"));
        assert!(status["offload"] == false || status["offloaded_packets"].as_u64() > Some(3000));
        assert!(rig.end(Signal::TERM).success());

        let history =
            History::of(&rig.file().parse().unwrap()).read(0, i64::from(u32::MAX)).unwrap();
        assert_eq!(history.devices.len(), DEVICES.len(), "{:?}", history.devices);
        let sum = |is_chosen: &dyn Fn(&Use) -> bool| {
            let chosen = history.uses.iter().filter(|own| is_chosen(own));
            chosen.fold([0; 2], |sum, own| [sum[0] + own.bytes[0], sum[1] + own.bytes[1]])
        };
        for (device, &(habit, link, reason)) in DEVICES.iter().enumerate() {
            let listed =
                history.devices.iter().find(|own| own.address == address(device, Family::V4));
            let id = Some(listed.unwrap_or_else(|| panic!("{device}: {history:?}")).id.clone());
            let found =
                sum(&|own| own.device == id && own.link == NAMES[link] && own.reason == reason);
            let far = if habit == Habit::Bypassing { &rig.lab.links[0] } else { &rig.lab.server };
            for (way, receiver) in [far, &rig.lab.client].into_iter().enumerate() {
                let [_, seen] = counted(receiver, &format!("seen d{device}"));
                assert_near(found[way], seen, &format!("{io}: device {device}, direction {way}"));
            }
        }
        for (link, used) in NAMES.into_iter().zip(used) {
            let is_known = |own: &Use| own.device.is_some() || own.reason == Reason::Router;
            let [sent, received] = sum(&|own| own.link == link && is_known(own));
            assert_near(sent + received, used.as_u64().unwrap(), &format!("{io}: {link}"));
        }
        let own = sum(&|own| own.link == "fibre" && own.reason == Reason::Router);
        assert!(own.iter().all(|bytes| (51_400..70_000).contains(bytes)), "{own:?}");
    });
}

on_back_ends!(
    [packet, xdp, packet_offload, xdp_offload, kernel]
        [each_devices_bytes_are_what_its_receivers_saw_and_add_up_to_the_links]
);
