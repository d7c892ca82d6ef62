use sapor_core::wire::{Flow, transport};

use super::common::links_and_route;
use super::pcap::{RAW, START, Style, packet, steady};
use super::*;

fn per_link(replay: &Value, field: &str) -> Vec<u64> {
    replay["links"]
        .as_array()
        .unwrap()
        .iter()
        .map(|link| link.pointer(field).unwrap().as_u64().unwrap())
        .collect()
}

#[test]
fn each_link_carries_its_flows_and_their_replies() {
    // A hundred flows of ten packets, each answered by a larger one.
    let turns = (0..10_u64).flat_map(|turn| {
        (0..100).map(move |flow| (START + turn * 200_000 + u64::from(flow) * 10, flow))
    });
    let frames = turns
        .flat_map(|(time, flow)| {
            [(time, packet(flow, 100, false)), (time + 5, packet(flow, 1000, true))]
        })
        .collect();
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames, false)).write(
        "sapor.toml",
        links_and_route(&["tokens = 20\ntarget = '50kbit'", "tokens = 30", ""]),
    );
    let replay = workdir.json("replay sapor.toml in.pcap --inside 198.18.0.0/24");
    assert_eq!(per_link(&replay, "/flows"), [20, 30, 50]);
    assert_eq!(per_link(&replay, "/bytes"), [20_000, 30_000, 50_000]);
    assert_eq!(per_link(&replay, "/download/bytes"), [200_000, 300_000, 500_000]);
    assert_eq!(
        (per_link(&replay, "/peak_bps")[0], per_link(&replay, "/seconds_above_target")),
        (80_000, vec![2, 0, 0])
    );
    assert_eq!(
        per_link(
            &workdir.json("replay sapor.toml in.pcap --inside 198.18.0.0/24 --policy single"),
            "/flows"
        ),
        [100, 0, 0]
    );

    let undirected = workdir.json("replay sapor.toml in.pcap");
    assert!(undirected["unrouted_packets"] == 1000 && warns(&undirected, "--inside"));
    workdir.refuses("replay sapor.toml in.pcap --inside fd00::/8", "no IP packet");
}

#[test]
fn an_adaptive_budget_holds_a_replayed_link_to_its_target() {
    // 320 kbit/s are offered.
    let workdir = Workdir::new();
    workdir
        .write("in.pcap", RAW.pcap(&steady(), false))
        .write("sapor.toml", links_and_route(&["target = '200kbit'", ""]));
    let replay = workdir.json("replay sapor.toml in.pcap");
    assert_eq!(per_link(&replay, "/bytes").iter().sum::<u64>(), 2_400_000);
    assert!(
        (0.8..=1.0).contains(&(per_link(&replay, "/bytes")[0] as f64 * 8.0 / 60.0 / 200e3)),
        "{replay}"
    );
}

#[test]
fn a_links_name_stays_text_in_csv_and_in_a_plot() {
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&steady(), false)).write(
        "sapor.toml",
        links_and_route(&["tokens = 9", ""])
            .replace("fibre", "=1+1,<b>&")
            .replace("cable", "a\u{fffe}"),
    );
    let csv = workdir.text("replay sapor.toml in.pcap --svg out.svg --csv");
    assert!(csv.starts_with("seconds,link,upload_bps,download_bps\n0,\"'=1+1,<b>&\","), "{csv}");
    let svg = String::from_utf8(workdir.read("out.svg")).unwrap();
    assert!(svg.contains("=1+1,&lt;b&gt;&amp;") && !svg.contains("<b>"));
    assert!(svg.contains("a\u{fffd}, upload") && !svg.contains('\u{fffe}'));
}

#[test]
fn a_days_plot_has_clock_times() {
    let frames = (0..288).map(|at| (START + at * 300_000_000, packet(1, 100, false))).collect();
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames, false)).write("sapor.toml", links_and_route(&[""]));
    workdir.text("replay sapor.toml in.pcap --svg out.svg");
    let svg = String::from_utf8(workdir.read("out.svg")).unwrap();
    let times = svg.lines().filter(|line| chrono::NaiveTime::parse_from_str(line, "%R").is_ok());
    assert!(times.count() >= 4 && svg.contains("time, from 2023-11-1"), "{svg}");
}

#[test]
fn a_silence_that_is_skipped_leaves_the_budgets_as_one_that_is_ticked_through() {
    // Bursts of thirty flows, which overload the link for 3 s, come after silences of 1 to 20 s.
    let starts = (1..=20).scan(START, |time, silence| {
        *time += (3 + silence) * 1_000_000;
        Some(*time)
    });
    let frames = (0..).zip(starts).flat_map(|(burst, start)| {
        (0..900).map(move |at| {
            (
                start + at * 3300,
                packet(30 * burst + (at * at / 27_000).min(at % 30) as u32, 1000, false),
            )
        })
    });
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames.collect(), false));
    workdir.write("sapor.toml", links_and_route(&["target = '1500kbit'", "", ""]));
    // A failure that is still to come has every tick run.
    let [skipped, ticked] = ["", "--fail lte:1h/2h"].map(|flags| {
        per_link(&workdir.json(&format!("replay sapor.toml in.pcap {flags}")), "/flows")
    });
    assert!(ticked[0] > 20 && ticked[1] > 20, "{ticked:?}");
    assert_eq!(skipped, ticked);
}

#[test]
fn a_queue_loses_what_it_has_no_room_for_and_steps_and_flows_have_clock_times() {
    // For 10 s, 2 Mbit/s come to a link of 1 Mbit/s; and after 20 s, one packet of another flow.
    let mut frames: super::pcap::Frames =
        (0..2000).map(|at| (START + at * 5000, packet(1, 1250, false))).collect();
    frames.push((START + 20_000_000, packet(2, 100, false)));
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames, false)).write(
        "sapor.toml",
        links_and_route(&["tokens = 9\nprice = 2"]).replace("100Mbit", "1Mbit"),
    );
    for (flags, queue) in [("", 0.1), ("--queue 2s", 2.0)] {
        let link = &workdir.json(&format!("replay sapor.toml in.pcap {flags}"))["links"][0];
        assert_near(&link["loss"], (10.0 - queue) / 20.0, 0.005);
        assert_near(&link["max_queue_seconds"], queue, 0.05);
        // The flow is QUIC's, by its port.
        assert_eq!(link["inelastic_loss"], 0.0);
        assert_near(&link["monthly_cost"], 2.0 * 0.0025001 * 30.0 * 86_400.0 / 20.0, 1e-6);
    }
    let unix = |text: &str| {
        chrono::DateTime::parse_from_rfc3339(text).unwrap().timestamp() - 1_700_000_000
    };
    let steps = workdir.json("replay sapor.toml in.pcap --step 8s --svg out.svg")["steps"].take();
    let steps = steps.as_array().unwrap();
    assert_eq!(
        steps.iter().map(|step| unix(step["time"].as_str().unwrap())).collect::<Vec<_>>(),
        [0, 8, 16]
    );
    assert_eq!(
        steps.iter().map(|step| step["upload_bps"].as_f64().unwrap()).collect::<Vec<_>>(),
        [2e6, 5e5, 100.0]
    );
    assert_near(&steps[1]["upload_loss"], 0.5, 0.01);
    assert!(String::from_utf8(workdir.read("out.svg")).unwrap().contains("fibre, upload target"));
    workdir.refuses("replay sapor.toml in.pcap --step 1us", "the limit is 100000 steps");

    let flows = workdir.text("replay sapor.toml in.pcap --flows -");
    let rows: Vec<(i64, &str)> = flows
        .lines()
        .skip(1)
        .map(|line| line.split_once(',').map(|(time, rest)| (unix(time), rest)).unwrap())
        .collect();
    assert_eq!(
        rows,
        [
            (0, "0.000000,9.995000,udp,198.18.0.0,1,198.19.0.1,443,fibre,default,2500000,0"),
            (20, "20.000000,0.000000,udp,198.18.0.0,2,198.19.0.1,443,fibre,default,100,0")
        ]
    );
    workdir.refuses("replay sapor.toml in.pcap --flows in.pcap", "left alone");
}

#[test]
fn rules_take_their_flows_and_the_replies_of_those() {
    // Every fourth flow is marked EF, and no reply is.
    let frames = (0..100_u32).flat_map(|flow| {
        let mut request = packet(flow, 100, false);
        request[1] = if flow % 4 == 0 { 46 << 2 } else { 0 };
        let time = START + u64::from(flow) * 10_000;
        [(time, request), (time + 5, packet(flow, 1000, true))]
    });
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&frames.collect(), false));
    let rules = "[[route]]\ndscp = 'ef'\nlinks = 'lte'\n[[route]]\ninterface = 'guest'\nport = 443\nlinks = 'cable'\n";
    workdir.write("sapor.toml", links_and_route(&["tokens = 999"; 3]) + rules);
    for (flags, flows) in [("", [75, 0, 25]), ("--interface guest", [0, 75, 25])] {
        let replay =
            workdir.json(&format!("replay sapor.toml in.pcap --inside 198.18.0.0/24 {flags}"));
        assert_eq!(per_link(&replay, "/flows"), flows);
        assert_eq!(per_link(&replay, "/download/packets"), flows);
    }
    assert!(workdir.text("replay sapor.toml in.pcap").contains("the 25 flows of rule 1"));
    let inside = "--inside 198.18.0.0/24";
    let plan =
        workdir.json(&format!("plan targets sapor.toml --traffic in.pcap --present {inside}"));
    let loads = [0, 2].map(|link| plan["links"][link]["download_load_bps"].as_f64().unwrap());
    assert_near(&(loads[0] / loads[1]).into(), 3.0, 1e-9);

    // What a rule refuses crosses no link.
    let refusing = rules.replace("'lte'", "[]");
    workdir.write("sapor.toml", links_and_route(&["tokens = 999"; 3]) + &refusing);
    let replay = workdir.json(&format!("replay sapor.toml in.pcap {inside}"));
    assert_eq!(per_link(&replay, "/flows"), [75, 0, 0]);
    assert_eq!(per_link(&replay, "/download/packets"), [75, 0, 0]);
    let plan =
        workdir.json(&format!("plan targets sapor.toml --traffic in.pcap --present {inside}"));
    assert_eq!(plan["routes"].as_array().unwrap().len(), 1);
    let traffic =
        "[[traffic]]\nrule = 1\narrival_rate = 1\nduration = '1s'\nrate = '1Mbit'\ndeviation = 0";
    workdir.write("profile.toml", traffic);
    for command in ["plan targets", "simulate"] {
        workdir.refuses(
            &format!("{command} sapor.toml --traffic profile.toml"),
            "rule 1, which refuses",
        );
    }
}

#[test]
fn a_slow_spell_is_noticed_and_spares_most_of_its_loss() {
    // 320 kbit/s are offered, and for the last half of the minute the link carries 100.
    let workdir = Workdir::new();
    workdir.write("in.pcap", RAW.pcap(&steady(), false));
    let [blind, noticed] = ["autorate = false", ""].map(|keys| {
        workdir.write("sapor.toml", links_and_route(&[keys, ""]).replace("100Mbit", "1Mbit"));
        workdir.json("replay sapor.toml in.pcap --slow fibre:100kbit:30s/60s")
    });
    assert_eq!(per_link(&blind, "/flows"), [600, 0]);
    assert_near(&blind["links"][0]["loss"], 0.5 * 220.0 / 320.0, 0.1);
    assert!(per_link(&noticed, "/flows")[1] > 120, "{noticed}");
    assert!(noticed["links"][0]["loss"].as_f64() < Some(0.15), "{noticed}");
}

#[test]
fn a_captured_film_that_overflowed_returns_once_the_download_is_over() {
    let tcp = |port: u16, is_reply: bool, acknowledged: u32, data: &[u8]| {
        let ends = [([198, 18, 0, 2], port), ([198, 19, 0, 1], 443)].map(Into::into);
        let flow = Flow::new(6, ends[0], ends[1]).unwrap();
        let flow = if is_reply { flow.reversed() } else { flow };
        transport::segment(&flow, [0, acknowledged], transport::ACK, data)
    };
    // A download of 2 Mbit/s for 10 s, and from 5 s on, sixty fetches of 100 kB.
    let mut frames = Vec::new();
    for turn in 0..250 {
        let time = START + u64::from(turn) * 40_000;
        frames.extend([(time, tcp(1, false, turn, b"")), (time + 1, tcp(1, true, 0, &[0; 9960]))]);
    }
    for fetch in 0..60 {
        let time = START + 5_000_000 + u64::from(fetch) * 2_000_000;
        frames.push((time, tcp(2, false, fetch * 99_600, b"GET / HTTP/1.1")));
        for part in 1..=10 {
            let time = time + u64::from(part) * 20_000;
            frames.push((time, tcp(2, true, 0, &[0; 9960])));
            frames.push((time + 1, tcp(2, false, fetch * 99_600 + part * 9960, b"")));
        }
    }
    frames.sort();
    let workdir = Workdir::new();
    workdir.write("in.pcap", Style { snap: 96, ..RAW }.pcap(&frames, false));
    for io in ["packet", "kernel"] {
        let fetches_on_lte = |route: &str| {
            let links = links_and_route(&["download = '2Mbit'", "price = 5"]);
            workdir.write(
                "sapor.toml",
                format!("forwarder = {{ io = '{io}', interfaces = 'lan0' }}\n{links}{route}"),
            );
            let replay = workdir.json("replay sapor.toml in.pcap --inside 198.18.0.0/24");
            (
                per_link(&replay, "/download/bytes")[1] / 100_000,
                per_link(&replay, "/recalled_flows")[1],
            )
        };
        assert_eq!(fetches_on_lte("recall = 'never'"), (60, 0), "{io}");
        // The room comes a few seconds after the download, and must last for ten.
        assert!(matches!(fetches_on_lte(""), (8..=11, 1)), "{io}: {:?}", fetches_on_lte(""));
    }
}
