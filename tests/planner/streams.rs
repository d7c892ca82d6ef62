//! Flow records are played as even streams, with few ticks. These judge that by the packets themselves, and by sums.

use rand::{RngExt, SeedableRng};

use super::pcap::{Frames, RAW, START, Style, packet};
use super::*;

const FIELDS: &str = "#separator \\x09\n#path\tconn\n#fields\tts\tid.orig_h\tid.orig_p\tid.resp_h\tid.resp_p\tproto\tduration\torig_pkts\torig_ip_bytes\tresp_pkts\tresp_ip_bytes\n";
const BYTES: u64 = 100;

/// A start and a duration in microseconds, and a number of packets.
type Upload = (u64, u64, u64);

/// One each five seconds, of ten seconds and 50 packets a second on average.
fn uploads(count: usize) -> Vec<Upload> {
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let mut exponential = |mean: f64| -mean * (1.0 - random.random::<f64>()).ln();
    let mut start = 0.0;
    let upload = |_| {
        let (seconds, rate) = (1.0 + exponential(9.0), 30.0 + exponential(20.0));
        let upload = ((start * 1e6) as u64, (seconds * 1e6) as u64, (seconds * rate) as u64);
        start += exponential(5.0);
        upload
    };
    (0..count).map(upload).collect()
}

fn workdir(rule: &str, io: &str, uploads: &[Upload]) -> Workdir {
    let rows = (1024..).zip(uploads).map(|(port, &(start, length, packets))| {
        let [start, length] = [START + start, length].map(|time| time as f64 / 1e6);
        let bytes = packets * BYTES;
        format!("{start:.6}\t198.18.0.2\t{port}\t198.19.0.1\t9\tudp\t{length:.6}\t{packets}\t{bytes}\t0\t0\n")
    });
    let workdir = Workdir::new();
    workdir.write("in.log", FIELDS.to_owned() + &rows.collect::<String>()).write(
        "sapor.toml",
        format!(
            "flows.max = 9999
            forwarder = {{ io = '{io}', interfaces = 'lan0' }}
            budget = {{ rule = '{rule}', flow_rate = '40kbit' }}
            link = [
              {{ name = 'a', interface = 'a', via = '198.18.1.2', capacity = '200kbit', target = '120kbit' }},
              {{ name = 'b', interface = 'b', via = '198.18.2.2', capacity = '9Mbit' }},
            ]
            route = {{ to = '0.0.0.0/0', links = ['a', 'b'] }}"
        ),
    );
    workdir
}

fn overflow(answer: &Value) -> f64 {
    answer["routes"][0]["overflow"].as_f64().unwrap()
}

#[test]
fn a_few_records_at_a_time_overflow_as_their_packets_would_in_every_command() {
    let uploads = uploads(2000);
    let packets = (0..).zip(&uploads).flat_map(|(flow, &(start, length, packets))| {
        let time = move |number: u64| START + start + length * number / packets;
        (0..packets).map(move |number| (time(number), packet(flow, BYTES as usize, false)))
    });
    let mut frames: Frames = packets.collect();
    frames.sort_by_key(|&(time, _)| time);
    let capture = Style { snap: 40, ..RAW }.pcap(&frames, false);
    for (rule, io) in [("sustained", "packet"), ("paper", "packet"), ("sustained", "kernel")] {
        let workdir = workdir(rule, io, &uploads);
        let by_packets =
            overflow(&workdir.write("in.pcap", &capture).json("replay sapor.toml in.pcap"));
        assert!(by_packets > 0.05, "{by_packets}");
        let replay = workdir.json("replay sapor.toml in.log");
        assert_near(&replay["routes"][0]["overflow"], by_packets, 0.1);
        let plan = workdir.json("plan targets sapor.toml --traffic in.log --present");
        assert_near(&plan["routes"][0]["overflow"], overflow(&replay), 0.01);
        let simulated = workdir.json("simulate sapor.toml --traffic in.log");
        assert_near(&simulated["flow_blocking"]["mean"], overflow(&plan), 0.001);
        workdir.json("measure in.log --profile traffic.toml");
        let plan = workdir.json("plan targets sapor.toml --traffic traffic.toml --present");
        assert_near(&plan["routes"][0]["overflow"], overflow(&replay), 0.01);
    }
}

#[test]
fn records_of_days_load_each_second_and_step_with_their_own_share() {
    const DAY: u64 = 86_400_000_000;
    // 80 kbit/s for two days, which is over a gigabyte, and 160 more for an hour of them.
    let hour = (DAY, DAY / 24, 720_000);
    let workdir = workdir("sustained", "packet", &[(0, 2 * DAY, 17_280_000), hour]);
    let replay = workdir.json("replay sapor.toml in.log --step 1h --policy single");
    let link = &replay["links"][0];
    assert_eq!([&link["bytes"], &link["packets"]], [1_800_000_000, 18_000_000]);
    assert_near(&link["peak_bps"], 240e3, 0.001);
    assert_near(&link["seconds_above_target"], 3600.0, 0.001);
    assert_near(&link["loss"], 40e3 / 8.0 * 3600.0 / 1.8e9, 0.001);
    let loads: Vec<&Value> =
        replay["steps"].as_array().unwrap().iter().filter(|step| step["link"] == "a").collect();
    for (hour, step) in loads[..48].iter().enumerate() {
        assert_near(&step["upload_bps"], if hour == 24 { 240e3 } else { 80e3 }, 0.001);
    }
    let busiest = &workdir.json("measure in.log")["busiest"];
    assert_near(&busiest["load_bps"], 240e3, 0.001);
    assert_near(&busiest["start_seconds"], 86_400.0, 0.001);
}
