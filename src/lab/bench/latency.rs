//! How long one packet takes to cross an idle forwarder: from just before it is sent, to the time with which the
//! kernel stamps it at the far end of the link.
#![allow(unsafe_code)]

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use sapor_core::wire::protocol::UDP;
use sapor_core::wire::{self, Family};
use sapor_linux::io::{packet, sys};
use socket2::{Domain, Socket, Type};

use super::circuit::Loop;
use super::generator::HEAD;
use super::job::NEXT_HOP_MAC;
use super::rate::await_polling_by_frame;
use super::rig::{PATIENCE, Rig};

/// Those of a turn.
const PACKETS: usize = 500;
/// Between packets, so that the forwarder may fall asleep as it would between real ones.
const PAUSE: Duration = Duration::from_micros(100);
/// The kernel takes a moment to begin stamping.
const SETTLE: Duration = Duration::from_millis(10);
const SIOCGSTAMPNS: u32 = 0x8907;

/// One turn's times in seconds, from the least. Each packet is of another known flow.
pub fn measure(rig: &mut Rig<Loop>, sizes: &[usize]) -> Result<Vec<f64>> {
    await_polling_by_frame(rig)?;
    // It would slow every packet, so it is open only now.
    let tap = rig.forwarder.namespace.run(|| Ok(open_tap()?))?;
    sleep(SETTLE);
    let injector = &mut rig.wiring.injectors[0];
    let cross = |_| {
        sleep(PAUSE);
        let sent_at = SystemTime::now();
        injector.inject_plain(1, sizes, 2)?;
        let arrived_at = await_last_hop(&tap).context("a packet was lost in the loop")?;
        Ok(arrived_at.duration_since(sent_at).context("the clock went back")?.as_secs_f64())
    };
    let mut times = (0..PACKETS).map(cross).collect::<Result<Vec<_>>>()?;
    times.sort_by(f64::total_cmp);
    injector.drain().map(|()| times)
}

/// A socket that sees what arrives at any interface.
fn open_tap() -> io::Result<Socket> {
    let tap = Socket::new(Domain::PACKET, Type::RAW, None)?;
    tap.set_read_timeout(Some(PATIENCE))?;
    sys::set_option(&tap, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
    // Asking turns the stamps on, though there is none yet.
    let _ = last_stamp(&tap);
    packet::bind(&tap, 0, libc::ETH_P_ALL).map(|()| tap)
}

/// When the next UDP packet with a TTL of 1 reached its next hop.
fn await_last_hop(mut tap: &Socket) -> io::Result<SystemTime> {
    let mut frame = [0; HEAD];
    loop {
        let length = tap.read(&mut frame)?;
        // XDP may hand tc a frame that it has rewritten, but for its Ethernet addresses.
        if frame.starts_with(&NEXT_HOP_MAC)
            && let Some((Family::V4, [_, _, _, _, _, _, _, _, 1, UDP, ..]))
            | Some((Family::V6, [_, _, _, _, _, _, UDP, 1, ..])) =
                wire::packet_in(&frame[..length])
        {
            return last_stamp(tap);
        }
    }
}

fn last_stamp(tap: &Socket) -> io::Result<SystemTime> {
    let mut time: [libc::c_long; 2] = [0; 2];
    // SAFETY: this request writes two longs, the seconds and the nanoseconds.
    sys::checked(unsafe { libc::ioctl(tap.as_raw_fd(), SIOCGSTAMPNS as _, &mut time) }.into())?;
    Ok(SystemTime::UNIX_EPOCH + Duration::new(time[0] as u64, time[1] as u32))
}
