//! TCP connections whose two ends are both in the test's hands.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use sapor_core::wire::Family;
use sapor_lab::{Node, client_address, server_address};
use socket2::{Domain, SockRef, Socket, Type};

use super::Router;
use crate::rig::{PATIENCE, eventually, uninterrupted};

pub struct Call {
    pub near: TcpStream,
    pub far: TcpStream,
    /// The caller's address, as the other end saw it.
    pub from: IpAddr,
}

pub fn listen(node: &Node, address: impl Into<SocketAddr> + Send) -> TcpListener {
    let listener = node.namespace.run(|| Ok(TcpListener::bind(address.into())?)).unwrap();
    SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    listener
}

/// How many of the calls came from each link's address.
pub fn by_link<'a>(calls: impl IntoIterator<Item = &'a Call>) -> [usize; 3] {
    let mut counts = [0; 3];
    calls.into_iter().for_each(|call| counts[call.link()] += 1);
    counts
}

impl Call {
    /// Calls `to`, where `listener` should be, from an address of a node's or from any.
    pub fn place(
        node: &Node,
        from: Option<IpAddr>,
        to: SocketAddr,
        listener: &TcpListener,
        patience: Duration,
    ) -> io::Result<Self> {
        let near = node
            .namespace
            .run(|| Ok(Socket::new(Domain::for_address(to), Type::STREAM, None)?))
            .unwrap();
        from.iter().try_for_each(|&from| near.bind(&SocketAddr::new(from, 0).into()))?;
        near.connect_timeout(&to.into(), patience)?;
        let (far, from) = listener.accept()?;
        let call = Self { near: near.into(), far, from: from.ip() };
        for end in [&call.near, &call.far] {
            end.set_read_timeout(Some(PATIENCE))?;
            end.set_write_timeout(Some(PATIENCE))?;
            // A close then leaves nothing to be sent again.
            SockRef::from(end).set_linger(Some(Duration::ZERO))?;
        }
        Ok(call)
    }

    /// The link whose address it came from.
    pub fn link(&self) -> usize {
        let is_own = |&link: &usize| {
            [format!("198.18.{}.", link + 1), format!("fd00:{}::", link + 1)]
                .iter()
                .any(|net| self.from.to_string().starts_with(net))
        };
        (0..3).find(is_own).unwrap_or_else(|| panic!("{} is no link's address", self.from))
    }

    /// Sends so many bytes one way and then the other, and checks them.
    pub fn exchange(&self, bytes: usize) -> io::Result<()> {
        let sent: Vec<u8> = (0..bytes).map(|at| (at % 251) as u8).collect();
        for [mut from, mut to] in [[&self.near, &self.far], [&self.far, &self.near]] {
            let sent = &sent;
            let mut received = vec![0; bytes];
            std::thread::scope(|scope| {
                let writer = scope.spawn(move || from.write_all(sent));
                to.read_exact(&mut received).and(writer.join().unwrap())
            })?;
            assert!(received == *sent);
        }
        Ok(())
    }
}

/// Each caller, which only listens, is told that its connection is over.
#[track_caller]
pub fn assert_reset<'a>(calls: impl IntoIterator<Item = &'a Call>) {
    for Call { near, from, .. } in calls {
        let kind = uninterrupted(|| (&*near).read(&mut [0])).unwrap_err().kind();
        assert!(
            [ErrorKind::ConnectionReset, ErrorKind::ConnectionAborted].contains(&kind),
            "{from}: {kind}"
        );
    }
}

/// A UDP flow to the server.
pub struct Chat {
    pub near: UdpSocket,
    pub far: UdpSocket,
    sent: std::cell::Cell<u32>,
}

impl Chat {
    pub fn new(router: &Router, node: &Node, to: &str) -> Self {
        let bind = |node: &Node, address: &str| {
            node.namespace.run(|| Ok(UdpSocket::bind((address, 0))?)).unwrap()
        };
        let far = bind(&router.lab.server, to);
        far.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self { near: bind(node, "0.0.0.0"), far, sent: 0.into() }
    }

    /// Sends a datagram, and gives the address that it arrives from, if it soon does.
    pub fn seen_as(&self) -> Option<String> {
        self.sent.set(self.sent.get() + 1);
        let number = self.sent.get().to_be_bytes();
        self.near.send_to(&number, self.far.local_addr().unwrap()).ok()?;
        let mut received = [0; 4];
        loop {
            let (_, from) = self.far.recv_from(&mut received).ok()?;
            if received == number {
                return Some(from.ip().to_string());
            }
        }
    }

    #[track_caller]
    pub fn comes_to(&self, link: usize) {
        let address = format!("198.18.{}.1", link + 1);
        eventually(&address, || self.seen_as().as_ref() == Some(&address));
    }
}

#[track_caller]
pub fn assert_alive<'a>(calls: impl IntoIterator<Item = &'a Call>) {
    calls.into_iter().for_each(|call| call.exchange(3000).unwrap());
}

impl Router {
    pub fn try_call(
        &self,
        node: &Node,
        from: Option<IpAddr>,
        family: Family,
        patience: Duration,
    ) -> io::Result<Call> {
        let listener = listen(&self.lab.server, (server_address(family), 0));
        Call::place(node, from, listener.local_addr()?, &listener, patience)
    }

    /// Calls the server from one of the client's addresses.
    #[track_caller]
    pub fn call_from(&self, from: IpAddr) -> Call {
        self.try_call(&self.lab.client, Some(from), Family::split(from).0, PATIENCE).unwrap()
    }

    /// Makes so many calls, in both families by turns.
    #[track_caller]
    pub fn calls(&self, count: usize) -> Vec<Call> {
        (0..count)
            .map(|number| self.call_from(client_address(Family::BOTH[number % 2], number)))
            .collect()
    }
}
