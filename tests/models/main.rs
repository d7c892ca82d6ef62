//! The models, against values obtained without them.

mod extremes;
mod queues;
mod sustained;

use sapor::model::blocking::{Blocking, Model};
use sapor::model::multirate::{Class, Link};
use sapor::model::{Cv, Erlangs, Slots, erlang, mutual, overflow};
use serde_json::Value;

/// Computed at 40 digits, and checked against Octave's queueing package and enumeration of the states.
fn rows(table: &str) -> Vec<Value> {
    let all: Value = serde_json::from_str(include_str!("reference.json")).unwrap();
    let rows = all[table].as_array().unwrap().clone();
    assert!(!rows.is_empty());
    rows
}

fn numbers(value: &Value) -> Vec<f64> {
    value
        .as_array()
        .map_or_else(|| vec![value.as_f64().unwrap()], |all| all.iter().flat_map(numbers).collect())
}

#[track_caller]
fn assert_close(got: &[f64], expected: &[f64], tolerance: f64) {
    let close =
        |(got, expected): (&f64, &f64)| (got - expected).abs() <= tolerance * expected.abs();
    assert!(
        got.len() == expected.len() && got.iter().zip(expected).all(close),
        "got {got:?}, expected {expected:?}"
    );
}

fn traffic(erlangs: f64, slots: f64, cv: f64) -> (Erlangs, Slots, Cv) {
    (Erlangs::new(erlangs).unwrap(), Slots::new(slots).unwrap(), Cv::new(cv).unwrap())
}

fn traffic_of(row: &Value) -> (Erlangs, Slots, Cv) {
    traffic(
        numbers(&row["erlangs"])[0],
        numbers(&row["slots"])[0],
        row["cv"].as_f64().unwrap_or(0.0),
    )
}

fn link(capacity: u32, classes: &[(u32, f64)]) -> Link {
    Link::new(
        capacity,
        &classes.iter().map(|&(rate, demand)| Class { rate, demand }).collect::<Vec<_>>(),
    )
    .unwrap()
}

fn link_of(row: &Value) -> Link {
    let demand = |at: usize| row["demand"][at].as_f64().unwrap_or(1.0);
    let classes: Vec<_> = numbers(&row["rates"])
        .iter()
        .enumerate()
        .map(|(at, &rate)| (rate as u32, demand(at)))
        .collect();
    link(numbers(&row["capacity"])[0] as u32, &classes)
}

#[test]
fn erlang_b_and_riordans_moments_meet_the_reference() {
    for row in rows("erlang_b") {
        let (offered, slots, _) = traffic_of(&row);
        assert_close(&[erlang::blocking(offered, slots)], &numbers(&row["blocking"]), 1e-8);
    }
    for row in rows("overflow_moments") {
        let (offered, slots, _) = traffic_of(&row);
        let expected = [numbers(&row["mean"])[0], numbers(&row["variance"])[0]];
        let chain = overflow::hunt(offered, &[3, 0, slots.get() as u32 - 3]).unwrap();
        for moments in [erlang::overflow(offered, slots), chain[2].overflow] {
            assert_close(&[moments.mean, moments.variance], &expected, 1e-8);
        }
        assert_close(
            &[chain.iter().map(|stage| stage.carried).sum::<f64>() + expected[0]],
            &[offered.get()],
            1e-8,
        );
    }
}

#[test]
fn flow_blocking_meets_the_reference_and_can_be_solved_backwards() {
    for row in rows("flow_blocking") {
        let (offered, slots, cv) = traffic_of(&row);
        let got = Blocking::new(offered, slots, cv);
        for (name, model, got) in [
            ("kist", Model::Kist, got.kist),
            ("gamma_flows", Model::GammaFlows, got.gamma_flows),
            ("gamma_traffic", Model::GammaTraffic, got.gamma_traffic),
            ("hayward", Model::Hayward, got.hayward),
        ] {
            let expected = numbers(&row[name]);
            assert_close(&[got], &expected, 1e-8);
            let solved = [
                model.slots_for(offered, cv, expected[0]).unwrap().get(),
                model.erlangs_for(slots, cv, expected[0]).unwrap().get(),
            ];
            assert_close(&solved, &[slots.get(), offered.get()], 1e-7);
        }
    }
    // The classic table: 4.46 erlangs need ten trunks for 1%.
    let (offered, _, cv) = traffic(4.46, 0.0, 0.0);
    assert_eq!(Model::ErlangB.slots_for(offered, cv, 0.01).unwrap().get(), 10.0);
}

#[test]
fn the_multirate_recursions_meet_the_reference() {
    for row in rows("kaufman_roberts") {
        assert_close(&link_of(&row).blocking(), &numbers(&row["blocking"]), 1e-8);
    }
    for row in rows("elastic") {
        let elastic = link_of(&row).elastic().unwrap();
        assert_close(&elastic.throughput, &numbers(&row["throughput"]), 1e-8);
        assert_close(&[elastic.loss], &numbers(&row["loss"]), 1e-8);
    }
    for row in rows("elastic_max_load") {
        assert_close(
            &[link_of(&row).max_load(numbers(&row["loss"])[0]).unwrap()],
            &numbers(&row["load"]),
            1e-6,
        );
    }
}

#[test]
fn mutual_overflow_meets_the_reference() {
    for row in rows("mutual_overflow") {
        let offered = numbers(&row["erlangs"]);
        let tokens = numbers(&row["tokens"]);
        let offered = [0, 1].map(|route| Erlangs::new(offered[route]).unwrap());
        let got = mutual::blocking(
            offered,
            [tokens[0] as u32, tokens[1] as u32],
            numbers(&row["reserve"])[0] as u32,
        );
        assert_close(&got.unwrap(), &numbers(&row["blocking"]), 1e-8);
    }
}
