//! `sapor plan network`, and networks in `sapor simulate`.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;
use sapor_plan::sim;

use super::*;

fn plan(flags: &str) -> Value {
    Workdir::new().json(&format!("plan network {flags}"))
}

fn of_file(command: &str, text: &str) -> Value {
    Workdir::new().write("net.toml", text).json(&format!("{command} --network net.toml"))
}

/// The share of calls that a full mesh loses, by its Markov chain. It shares no code with the simulator.
fn ideal_mesh(routers: usize, erlangs: f64, slots: u32, reserve: u32) -> f64 {
    let mut random = Pcg64::seed_from_u64(0);
    let mut busy = vec![0; routers * routers];
    let mut calls: Vec<Vec<usize>> = Vec::new();
    let arriving = erlangs * (routers * (routers - 1)) as f64;
    let (mut offered, mut lost) = (0.0, 0.0);
    for _ in 0..4_000_000 {
        if random.random::<f64>() * (arriving + calls.len() as f64) >= arriving {
            let ended = calls.swap_remove(random.random_range(0..calls.len()));
            ended.into_iter().for_each(|link| busy[link] -= 1);
            continue;
        }
        let [from, to, by] = loop {
            let [a, b, c] = [0; 3].map(|_| random.random_range(0..routers));
            if a != b && b != c && a != c {
                break [a, b, c];
            }
        };
        let paths = [
            (vec![from * routers + to], 0),
            (vec![from * routers + by, by * routers + to], reserve),
        ];
        offered += 1.0;
        match paths
            .into_iter()
            .find(|(path, kept)| path.iter().all(|&link| busy[link] + kept < slots))
        {
            Some((path, _)) => calls.push_mut(path).iter().for_each(|&link| busy[link] += 1),
            None => lost += 1.0,
        }
    }
    lost / offered
}

#[test]
fn a_mesh_has_the_fixed_points_values_and_both_where_there_are_two() {
    for (erlangs, slots, reserve, lost, congested) in [
        (90, 100, 0, 0.0508584, None),
        (90, 100, 5, 0.0192727, None),
        (90, 100, 100, erlang_b(90.0, 100), None),
        (100, 100, 0, 0.168251, None),
        (100, 100, 5, 0.0769725, None),
        (940, 1000, 0, 1.50826e-5, Some(0.0652012)),
        (940, 1000, 10, 0.00018836, None),
    ] {
        let plan =
            plan(&format!("--mesh 8 --erlangs {erlangs} --slots {slots} --reserve {reserve}"));
        assert_near(&plan["lost"], lost, 1e-5);
        assert_near(&plan["pairs"][55]["lost"], lost, 1e-5);
        match congested {
            Some(lost) => assert_near(&plan["congested"]["lost"], lost, 1e-5),
            None => assert!(plan["congested"].is_null()),
        }
    }
}

/// A mesh's equations have one unknown, the overflow that a link is offered, so a scan finds every root.
#[test]
fn the_solutions_are_the_outer_roots_of_a_scan_through_the_range_with_two() {
    const SLOTS: u32 = 300;
    let answers = plan(&format!("--mesh 5 --erlangs 262..282:0.5 --slots {SLOTS}"));
    let mut with_two = 0;
    for answer in answers.as_array().unwrap() {
        let erlangs = answer["erlangs"].as_f64().unwrap();
        let full = |overflow: f64| erlang_b(erlangs + overflow, SLOTS);
        let is_short =
            |overflow: f64| overflow < 2.0 * erlangs * full(overflow) * (1.0 - full(overflow));
        let steps = (0..10_000).map(|step| f64::from(step) * 0.01);
        let roots = steps.filter(|&at| is_short(at) && !is_short(at + 0.01));
        let lost: Vec<f64> = roots.map(|at| full(at) * (1.0 - (1.0 - full(at)).powi(2))).collect();
        assert_near(&answer["lost"], lost[0], 0.01);
        assert_eq!(answer["congested"].is_null(), lost.len() == 1, "{erlangs}: {lost:?}");
        if let [_, congested] = lost[..] {
            assert_near(&answer["congested"]["lost"], congested, 0.01);
            with_two += 1;
        }
    }
    assert!(with_two > 0);
}

#[test]
fn with_the_suggested_reserves_overflow_never_loses_more_than_none_does() {
    for slots in [10, 100, 1000] {
        let range = format!("{}..{}:{}", slots / 2, slots * 3 / 2, f64::from(slots) / 20.0);
        for answer in
            plan(&format!("--mesh 6 --erlangs {range} --slots {slots}")).as_array().unwrap()
        {
            let without = erlang_b(answer["erlangs"].as_f64().unwrap(), slots);
            let suggested = answer["suggested"]["lost"].as_f64().unwrap();
            assert!(suggested <= without * (1.0 + 1e-9), "{suggested} against {without}");
        }
    }
}

#[test]
fn a_simulated_mesh_of_eight_is_within_a_tenth_of_the_fixed_point() {
    let outcome = short("--mesh 8 --erlangs 20 --slots 24 --reserve 3 --flows 2e5");
    let model = outcome["model"]["lost"].as_f64().unwrap();
    assert_near(&outcome["lost"]["mean"], model, 0.1);
    assert_agrees(&outcome["lost"], ideal_mesh(8, 20.0, 24, 3), 0.1);
}

/// Here the fixed point is too high, as the links of a small mesh fill together.
#[test]
fn under_load_and_without_a_reserve_it_loses_what_the_markov_chain_does_and_more_than_with_no_overflow()
 {
    let outcome = short("--mesh 5 --erlangs 24 --slots 24 --flows 1.5e5");
    assert_agrees(&outcome["lost"], ideal_mesh(5, 24.0, 24, 0), 0.1);
    assert!(mean(&outcome["lost"]) > 1.1 * erlang_b(24.0, 24));
    // No flow overflows twice, or goes round.
    let [lost, overflowed] = ["lost", "overflowed"].map(|figure| mean(&outcome[figure]));
    assert_near(&outcome["mean_links"]["mean"], 1.0 + overflowed / (1.0 - lost), 1e-6);
}

#[test]
fn two_routers_are_erlangs_loss_system() {
    let outcome = short("--mesh 2 --erlangs 8 --slots 10 --flows 4e4");
    assert_near(&outcome["model"]["lost"], erlang_b(8.0, 10), 1e-9);
    assert_agrees(&outcome["lost"], erlang_b(8.0, 10), 0.1);
}

#[test]
fn a_link_with_a_rate_has_the_model_of_its_rule() {
    let [paper, sustained] = ["paper", "sustained"].map(|rule| {
        let file = format!(
            "routers = ['a', 'b']\nrule = '{rule}'\ncv = 2\nduration = '4s'
            link.rate = '6Mbit'\ntraffic.erlangs = 50"
        );
        of_file("simulate --flows 2e5", &file)
    });
    for outcome in [&paper, &sustained] {
        assert_near(&outcome["model"]["lost"], mean(&outcome["lost"]), 0.25);
    }
    assert!(mean(&sustained["lost"]) < 0.7 * mean(&paper["lost"]));
}

#[test]
fn the_model_is_of_the_flows_that_are_simulated() {
    let file = "routers = ['a', 'b']\nlink.rate = '6Mbit'\ntraffic.erlangs = 60\nduration = '2s'";
    // With fixed rates, the file's spread is not theirs.
    let fixed = of_file("simulate --flows 1000 --rates fixed", &format!("{file}\ncv = 2"));
    assert_eq!(fixed["model"]["lost"], of_file("plan network", file)["lost"]);

    // The routers of `sapor verify` take their tokens back sooner.
    let mut network = sapor_plan::network::Network::read("net.toml", file.as_bytes()).unwrap();
    network.idle = std::time::Duration::from_millis(300);
    let model = network.plan().unwrap().figures.lost;
    let settings = sim::Settings { length: sim::Length::Flows(5e4), ..Default::default() };
    let simulated = sim::network::run(&[network], &settings, 1).unwrap()[0].figures.lost;
    assert_near(&model.into(), simulated.mean, 0.25);
}

#[test]
fn a_table_says_how_many_pairs_its_one_line_stands_for() {
    let file = "routers = ['a', 'b', 'c']\nlink.tokens = 9\ntraffic = { from = 'a', erlangs = 5 }";
    let text = Workdir::new().write("net.toml", file).text("plan network net.toml");
    assert!(text.contains("each of 2") && text.contains("b to c"), "{text}");
}

#[test]
fn a_line_of_routers_has_the_product_form_and_its_delays_add_up() {
    let file = "routers = ['a', 'b', 'c']
        link = [{ between = ['a', 'b'], tokens = 14, delay = '10ms' }, { between = ['b', 'c'], tokens = 9, delay = '30ms' }]
        traffic = [{ from = 'a', erlangs = 4 }, { from = 'b', to = 'c', erlangs = 3 }]";
    let weight = |erlangs: f64, calls: u32| {
        (1..=calls).map(|call| erlangs / f64::from(call)).product::<f64>()
    };
    let sum = |first: u32, second: u32| {
        let up_to =
            |erlangs, most: u32| (0..=most).map(|calls| weight(erlangs, calls)).sum::<f64>();
        let each = (0..=second)
            .map(|both| weight(4.0, both) * up_to(4.0, first - both) * up_to(3.0, second - both));
        each.sum::<f64>()
    };
    let outcome = of_file("simulate --flows 5e4", file);
    for (pair, exact) in [(1, 1.0 - sum(13, 8) / sum(14, 9)), (2, 1.0 - sum(14, 8) / sum(14, 9))] {
        assert_agrees(&outcome["pairs"][pair]["lost"], exact, 0.15);
        assert_near(&outcome["model"]["pairs"][pair]["lost"], exact, 0.05);
    }
    let carried = |pair: usize| {
        let pair = &outcome["model"]["pairs"][pair];
        pair["erlangs"].as_f64().unwrap() * (1.0 - pair["lost"].as_f64().unwrap())
    };
    let delay = (0.01 * carried(0) + 0.04 * carried(1) + 0.03 * carried(2))
        / (0..3).map(carried).sum::<f64>();
    assert_near(&outcome["model"]["mean_delay_seconds"], delay, 1e-6);
    assert_near(&outcome["mean_delay_seconds"]["mean"], delay, 0.02);
}

#[test]
fn a_file_can_say_what_mesh_says_and_the_manuals_and_the_released_one_open() {
    let file = "routers = ['1', '2', '3', '4']\n[[link]]\ntokens = 10\nreserve = 1\n[[traffic]]\nerlangs = 8";
    let mesh = plan("--mesh 4 --erlangs 8 --slots 10 --reserve 1");
    assert_eq!(of_file("plan network", file)["pairs"], mesh["pairs"]);
    let page = include_str!("../../docs/reference/networks.md");
    let example = page.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    for file in [example, include_str!("../samples/network.toml")] {
        let plan = of_file("plan network", file);
        assert!(plan["pairs"].as_array().unwrap().len() == 12 && plan["lost"].as_f64() > Some(0.0));
    }
}

#[test]
fn a_wrong_network_is_refused_with_its_cause() {
    let workdir = Workdir::new();
    let (three, traffic) = ("routers = ['oslo', 'rome', 'bern']", "traffic.erlangs = 1");
    for (file, cause) in [
        (
            format!("{three}\nlink = {{ between = ['oslo', 'roma'], tokens = 1 }}\n{traffic}"),
            "no router is named \"roma\"",
        ),
        (
            format!("{three}\nlink = {{ between = ['oslo', 'rome'], tokens = 1 }}\n{traffic}"),
            "no path leads from \"bern\"",
        ),
        (
            format!("{three}\nlink = {{ tokens = 1, rate = '1Mbit' }}\n{traffic}"),
            "both `tokens` and a `rate`",
        ),
        (
            format!("{three}\nlink = {{ between = 'oslo', tokens = 1 }}\n{traffic}"),
            "joins no two routers",
        ),
        (format!("{three}\nlink.tokens = 1"), "`traffic`"),
        (format!("{three}\nlink.tokns = 1\n{traffic}"), "tokens"),
        (format!("routers = ['a', 'a']\nlink.tokens = 1\n{traffic}"), "two routers are named"),
        (format!("version = 2\n{three}\nlink.tokens = 1\n{traffic}"), "version"),
    ] {
        workdir.write("net.toml", file).refuses("plan network net.toml", cause);
    }
    workdir.refuses("plan network --mesh 65 --erlangs 1 --slots 1", "64");
    workdir.refuses("plan network", "--mesh");
    workdir
        .refuses("simulate --mesh 3 --erlangs 1 --slots 1 --fail a:1s/1m", "cannot be used with");
}
