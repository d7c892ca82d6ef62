//! What the lab's client and server share. The client sends *requests*, each of which says what *reply*
//! it wants, so the server needs no schedule. Each end has one thread for all its sockets.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use sapor_core::units::Rate;
use sapor_linux::io::sys;
use sapor_plan::workload::{SEGMENT, SERVER, Transport, datagram, port};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// The server's usual port for both protocols.
pub(super) const PORT: u16 = SERVER.port();
/// The length of IPv4's and UDP's headers.
pub(super) const UDP_HEADERS: u64 = 28;
static ZEROS: [u8; 1 << 16] = [0; _];

/// The start of a request's or a reply's payload, as far as it fits.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    /// The flow's place in its schedule, and the request's in its flow.
    pub flow: u32,
    pub turn: u32,
    /// The bytes of payload in the request, and in its reply.
    pub payload: u64,
    pub reply: u64,
    /// The most bytes a second at which the reply is sent.
    pub reply_pace: f32,
    /// In a reply by UDP, the link that it went by.
    pub link: u32,
}

impl Header {
    pub const LENGTH: u64 = size_of::<Self>() as u64;

    pub fn read(payload: &[u8]) -> Option<Self> {
        payload.get(..size_of::<Self>()).map(bytemuck::pod_read_unaligned)
    }

    fn with_padding(&self, bytes: u64) -> Vec<u8> {
        let mut payload = bytemuck::bytes_of(self).to_vec();
        payload.resize(bytes as usize, 0);
        payload
    }

    /// Sends a message of so many bytes over TCP, after a preamble.
    pub async fn write(
        &self,
        stream: &mut TcpStream,
        preamble: &[u8],
        bytes: u64,
        pace: f32,
    ) -> io::Result<()> {
        // To the kernel, the highest rate means no limit.
        let rate = pace.ceil() as u32;
        sys::set_option(
            &SockRef::from(&*stream),
            libc::SOL_SOCKET,
            libc::SO_MAX_PACING_RATE,
            &rate,
        )?;
        stream.write_all(&[preamble, &self.with_padding(bytes.min(SEGMENT))].concat()).await?;
        for sent in (SEGMENT..bytes).step_by(ZEROS.len()) {
            stream.write_all(&ZEROS[..ZEROS.len().min((bytes - sent) as usize)]).await?;
        }
        Ok(())
    }

    /// Sends a message of so many bytes over UDP: in one datagram, or with a pace, cut up as the simulator does.
    pub async fn send_datagrams(&self, bytes: u64, pace: f32, mut send: impl FnMut(&[u8])) {
        if pace.is_infinite() {
            return send(&self.with_padding(bytes));
        }
        let first = Instant::now();
        for (after, size) in (0..).map_while(|nth| datagram(bytes + UDP_HEADERS, pace.into(), nth))
        {
            wait_until(first + after).await;
            send(&self.with_padding(u64::from(size) - UDP_HEADERS));
        }
    }
}

/// What comes before each request to a TCP port. A forwarder knows a web request by its text.
pub(super) fn preamble(port: u16) -> &'static [u8] {
    if matches!(port, port::HTTP | port::HTTPS) { b"GET / HTTP/1.1\r\n" } else { b"" }
}

/// A pace as the header has it.
pub(super) fn bytes_per_second(pace: Option<Rate>) -> f32 {
    pace.map_or(f32::INFINITY, |pace| pace.bytes_per_second() as f32)
}

/// Reads so many bytes, and keeps none.
pub(super) async fn discard(stream: &mut TcpStream, bytes: u64) -> io::Result<()> {
    if tokio::io::copy(&mut stream.take(bytes), &mut tokio::io::sink()).await? < bytes {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

/// A socket at an address, and perhaps only on one interface.
pub(super) fn bind(transport: Transport, at: SocketAddr, device: Option<&str>) -> Result<Socket> {
    let kind = if transport == Transport::Tcp { Type::STREAM } else { Type::DGRAM };
    let socket = Socket::new(Domain::for_address(at), kind.nonblocking(), None)?;
    if transport == Transport::Tcp {
        socket.set_tcp_nodelay(true)?;
        // CUBIC whatever the machine's default, so that figures compare.
        socket.set_tcp_congestion(b"cubic").context("cannot choose CUBIC")?;
    } else {
        // A datagram counts against its socket until the core that receives it has had time for it.
        sys::enlarge_buffers(&socket, 4 << 20)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind_device(device.map(str::as_bytes))?;
    socket.bind(&at.into())?;
    Ok(socket)
}

/// Unlike tokio's timer, this does not wait for the next millisecond if the time has come.
pub(super) async fn wait_until(due: Instant) {
    if Instant::now() < due {
        tokio::time::sleep_until(due.into()).await;
    }
    tokio::task::coop::consume_budget().await;
}

/// Runs `work` and the tasks that it spawns on this thread, until it ends or `stopped`.
pub(super) fn run_until(
    stopped: impl Fn() -> bool,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let watch = async {
        while !stopped() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        tokio::select! {
            outcome = work => outcome,
            () = watch => Ok(()),
        }
    })
}
