//! Flows that return from a metered link, as their two ends see it. `tests/controller/recall.rs` has the rules.
//! They come to that link while the first is draining.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use sapor_core::wire::Family;
use sapor_lab::{LINKS, Lab, client_address, server_address};
use socket2::{Domain, Socket, Type};

use crate::gateway::on_any;
use crate::rig::{PATIENCE, Rig, eventually, uninterrupted};

on_back_ends!(
    [kernel, kernel_without_nat, packet, xdp_offload]
        [what_can_return_unharmed_does_and_the_rest_stays_until_it_is_moved_by_hand]
);

const STEP: Duration = Duration::from_millis(20);
/// Room must last for ten seconds, and a busy machine may have to show a few more fetches.
const LONGEST: Duration = Duration::from_secs(90);
const SEGMENT: usize = 40_000;

/// A socket of the server's for each of two links, so that it answers by the link that a flow came by.
fn server(lab: &Lab, kind: Type, address: SocketAddr) -> [Socket; 2] {
    [0, 1].map(|link| {
        let open = || Ok(Socket::new(Domain::for_address(address), kind, None)?);
        let socket = lab.server.namespace.run(open).unwrap();
        socket.bind_device(Some(LINKS[link].as_bytes())).unwrap();
        socket.bind(&address.into()).and_then(|()| socket.set_nonblocking(true)).unwrap();
        socket
    })
}

struct Site {
    address: SocketAddr,
    listeners: [TcpListener; 2],
}

struct Connection {
    near: TcpStream,
    far: TcpStream,
    link: usize,
}

impl Site {
    fn new(lab: &Lab, family: Family, port: u16) -> Self {
        let address = SocketAddr::new(server_address(family), port);
        let listen = |socket: Socket| socket.listen(8).map(|()| socket.into()).unwrap();
        Self { address, listeners: server(lab, Type::STREAM, address).map(listen) }
    }

    fn connect(&self, lab: &Lab) -> Connection {
        let near = lab.client.namespace.run(|| Ok(TcpStream::connect(self.address)?)).unwrap();
        let mut accepted = None;
        eventually("the server has the connection", || {
            accepted = (0..2).find_map(|link| Some((self.listeners[link].accept().ok()?.0, link)));
            accepted.is_some()
        });
        let (far, link) = accepted.unwrap();
        for end in [&near, &far] {
            end.set_read_timeout(Some(PATIENCE)).unwrap();
        }
        Connection { near, far, link }
    }
}

impl Connection {
    fn is_reset(&self) -> bool {
        self.near
            .take_error()
            .unwrap()
            .inspect(|error| assert_eq!(error.kind(), ErrorKind::ConnectionReset))
            .is_some()
    }

    /// Has the server send a segment, after a request if there is one.
    fn fetch(&mut self, request: &[u8]) -> std::io::Result<()> {
        self.near.write_all(request)?;
        self.far.read_exact(&mut vec![0; request.len()])?;
        self.far.write_all(&[0; SEGMENT])?;
        self.near.read_exact(&mut [0; SEGMENT])
    }
}

/// A download over UDP, whose server answers each datagram with a longer one.
struct Download {
    near: UdpSocket,
    follows: bool,
    /// Each link and address that the server has had it from.
    paths: Vec<(usize, SocketAddr)>,
    sent: u8,
    answered: u8,
    received: u8,
}

impl Download {
    fn new(lab: &Lab, to: SocketAddr, follows: bool) -> Self {
        let from = (client_address(Family::of(to.ip()), 1), 0);
        let near = lab.client.namespace.run(|| Ok(UdpSocket::bind(from)?)).unwrap();
        near.connect(to).and_then(|()| near.set_nonblocking(true)).unwrap();
        Self { near, follows, paths: Vec::new(), sent: 0, answered: 0, received: 0 }
    }

    fn links(&self) -> Vec<usize> {
        self.paths.iter().map(|&(link, _)| link).collect()
    }
}

/// Downloads from one port. A datagram has QUIC's first byte and its download's number.
struct Downloads {
    far: [UdpSocket; 2],
    each: Vec<Download>,
}

impl Downloads {
    fn new(lab: &Lab, family: Family, port: u16, following: &[bool]) -> Self {
        let to = SocketAddr::new(server_address(family), port);
        let each = following.iter().map(|&follows| Download::new(lab, to, follows)).collect();
        Self { far: server(lab, Type::DGRAM, to).map(UdpSocket::from), each }
    }

    fn step(&mut self) {
        for (number, own) in (0..).zip(&mut self.each) {
            own.sent = own.sent.wrapping_add(1);
            own.near.send(&[0x40 | (own.sent & 0x3f), number]).unwrap();
        }
        std::thread::sleep(Duration::from_millis(1));
        self.answer();
    }

    fn answer(&mut self) {
        let mut datagram = [0; 2];
        for link in 0..2 {
            while let Ok((_, from)) = uninterrupted(|| self.far[link].recv_from(&mut datagram)) {
                let own = &mut self.each[usize::from(datagram[1])];
                if own.paths.last() != Some(&(link, from)) {
                    own.paths.push((link, from));
                }
                let (link, to) = if own.follows { (link, from) } else { own.paths[0] };
                self.far[link].send_to(&[0; 1200], to).unwrap();
                own.answered = own.answered.wrapping_add(1);
            }
        }
        for own in &mut self.each {
            while own.near.recv(&mut datagram).is_ok() {
                own.received = own.received.wrapping_add(1);
            }
        }
    }

    /// A move may cost the datagram that is on its way just then, in each direction.
    fn assert_whole(&mut self) {
        eventually("nearly every datagram has been answered", || {
            self.answer();
            self.each
                .iter()
                .all(|own| own.sent.wrapping_sub(own.received) <= 2 * (own.paths.len() as u8 - 1))
        });
    }
}

fn what_can_return_unharmed_does_and_the_rest_stays_until_it_is_moved_by_hand(io: &str) {
    on_any(io.trim_end_matches("_without_nat"), "", &["", "price = 5"], |rig| {
        if io == "kernel_without_nat" {
            crate::gateway::route_the_lan(rig);
        }
        rig.start();
        rig.tell("link drain fibre");
        let Rig { lab, .. } = &*rig;
        let sites = Family::BOTH.map(|family| Site::new(lab, family, 443));
        let mut players = sites.each_ref().map(|site| site.connect(lab));
        let mut pushed = sites[0].connect(lab);
        let mut shell = Site::new(lab, Family::V4, 22).connect(lab);
        let mut quic = Family::BOTH.map(|family| Downloads::new(lab, family, 443, &[true, false]));
        let mut call = Downloads::new(lab, Family::V4, 3478, &[true]);
        quic.iter_mut().chain([&mut call]).for_each(Downloads::step);
        assert_eq!([&players[0], &players[1], &pushed, &shell].map(|own| own.link), [1; 4]);
        rig.tell("link up fibre");

        let began = Instant::now();
        let mut due = began;
        while players.iter().any(|own| own.link == 1)
            || quic.iter().any(|own| own.each[0].paths.len() < 2 || own.each[1].paths.len() < 3)
        {
            assert!(began.elapsed() < LONGEST, "not all have returned:\n{}", rig.tell("flows"));
            if Instant::now() >= due {
                for (player, site) in players.iter_mut().zip(&sites) {
                    // As in HTTP, a reset may cross the next request.
                    if player.is_reset() || player.fetch(b"GET / HTTP/1.1").is_err() {
                        assert!(player.link == 1 && began.elapsed() > Duration::from_secs(9));
                        *player = site.connect(lab);
                        assert_eq!(player.link, 0);
                    }
                }
                pushed.fetch(b"").unwrap();
                shell.fetch(b"ls").unwrap();
                due = Instant::now() + Duration::from_millis(1500);
            }
            quic.iter_mut().chain([&mut call]).for_each(Downloads::step);
            std::thread::sleep(STEP);
        }
        for downloads in &mut quic {
            downloads.assert_whole();
            let [following, deaf] = &downloads.each[..] else { unreachable!() };
            assert_eq!((following.links(), deaf.links()), (vec![1, 0], vec![1, 0, 1]));
            assert_eq!(deaf.paths[0], deaf.paths[2]);
        }
        assert_eq!(call.each[0].links(), [1]);
        assert_eq!(rig.per_link("recalled_flows"), [0, 4]);
        let listing = rig.tell("flows");
        for (reason, count) in [
            ("recall: back from cable", 2),
            ("did not follow to fibre", 2),
            ("a move could break it", 2),
        ] {
            assert_eq!(listing.matches(reason).count(), count, "{listing}");
        }

        assert!(rig.refuse("move").contains("no flows are chosen"));
        call.step();
        let moved = rig.ask("move --protocol udp --port 3478");
        assert_eq!(
            (&moved["flows"][0]["link"], &moved["flows"][0]["why"]),
            (&"fibre".into(), &"move".into())
        );
        eventually("the call has moved", || {
            call.step();
            call.each[0].links() == [1, 0]
        });
        call.assert_whole();
        assert!(rig.tell("move --port 3478").starts_with("Moved 0 of 1 flow."));
        pushed.fetch(b"").unwrap();
        shell.fetch(b"ls").unwrap();

        // Behind NAT, a shell cannot go on, and must not be left to hang.
        assert!(rig.tell("move --port 22").ends_with("Moved 1 of 1 flow.\n"));
        if io == "kernel" {
            eventually("the shell is reset", || {
                call.step();
                shell.is_reset()
            });
        }
    });
}
