//! A long run of churn, reloads and link flaps. It fails unless memory stays flat, the flows of the one
//! link that is left alone lose nothing, and every token is accounted for. Then it lists a million flows
//! while more traffic runs. With `kernel`, the host has 100,000 routes that change, and there is no such listing.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use sapor_core::wire::Family;
use sapor_lab::load::{self, PlannedFlow};
use sapor_lab::tap::{Received, ReceiverTap};
use sapor_lab::{Forwarder, Lab, Node, Task, server};

const SAPOR: &str = env!("CARGO_BIN_EXE_sapor");
/// The churn goes to this /17, which ends at the links, so that the receiver's tap has only its own to keep up with.
const NOWHERE: Ipv4Addr = Ipv4Addr::new(198, 19, 128, 0);
const STEADY: usize = 20;
const STEP: Duration = Duration::from_secs(2);
/// The allocator may still be settling, by less than a byte for every five flows of a full run.
const SLACK_KILOBYTES: u64 = 1024;

const ROUTES: u32 = 100_000;

#[derive(Parser)]
struct Arguments {
    /// How long the churn lasts
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(60..=86_400))]
    seconds: u32,
    /// The back end
    #[arg(long, default_value = "packet", value_parser = ["packet", "xdp", "kernel"])]
    io: String,
    /// Have the kernel carry heavy flows
    #[arg(long)]
    offload: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

struct Soak {
    arguments: Arguments,
    lab: Lab,
    state: tempfile::TempDir,
}

impl Soak {
    /// Each round has other budgets and times, and every fifth lacks a link.
    fn config(&self, round: u32, pin: &str) -> String {
        let Arguments { io, offload, .. } = &self.arguments;
        let links =
            [("fibre", 20 + round % 3), ("cable", 30 + 500 * (round % 7)), ("lte", 2_000_000)];
        let links = (1..).zip(links).filter(|&(net, _)| net != 2 || round % 5 != 4);
        let (names, tables): (Vec<&str>, String) = links
            .map(|(net, (name, tokens))| {
                let interface = net - 1;
                let via = format!("['198.18.{net}.2', 'fd00:{net}::2']");
                (name, format!("[[link]]\nname = '{name}'\ninterface = 'wan{interface}'\nvia = {via}\ncapacity = '1Gbit'\ntokens = {tokens}\nhold_down = '100ms'\n"))
            })
            .unzip();
        format!(
            "forwarder.interfaces = 'lan0'\nforwarder.workers = 2\nforwarder.io = '{io}'\nforwarder.offload = {offload}\n\
             forwarder.state = {:?}\nflows = {{ max = 1_100_000, pin = '{pin}' }}\nbudget.interval = '{}ms'\n{tables}\
             [[route]]\nto = ['198.19.0.0/16', 'fd00:19::/32']\nlinks = {names:?}\nfailback = '2s'",
            self.state.path().join("state"),
            100 - 50 * (round % 2),
        )
    }

    /// Sends four packets of each of so many new flows, or one, to addresses that no one has.
    fn churn(&self, flows: u32, per_second: u32, packets: u32) -> Task<u32> {
        self.lab.client.namespace.spawn(move |stopped| {
            let socket = UdpSocket::bind("198.18.0.2:0")?;
            let start = Instant::now();
            let mut sent = 0;
            while sent < flows && !stopped() {
                std::thread::sleep(
                    (Duration::from_secs(1) * sent / per_second).saturating_sub(start.elapsed()),
                );
                // Some come again while they hold a token, some while pinned, and some after that.
                for flow in [0, per_second / 3, 2 * per_second, 4 * per_second]
                    .into_iter()
                    .take(packets as usize)
                    .filter_map(|ago| sent.checked_sub(ago))
                {
                    let to = Ipv4Addr::from_bits(NOWHERE.to_bits() + flow / 50_000);
                    socket.send_to(b"", (to, 8000 + (flow % 50_000) as u16))?;
                }
                sent += 1;
            }
            Ok(sent)
        })
    }

    /// Runs `work` while flows of 50 packets a second go on, and checks that they lost nothing.
    fn under_traffic(&self, flows: usize, work: impl FnOnce() -> Result<()>) -> Result<Received> {
        let tap = ReceiverTap::at_server(&self.lab)?;
        let turns = 50 * (self.arguments.seconds + 600);
        let flow = |number: usize| PlannedFlow {
            family: Family::BOTH[number % 2],
            start: Duration::from_millis(number as u64 / 5),
            gap: Duration::from_millis(20),
            turns,
            payload: 200,
            ..PlannedFlow::DATAGRAM
        };
        let load = load::start(&self.lab, (0..flows).map(flow).collect());
        std::thread::sleep(STEP);
        work()?;
        let sent = load.stop()?.datagrams;
        std::thread::sleep(STEP);
        let record = tap.finish()?;
        let arrived = record.datagrams();
        let moved = record.moved();
        let reordered = record.reordered();
        println!(
            "{flows} steady flows: {arrived} of {sent} packets arrived, {moved} flows moved, {reordered} were reordered"
        );
        ensure!((arrived, moved, reordered) == (sent, 0, 0), "the steady flows were disturbed");
        Ok(record)
    }

    fn is_gateway(&self) -> bool {
        self.arguments.io == "kernel"
    }

    /// Adds or removes some of the host's many routes, which lead by the first link to where no flow goes.
    fn change_routes(&self, verb: &str, numbers: Range<u32>) -> Result<()> {
        let route = |number: u32| match number {
            ..30_000 => format!(
                "route {verb} 198.18.{}.{} via 198.18.1.2\n",
                128 + number / 256,
                number % 256
            ),
            _ => format!(
                "route {verb} fd00:99:{:x}:{:x}::/64 via fd00:1::2\n",
                number >> 16,
                number as u16
            ),
        };
        let path = self.state.path().join("routes");
        std::fs::write(&path, numbers.map(route).collect::<String>())?;
        ip(&self.lab.forwarder, &format!("-batch {}", path.display()))
    }

    /// Compares the processor time that a change of one route takes with that of one which has all read.
    fn weigh_changes(&self, forwarder: &Forwarder) -> Result<()> {
        let each = |times: u32, change: &dyn Fn(&str) -> Result<()>| {
            let so_far = || {
                forwarder.client().figures()?;
                let statistics =
                    std::fs::read_to_string(format!("/proc/{}/schedstat", forwarder.pid()))?;
                anyhow::Ok(statistics.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e6)
            };
            let before = so_far()?;
            for verb in ["add", "del"].repeat(times as usize / 2) {
                change(verb)?;
                std::thread::sleep(STEP / times);
            }
            anyhow::Ok((so_far()? - before) / f64::from(times))
        };
        let one = each(200, &|verb| self.change_routes(verb, ROUTES..ROUTES + 1))?;
        let all =
            each(4, &|verb| ip(&self.lab.forwarder, &format!("rule {verb} priority 9 lookup 9")))?;
        println!(
            "among {ROUTES} routes, a change of one takes {one:.3} ms, and reading them all {all:.1} ms"
        );
        ensure!(one * 50.0 < all, "a change costs too much");
        Ok(())
    }

    /// A reload, and one thing that befalls a link. Every twelve rounds, all is as it was.
    fn disturb(&self, forwarder: &Forwarder, round: u32) -> Result<()> {
        forwarder.reload(&self.config(round, "3s"))?;
        if self.is_gateway() {
            self.change_routes(["del", "add"][round as usize % 2], 29_500..30_500)?;
        }
        let lte = &self.lab.links[2];
        let client = forwarder.client();
        let command = |words: &str| sapor(forwarder, words);
        match round % 12 {
            0 | 2 => ip(lte, "link set near down")?,
            1 | 3 => ip(lte, "link set near up")?,
            4 => command("link drain lte")?,
            5 => command("link down lte")?,
            6 => command("link up lte")?,
            7 => ip(lte, "link delete near")?,
            8 => self.lab.wire_link(2)?,
            _ => command("flows")?,
        }
        client.status().map(drop)
    }
}

fn ip(node: &Node, words: &str) -> Result<()> {
    let status =
        node.namespace.run(|| Ok(Command::new("ip").args(words.split(' ')).status()?))?;
    ensure!(status.success(), "`ip {words}` failed");
    Ok(())
}

fn sapor(forwarder: &Forwarder, words: &str) -> Result<()> {
    let status = Command::new(SAPOR)
        .args(words.split(' '))
        .arg(forwarder.client().0)
        .stdout(Stdio::null())
        .status()?;
    ensure!(status.success(), "`sapor {words}` failed");
    Ok(())
}

/// The forwarder's own memory in kilobytes, and its open descriptors.
fn footprint(forwarder: &Forwarder) -> Result<(u64, usize)> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", forwarder.pid()))?;
    let field =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    // The state file, or a client's socket, may be open for a moment.
    let mut descriptors = usize::MAX;
    for _ in 0..20 {
        descriptors =
            descriptors.min(std::fs::read_dir(format!("/proc/{}/fd", forwarder.pid()))?.count());
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok((field.trim_end_matches("kB").trim().parse()?, descriptors))
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let lab = Lab::private().context("this needs root: run scripts/soak")?;
    let soak = Soak { arguments, lab, state: tempfile::tempdir()? };
    soak.lab.links[2].set(&[("ipv6/conf/all/keep_addr_on_down", "1")])?;
    for link in &soak.lab.links {
        ip(link, &format!("route add blackhole {NOWHERE}/17"))?;
    }
    let _server = server::start(&soak.lab)?;
    let router = &soak.lab.forwarder;
    if soak.is_gateway() {
        router.set(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")])?;
        ip(router, "route add default via 198.18.1.2")?;
        ip(router, "route add default via fd00:1::2")?;
        soak.change_routes("add", 0..ROUTES)?;
    }
    let forwarder = Forwarder::start(router, SAPOR.as_ref(), &soak.config(0, "3s"))?;
    if soak.is_gateway() {
        // Or the churn would fill conntrack's table.
        router.set(&[
            ("netfilter/nf_conntrack_udp_timeout", "3"),
            ("netfilter/nf_conntrack_udp_timeout_stream", "3"),
        ])?;
        soak.weigh_changes(&forwarder)?;
    }

    let rounds = (soak.arguments.seconds / STEP.as_secs() as u32).next_multiple_of(12);
    let mut footprints = Vec::new();
    soak.under_traffic(STEADY, || {
        let churn = soak.churn(10_000 * (soak.arguments.seconds + 24), 10_000, 4);
        let start = Instant::now();
        for round in 0..rounds {
            soak.disturb(&forwarder, round)?;
            std::thread::sleep((STEP * (round + 1)).saturating_sub(start.elapsed()));
            // These rounds have every link, and the same number of sockets.
            if round % 12 == 11 && round % 5 != 4 {
                let (kilobytes, descriptors) = footprint(&forwarder)?;
                let figures = forwarder.client().figures()?;
                let flows = figures.flows + figures.pinned_flows;
                println!(
                    "{:>5} s: {kilobytes} kB, {descriptors} descriptors, {flows} flows",
                    start.elapsed().as_secs()
                );
                footprints.push((kilobytes, descriptors));
            }
        }
        println!(
            "{} new flows, {rounds} reloads, {} failures of a link",
            churn.stop()?,
            forwarder.client().figures()?.links.iter().map(|link| link.failures).sum::<u64>()
        );
        Ok(())
    })?;
    let early = footprints[footprints.len() / 5];
    let last = footprints[footprints.len() - 1];
    ensure!(
        last.0 <= early.0 + SLACK_KILOBYTES && last.1 <= early.1,
        "it grew from {early:?} to {last:?}"
    );

    forwarder.reload(&soak.config(0, "3s"))?;
    // A pin outlasts its connection by ten seconds.
    std::thread::sleep(if soak.is_gateway() { 10 } else { 3 } * STEP);
    let status = forwarder.client().status()?;
    let tokens: Vec<u32> = status.links.iter().map(|link| link.tokens).collect();
    let listed = forwarder
        .client()
        .flows(&sapor_linux::daemon::control::Request::Flows(Default::default()))?
        .matched;
    println!(
        "at rest: {} flows, {} pins, {listed} listed, {tokens:?} tokens",
        status.flows, status.pinned_flows
    );
    ensure!(
        (status.flows, status.pinned_flows, listed, &tokens[..])
            == (0, 0, 0, &[20, 30, 2_000_000][..]),
        "tokens are missing"
    );
    let by_link = soak.under_traffic(100, || Ok(()))?.flows_by_link();
    ensure!(by_link == [20, 30, 50], "budgets of 20 and 30 took {by_link:?}");

    if soak.is_gateway() {
        println!("PASS");
        return Ok(());
    }
    // A million flows fit only if every entry has come back too.
    forwarder.reload(&soak.config(0, "1h"))?;
    soak.under_traffic(STEADY, || {
        soak.churn(1_050_000, 40_000, 1).join()?;
        let before = footprint(&forwarder)?.0;
        let start = Instant::now();
        sapor(&forwarder, "flows --json")?;
        let seconds = start.elapsed().as_secs_f64();
        let status = forwarder.client().figures()?;
        let flows = status.flows + status.pinned_flows;
        let grown = footprint(&forwarder)?.0.saturating_sub(before);
        println!(
            "listed {flows} flows in {seconds:.1} s, which took the forwarder {grown} kB more"
        );
        ensure!(flows >= 1_000_000 && status.untracked_packets == 0, "the table has lost entries");
        Ok(())
    })?;
    println!("PASS");
    Ok(())
}
