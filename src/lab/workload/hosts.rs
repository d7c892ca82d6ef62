//! The client and the server of a workload: real sockets, on one thread.
//!
//! The client begins each fetch by sending its connection's number, from which the server knows what
//! to send or to expect. It answers an upload with one byte.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sapor_core::wire::Family;
use sapor_linux::io::sys;
use sapor_plan::workload::{
    Connection, Direction, GRACE, Record, SERVER, Transport, Workload, client,
};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{LINKS, Lab, server};
/// IPv4's and UDP's.
const HEADERS: usize = 28;
/// How long the client awaits a UDP flow's last packet after that was due to be sent.
const UDP_PATIENCE: Duration = Duration::from_millis(500);
static ZEROS: [u8; 1 << 16] = [0; _];

/// What every connection's two ends share.
pub(super) struct Hosts {
    pub workload: Workload,
    pub connections: Vec<Connection>,
    pub record: Arc<Mutex<Record>>,
    pub began: Instant,
}

/// The server's sockets on one link, by which their replies go back.
pub(super) struct Listeners {
    tcp: Socket,
    udp: Socket,
}

impl Listeners {
    pub fn open(lab: &Lab, link: usize) -> Result<Self> {
        lab.server.namespace.run(|| {
            let tcp = server::bind(Family::V4, Type::STREAM, LINKS[link])?;
            tune(&tcp)?;
            tcp.listen(4096)?;
            Ok(Self { tcp, udp: server::bind(Family::V4, Type::DGRAM, LINKS[link])? })
        })
    }
}

/// CUBIC whatever the machine's default, so that figures compare.
fn tune(socket: &Socket) -> Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_congestion(b"cubic").context("cannot choose CUBIC")
}

fn open(number: usize, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
    socket.bind(&client(number).into())?;
    Ok(socket)
}

impl Hosts {
    /// Plays every connection from the client's namespace, until the last has ended or `stopped`.
    pub fn run(self, listeners: Vec<Listeners>, stopped: &dyn Fn() -> bool) -> Result<()> {
        let end = self.began + self.workload.length + GRACE;
        let watch = async {
            while !stopped() && Instant::now() < end {
                sleep(Duration::from_millis(100)).await;
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            tokio::select! {
                outcome = Arc::new(self).play(listeners) => outcome,
                () = watch => Ok(()),
            }
        })
    }

    async fn play(self: Arc<Self>, listeners: Vec<Listeners>) -> Result<()> {
        let mut servers: JoinSet<io::Result<()>> = JoinSet::new();
        for Listeners { tcp, udp } in listeners {
            servers.spawn(self.clone().accept(TcpListener::from_std(tcp.into())?));
            servers.spawn(self.clone().answer(UdpSocket::from_std(udp.into())?));
        }
        // A connection that breaks is not an error of the lab's: it shows as fetches that never finish.
        let mut clients: JoinSet<io::Result<()>> = JoinSet::new();
        for (number, connection) in self.connections.iter().enumerate() {
            sleep_until(self.began + connection.start).await;
            while clients.try_join_next().is_some() {}
            let kind = match connection.transport {
                Transport::Tcp => Type::STREAM,
                Transport::Udp => Type::DGRAM,
            };
            let socket = open(number, kind).context("the lab's client cannot open a socket")?;
            if connection.transport == Transport::Tcp {
                tune(&socket)?;
                clients.spawn(self.clone().tcp_client(number, socket));
            } else {
                clients.spawn(self.clone().udp_client(number, socket));
            }
        }
        while clients.join_next().await.is_some() {}
        servers.try_join_next().transpose()?.transpose().context("the lab's server failed")?;
        Ok(())
    }

    async fn tcp_client(self: Arc<Self>, number: usize, socket: Socket) -> io::Result<()> {
        let connection = self.connections[number];
        let mut stream = TcpSocket::from_std_stream(socket.into()).connect(SERVER).await?;
        for fetch in 0..connection.fetches {
            sleep_until(self.began + connection.due(fetch)).await;
            stream.write_u32(number as u32).await?;
            match self.connections[number].direction {
                Direction::Download => self.receive(number, &mut stream).await?,
                Direction::Upload => {
                    self.send(number, &mut stream).await?;
                    stream.read_u8().await?;
                }
            }
        }
        sleep_until((Instant::now() + connection.linger).min(self.began + self.workload.length))
            .await;
        Ok(())
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) -> io::Result<()> {
        loop {
            tokio::spawn(self.clone().tcp_server(listener.accept().await?.0));
        }
    }

    async fn tcp_server(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        loop {
            let number = stream.read_u32().await? as usize;
            match self.connections[number].direction {
                Direction::Download => self.send(number, &mut stream).await?,
                Direction::Upload => {
                    self.receive(number, &mut stream).await?;
                    stream.write_u8(0).await?;
                }
            }
        }
    }

    async fn send(&self, number: usize, stream: &mut TcpStream) -> io::Result<()> {
        let Connection { bytes, pace, .. } = self.connections[number];
        if let Some(pace) = pace {
            let rate = pace.bytes_per_second().ceil() as u32;
            let socket = SockRef::from(&*stream);
            sys::set_option(&socket, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, &rate)?;
        }
        for sent in (0..bytes as usize).step_by(ZEROS.len()) {
            stream.write_all(&ZEROS[..ZEROS.len().min(bytes as usize - sent)]).await?;
        }
        Ok(())
    }

    async fn receive(&self, number: usize, stream: &mut TcpStream) -> io::Result<()> {
        let bytes = self.connections[number].bytes;
        if tokio::io::copy(&mut stream.take(bytes), &mut tokio::io::sink()).await? < bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.record.lock().finished[number].push(self.began.elapsed());
        Ok(())
    }

    async fn udp_client(self: Arc<Self>, number: usize, socket: Socket) -> io::Result<()> {
        // Datagrams are counted as they leave their link, and not read.
        socket.set_recv_buffer_size(0)?;
        if self.connections[number].direction == Direction::Upload {
            return self
                .send_datagrams(number, Arc::new(UdpSocket::from_std(socket.into())?), SERVER)
                .await;
        }
        socket.send_to(&(number as u32 + 1).to_be_bytes(), &SERVER.into())?;
        // A closed port would answer each datagram with an ICMP error.
        let lasts = self.connections[number].datagrams().last().unwrap_or_default().0;
        sleep(lasts + UDP_PATIENCE).await;
        Ok(())
    }

    async fn answer(self: Arc<Self>, socket: UdpSocket) -> io::Result<()> {
        let socket = Arc::new(socket);
        let mut request = [0; 4];
        loop {
            let (_, client) = socket.recv_from(&mut request).await?;
            // An upload's datagrams are zeros, so a request is its connection's number and one.
            if let Some(number) = (u32::from_be_bytes(request) as usize).checked_sub(1) {
                tokio::spawn(self.clone().send_datagrams(number, socket.clone(), client));
            }
        }
    }

    async fn send_datagrams(
        self: Arc<Self>,
        number: usize,
        socket: Arc<UdpSocket>,
        to: SocketAddr,
    ) -> io::Result<()> {
        let first = Instant::now();
        for (after, bytes) in self.connections[number].datagrams() {
            sleep_until(first + after).await;
            socket.send_to(&ZEROS[..bytes as usize - HEADERS], to).await?;
        }
        Ok(())
    }
}
