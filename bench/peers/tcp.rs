//! One bulk TCP stream from client to server, counted at the server. Nothing is pinned.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sapor_core::wire::Family::V4;
use sapor_lab::bench::rig::{PATIENCE, Rig};
use sapor_lab::server_address;

use crate::line::Line;

/// Covers slow start, the growth of the buffers, and a handing over to the kernel.
const WARM_UP: Duration = Duration::from_millis(100);
const MEASURE: Duration = Duration::from_millis(250);
const CHUNK: usize = 256 << 10;

/// One turn's bits of payload a second, on a new connection.
pub fn measure(rig: &Rig<Line>) -> Result<f64> {
    let Line { client, server, .. } = &rig.wiring;
    let listener = server.namespace.run(|| Ok(TcpListener::bind((server_address(V4), 0))?))?;
    let address = listener.local_addr()?;
    let mut sending = client
        .namespace
        .run(|| TcpStream::connect_timeout(&address, PATIENCE).context("cannot connect"))?;
    sending.set_write_timeout(Some(PATIENCE))?;
    // `accept` obeys this too, and its socket inherits it.
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
    let (mut receiving, _) = listener.accept()?;

    let start = Instant::now();
    let sender = client.namespace.spawn(move |_| {
        let chunk = vec![0x5a; CHUNK];
        let mut sent = 0;
        while start.elapsed() < WARM_UP + MEASURE {
            sent += sending.write(&chunk)?;
        }
        Ok(sent)
    });
    let mut chunk = vec![0; CHUNK];
    let mut received = 0;
    let mut measured = 0;
    while let length @ 1.. = receiving.read(&mut chunk).context("the stream stalled")? {
        received += length;
        if (WARM_UP..WARM_UP + MEASURE).contains(&start.elapsed()) {
            measured += length;
        }
    }
    ensure!(sender.join()? == received, "the stream was cut short");
    Ok(8.0 * measured as f64 / MEASURE.as_secs_f64())
}
