//! The advice on targets, against the same workloads played with other targets. `--nocapture` shows the figures.

use std::time::Duration;

use chrono::{DateTime, NaiveDate};
use sapor_core::billing::Tariff;
use sapor_core::history::summary::{Advice, Question};
use sapor_core::history::{Reason, Recorded, Step, Terms, Use};
use sapor_plan::sim::workload::play;
use sapor_plan::workload::{Direction, GRACE, Record, Workload};

const DOWN: Direction = Direction::Download;

fn played(workload: &Workload, target: f64) -> Record {
    let config = Workload { target, ..workload.clone() }.config();
    play(workload, 1, &config.parse().unwrap()).unwrap().record
}

/// What a forwarder would have recorded of a run, as one step. Its probes are lost as often as its packets.
fn advice(workload: &Workload, record: &Record) -> Advice {
    let (length, day) = (workload.length + GRACE, NaiveDate::default());
    let mut recorded = Recorded::default();
    for (at, shaped) in workload.links.iter().enumerate() {
        let (link, capacity) = (shaped.name.clone(), shaped.rate(DOWN).bits_per_second());
        let during = |from: u64, seconds: u64| {
            record.bytes(at, DOWN, Duration::from_secs(from)..Duration::from_secs(from + seconds))
        };
        let peak =
            (0..length.as_secs()).map(|from| during(from, 5)).max().unwrap() as f64 * 8.0 / 5.0;
        let bytes = [0, during(0, length.as_secs())];
        let tariff = Tariff { price: Some(at as f64), reset_day: 1, ..Tariff::default() };
        recorded.links.push(Terms { link: link.clone(), is_default: at == 0, tariff });
        recorded.steps.push(Step {
            link: link.clone(),
            seconds: 300,
            running_seconds: workload.length.as_secs_f64(),
            bytes,
            peak_bps: [0.0, peak],
            target_bps: [Some(capacity * workload.target); 2],
            capacity_bps: [Some(capacity); 2],
            loss: Some(record.loss(at..at + 1, DOWN)),
            latency_seconds: Some(0.02),
            ..Step::default()
        });
        let reason = if at == 0 { Reason::Default } else { Reason::Overflow };
        recorded.uses.push(Use { day, link, device: None, reason, bytes });
    }
    let question = Question {
        first: day,
        last: day,
        link: None,
        now: DateTime::UNIX_EPOCH,
        tariffs: Vec::new(),
    };
    question.summary(&recorded).advice.unwrap()
}

#[test]
fn no_other_target_saves_more_than_the_advice_allows_or_cures_a_loss_that_it_rules_out() {
    let mut saved_in_all = 0;
    for name in ["light", "busy", "office", "bulk", "over"] {
        let workload = Workload::named(name).unwrap();
        let runs = [0.8, 0.6, 0.9, 1.0].map(|target| played(&workload, target));
        let advice = advice(&workload, &runs[0]);
        let costly =
            runs.each_ref().map(|run| run.bytes(1, DOWN, Duration::ZERO..workload.length + GRACE));
        let loss = runs.each_ref().map(|run| run.loss(0..1, DOWN));
        println!(
            "{name}: at 80, 60, 90 and 100%, {costly:?} bytes and {loss:.4?} lost; {advice:?}"
        );
        let saved = costly[0] - costly.iter().min().unwrap();
        assert!(saved <= advice.avoidable_bytes, "{name}");
        assert!(advice.congested_seconds > Some(0) || loss[1] >= loss[0], "{name}");
        saved_in_all += saved;
    }
    assert!(saved_in_all > 0);
}
