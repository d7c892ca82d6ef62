//! The policies under real TCP, over rate-limited links of unequal size, beside the kernel's own ECMP.
//!
//! Each link has a token bucket (tbf) on its far side, with 50 ms of queue. Every forwarder is offered
//! the same uploads, in a lab of its own, and a few labs run at a time: they use little processor.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng};
use sapor::internals::io::sys;
use sapor::internals::lab::{Forwarder, Lab, Node, server, server_address};
use sapor::internals::wire::Family;

const FORWARDERS: [&str; 9] = [
    "ordered",
    "ordered, spread",
    "least-loaded",
    "weighted",
    "sticky-random",
    "threshold",
    "hash",
    "single",
    "kernel ECMP",
];
/// Mbit/s. The last link is the costly one.
const LINKS: [u32; 3] = [20, 5, 15];
const SECONDS: f64 = 30.0;
const AT_A_TIME: usize = 5;
const PATIENCE: Duration = Duration::from_secs(60);

struct Workload {
    name: &'static str,
    /// Mbit/s offered, in uploads of exponential size with this mean.
    offered: f64,
    mean_bytes: f64,
    /// The connections that open together.
    burst: usize,
    /// The most that one connection sends, in bytes a second, as behind a slow access line.
    pace: Option<u32>,
}

const WORKLOADS: [Workload; 4] = [
    Workload {
        name: "light, 1 Mbit/s a connection",
        offered: 10.0,
        mean_bytes: 250e3,
        burst: 1,
        pace: Some(125_000),
    },
    Workload {
        name: "steady, 1 Mbit/s a connection",
        offered: 24.0,
        mean_bytes: 250e3,
        burst: 1,
        pace: Some(125_000),
    },
    Workload {
        name: "steady, unlimited connections",
        offered: 24.0,
        mean_bytes: 250e3,
        burst: 1,
        pace: None,
    },
    Workload {
        name: "bursts of 60 unlimited connections",
        offered: 16.0,
        mean_bytes: 100e3,
        burst: 60,
        pace: None,
    },
];

impl Workload {
    /// Each upload's start and size. Single connections arrive at random, and bursts at even intervals.
    fn uploads(&self) -> Vec<(Duration, usize)> {
        let mut random = rand_pcg::Pcg64::seed_from_u64(1);
        let mut draw = |mean: f64| -mean * (1.0 - random.random::<f64>()).ln();
        let (gap, mut uploads, mut start) =
            (self.burst as f64 * self.mean_bytes * 8.0 / (self.offered * 1e6), Vec::new(), 0.0);
        while start < SECONDS {
            uploads.extend(
                (0..self.burst)
                    .map(|_| (Duration::from_secs_f64(start), 1 + draw(self.mean_bytes) as usize)),
            );
            start += if self.burst > 1 { gap } else { draw(gap) };
        }
        uploads
    }
}

fn run(node: &Node, line: &str) -> Result<Vec<u8>> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let output = node.namespace.run(|| Ok(Command::new(words[0]).args(&words[1..]).output()?))?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn start_forwarder(lab: &Lab, name: &str) -> Result<Option<Forwarder>> {
    if name == "kernel ECMP" {
        lab.forwarder.set(&[("ipv4/ip_forward", "1"), ("ipv4/fib_multipath_hash_policy", "1")])?;
        let hops = (1..)
            .zip(LINKS)
            .map(|(net, weight)| format!(" nexthop via 198.18.{net}.2 weight {weight}"));
        return run(
            &lab.forwarder,
            &format!("ip route add 198.19.0.0/16{}", hops.collect::<String>()),
        )
        .map(|_| None);
    }
    // A connection that waits out a timeout must not come back on another link.
    let mut config = "forwarder.interfaces = 'lan0'\nflows = { max = 10_000, pin = '5m' }\nbudget.flow_rate = '1Mbit'\n".to_owned();
    for (net, capacity) in (1..).zip(LINKS) {
        config += &format!(
            "[[link]]\nname = '{net}'\ninterface = 'wan{}'\nvia = '198.18.{net}.2'\ncapacity = '{capacity}Mbit'\n",
            net - 1
        );
    }
    let (policy, when_full) = name.split_once(", ").unwrap_or((name, "default"));
    config += &format!(
        "[[route]]\nto = '198.19.0.0/16'\nlinks = ['1', '2', '3']\npolicy = '{policy}'\nwhen_full = '{when_full}'\n"
    );
    Forwarder::start(&lab.forwarder, env!("CARGO_BIN_EXE_sapor").as_ref(), &config).map(Some)
}

/// The seconds from connecting until the server has read everything and closed.
fn upload(bytes: usize, pace: Option<u32>) -> Result<f64> {
    let start = Instant::now();
    let mut stream = TcpStream::connect_timeout(
        &SocketAddr::new(server_address(Family::V4), server::PORT),
        PATIENCE,
    )?;
    // Whatever the machine's default, so that figures compare.
    socket2::SockRef::from(&stream).set_tcp_congestion(b"cubic")?;
    if let Some(pace) = pace {
        sys::set_option(
            &socket2::SockRef::from(&stream),
            libc::SOL_SOCKET,
            libc::SO_MAX_PACING_RATE,
            &pace,
        )?;
    }
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(&vec![0; bytes])?;
    stream.shutdown(Shutdown::Write)?;
    ensure!(stream.read(&mut [0])? == 0, "the server spoke");
    Ok(start.elapsed().as_secs_f64())
}

/// One row of the table.
fn measure(workload: &Workload, name: &str) -> Result<String> {
    let lab = Lab::private().context("this benchmark needs root: run scripts/bench")?;
    for (link, rate) in lab.links.iter().zip(LINKS) {
        run(
            link,
            &format!("tc qdisc add dev far root tbf rate {rate}mbit burst 16k latency 50ms"),
        )?;
    }
    // Real frames from the client, so that the bucket counts and drops packets, not super-packets.
    run(&lab.client, "ip link set eth0 gso_max_segs 1")?;
    // Across a veth, the kernel's ECMP goes by the sender's own hash, which must then not change.
    lab.client.set(&[("ipv4/tcp_no_metrics_save", "1"), ("core/txrehash", "0")])?;
    let (forwarder, server, uploads) =
        (start_forwarder(&lab, name)?, server::start(&lab)?, workload.uploads());
    let outcomes: Vec<Result<f64>> = lab.client.namespace.run(|| {
        let begun = Instant::now();
        Ok(std::thread::scope(|scope| {
            let threads = uploads.iter().map(|&(start, bytes)| {
                std::thread::sleep(start.saturating_sub(begun.elapsed()));
                scope.spawn(move || upload(bytes, workload.pace))
            });
            threads.collect::<Vec<_>>().into_iter().flat_map(|thread| thread.join()).collect()
        }))
    })?;
    let mut times: Vec<f64> = outcomes.into_iter().flatten().collect();
    let (failed, received) = (uploads.len() - times.len(), server.stop()?);
    ensure!(
        failed > 0 || received == uploads.iter().map(|&(_, bytes)| bytes as u64).sum::<u64>(),
        "{name} lost bytes"
    );
    times.sort_by(f64::total_cmp);
    let links = forwarder.map(Forwarder::stop).transpose()?.map(|status| status.links);
    let all_full: u64 = links.iter().flatten().map(|link| link.forced_flows).sum();

    let queue = |link: &Node| -> Result<[f64; 3]> {
        let shown: serde_json::Value =
            serde_json::from_slice(&run(link, "tc -s -j qdisc show dev far")?)?;
        Ok(["bytes", "packets", "drops"].map(|field| shown[0][field].as_f64().unwrap_or(f64::NAN)))
    };
    let queues: Vec<[f64; 3]> = lab.links.iter().map(queue).collect::<Result<_>>()?;
    let [bytes, packets, drops] =
        [0, 1, 2].map(|field| queues.iter().map(|queue| queue[field]).sum::<f64>());
    let [median, slow] = [0.5, 0.95].map(|share| times[(times.len() as f64 * share) as usize]);
    let (mean, loss, costly) = (
        times.iter().sum::<f64>() / times.len() as f64,
        drops / (packets + drops) * 100.0,
        queues[2][0] / bytes * 100.0,
    );
    Ok(format!(
        "| {name} | {median:.2} | {mean:.2} | {slow:.2} | {failed} | {all_full} | {loss:.1}% | {:.1} MB ({costly:.0}%) |",
        queues[2][0] / 1e6
    ))
}

fn main() -> Result<()> {
    let wanted: Vec<String> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let forwarders: Vec<&str> = FORWARDERS
        .into_iter()
        .filter(|name| wanted.is_empty() || wanted.iter().any(|word| name.contains(word)))
        .collect();
    println!("Links of {LINKS:?} Mbit/s; uploads for {SECONDS} s; completion times in seconds");
    for workload in &WORKLOADS {
        println!(
            "\n{} ({} Mbit/s offered, {} uploads)\n",
            workload.name,
            workload.offered,
            workload.uploads().len()
        );
        println!(
            "| Forwarder | Median | Mean | 95% | Failed | Found all full | Loss | On the costly link |\n|---|---|---|---|---|---|---|---|"
        );
        for names in forwarders.chunks(AT_A_TIME) {
            let rows: Vec<Result<String>> = std::thread::scope(|scope| {
                let threads: Vec<_> =
                    names.iter().map(|name| scope.spawn(|| measure(workload, name))).collect();
                threads.into_iter().flat_map(|thread| thread.join()).collect()
            });
            rows.into_iter().try_for_each(|row| row.map(|row| println!("{row}")))?;
        }
    }
    Ok(())
}
