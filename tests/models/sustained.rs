//! The model of the sustained rule, against stored simulations and in the limits that have closed forms.

use std::time::Duration;

use sapor::model::blocking::{hayward, sustained};

use super::*;

fn blocking(offered: f64, slots: f64, cv: f64, seconds: f64) -> f64 {
    let (offered, slots, cv) = traffic(offered, slots, cv);
    sustained(offered, slots, cv, Duration::from_secs_f64(seconds))
}

/// Each row is from `sapor simulate`: the short form, or for another duration its links with a profile.
#[test]
fn it_is_within_a_quarter_or_one_point_of_stored_simulations() {
    let rows: Vec<&str> = include_str!("sustained.csv").lines().skip(1).collect();
    assert!(rows.len() > 90);
    for row in rows {
        let cells: Vec<f64> = row.split(',').map(|cell| cell.parse().unwrap()).collect();
        let [offered, slots, cv, seconds, _, _, simulated, _] = cells[..] else { panic!("{row}") };
        let model = blocking(offered, slots, cv, seconds);
        assert!((model - simulated).abs() <= (0.25 * simulated).max(0.01), "{model} for {row}");
    }
}

#[test]
fn equal_flows_that_outlast_every_average_are_erlangs() {
    // Erlang B of 2 erlangs on 2 slots, and of 50 on 50.
    let got = [2.0, 50.0].map(|size| blocking(size, size, 0.0, 1e12));
    assert_close(&got, &[0.4, 0.1047874555036], 1e-4);
}

#[test]
fn a_large_overloaded_link_carries_its_target_less_what_ends_in_an_interval() {
    for seconds in [1.0, 10.0, 100.0] {
        let carried = 2e7 * (1.0 - blocking(2e7, 1e7, 1.0, seconds));
        assert_close(&[carried], &[1e7 * (seconds + 1.05) / (seconds + 1.15)], 1e-6);
    }
}

#[test]
fn rare_blocking_falls_as_the_normal_tail_of_the_sustained_load() {
    // An average over 5 s of flows of 5 s has half of their variance. The young need a third of their load as room.
    let (offered, young) = (100.0, 100.0 * (1.0 - (-0.55_f64 / 5.0).exp()));
    let level = offered + (400.0 - young / 3.0 - offered) * 2.0_f64.sqrt();
    let (erlangs, slots, cv) = traffic(offered, level, 1.0);
    let logarithms = [blocking(offered, 400.0, 1.0, 5.0), hayward(erlangs, slots, cv)].map(f64::ln);
    assert_close(&logarithms[..1], &logarithms[1..], 0.02);
}

#[test]
fn it_is_a_probability_that_falls_with_more_slots_and_rises_with_more_traffic() {
    let mut sizes = vec![0.0, 1e-9, 0.5, 1.0, 3.0, 4500.0, 5000.0, 5200.0, 1e7, 1e9];
    sizes.extend((2..30).map(|step| 5.0 * f64::from(step)));
    sizes.sort_by(f64::total_cmp);
    for seconds in [0.0, 0.01, 1.0, 10.0, 1e6] {
        for cv in [0.0, 0.5, 2.0, 100.0] {
            let mut with_less_traffic = vec![0.0; sizes.len()];
            for &offered in &sizes {
                let mut with_fewer_slots = 1.0;
                for (&slots, least) in sizes.iter().zip(&mut with_less_traffic) {
                    let now = blocking(offered, slots, cv, seconds);
                    assert!(
                        (*least - 1e-6..=with_fewer_slots + 1e-6).contains(&now),
                        "{offered} on {slots}, cv {cv}, {seconds} s: {now} after {least} and {with_fewer_slots}"
                    );
                    (*least, with_fewer_slots) = (now, now);
                }
            }
        }
    }
}

#[test]
fn it_is_solved_for_the_slots_and_for_the_traffic() {
    let model = Model::Sustained(Duration::from_secs(3));
    for cv in [0.0, 1.5] {
        let (offered, slots, cv) = traffic(200.0, 210.5, cv);
        let wanted = model.blocking(offered, slots, cv);
        let found = [
            model.slots_for(offered, cv, wanted).unwrap().get(),
            model.erlangs_for(slots, cv, wanted).unwrap().get(),
        ];
        assert_close(&found, &[210.5, 200.0], 1e-9);
    }
}
