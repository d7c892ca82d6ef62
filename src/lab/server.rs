//! The far end, which reads each request and sends the reply that it asks for.
//!
//! It has sockets for each link, so that replies go back by the link that their flow came by, as
//! they would behind each provider's NAT.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use sapor_core::wire::Family;
use sapor_plan::workload::Transport;
use socket2::{SockRef, Socket};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;

use super::message::{self, Header, PORT};
use super::{LINKS, Lab, Task, server_address};

/// The requests that came by TCP, each with the time when it had wholly arrived.
#[derive(Default)]
pub struct Requests(pub(super) Vec<(Header, Instant)>);

/// Starts the server, which runs until it is stopped.
pub fn start(lab: &Lab) -> Result<Task<Requests>> {
    start_on(lab, &[PORT].into())
}

/// The same, on these ports.
pub(super) fn start_on(lab: &Lab, ports: &BTreeSet<u16>) -> Result<Task<Requests>> {
    let sockets = lab.server.namespace.run(|| bind_all(ports));
    let sockets = sockets.context("cannot start the lab's server")?;
    Ok(lab.server.namespace.spawn(move |stopped| {
        let requests = Arc::<Mutex<Requests>>::default();
        message::run_until(stopped, async {
            let mut servers = JoinSet::new();
            for (link, tcp, udp) in sockets {
                servers.spawn(accept(TcpListener::from_std(tcp.into())?, requests.clone()));
                servers.spawn(serve_udp(Arc::new(UdpSocket::from_std(udp.into())?), link));
            }
            let ended = servers.join_next().await.transpose()?;
            ended.unwrap_or(Ok(())).context("the lab's server failed")
        })?;
        Ok(std::mem::take(&mut *requests.lock()))
    }))
}

/// A TCP and a UDP socket for each link, family and port.
fn bind_all(ports: &BTreeSet<u16>) -> Result<Vec<(u32, Socket, Socket)>> {
    let mut sockets = Vec::new();
    for (link, device) in (0..).zip(LINKS) {
        let ends = |&port| Family::BOTH.map(|family| SocketAddr::new(server_address(family), port));
        for address in ports.iter().flat_map(ends) {
            let tcp = message::bind(Transport::Tcp, address, Some(device))?;
            tcp.listen(4096)?;
            sockets.push((link, tcp, message::bind(Transport::Udp, address, Some(device))?));
        }
    }
    Ok(sockets)
}

async fn accept(listener: TcpListener, requests: Arc<Mutex<Requests>>) -> io::Result<()> {
    loop {
        tokio::spawn(serve_tcp(listener.accept().await?.0, requests.clone()));
    }
}

async fn serve_tcp(mut stream: TcpStream, requests: Arc<Mutex<Requests>>) -> io::Result<()> {
    let mut header: Header = bytemuck::Zeroable::zeroed();
    let preamble = message::preamble(stream.local_addr()?.port());
    loop {
        message::discard(&mut stream, preamble.len() as u64).await?;
        stream.read_exact(bytemuck::bytes_of_mut(&mut header)).await?;
        message::discard(&mut stream, header.payload.saturating_sub(Header::LENGTH)).await?;
        requests.lock().0.push((header, Instant::now()));
        header.write(&mut stream, b"", header.reply, header.reply_pace).await?;
    }
}

async fn serve_udp(socket: Arc<UdpSocket>, link: u32) -> io::Result<()> {
    let mut start = [0; Header::LENGTH as usize];
    loop {
        let (length, client) = socket.recv_from(&mut start).await?;
        if let Some(request) = Header::read(&start[..length]).filter(|request| request.reply > 0) {
            let socket = socket.clone();
            // A reply that cannot be sent shows as one that the client did not see.
            let send =
                move |bytes: &[u8]| drop(SockRef::from(&*socket).send_to(bytes, &client.into()));
            let header = Header { link, ..request };
            tokio::spawn(async move {
                header.send_datagrams(header.reply, header.reply_pace, send).await
            });
        }
    }
}
