//! A replay under several configurations: a row for each of them and each link.

use sapor_plan::model::share;
use sapor_plan::report::Row;
use sapor_plan::sim::replay::{LinkReplay, Replay};
use serde_json::Value;

use crate::cli::output::{Answers, without};

/// The columns of the table, any of which can be drawn.
pub const FIGURES: [&str; 7] =
    ["share", "flows", "peak_bps", "loss", "download_peak_bps", "download_loss", "monthly_cost"];

/// Adds the rows of one point, whose JSON is `object`.
pub fn add(answers: &mut Answers, inputs: &Row, replay: &Replay, object: Value) {
    let bytes = |link: &LinkReplay| (link.sent.bytes + link.download.bytes) as f64;
    let total = replay.links.iter().map(bytes).sum();
    for (at, link) in replay.links.iter().enumerate() {
        let LinkReplay { name, flows, sent, download, bill, .. } = link;
        let figures = [
            share(bytes(link), total),
            *flows as f64,
            sent.peak_bps as f64,
            sent.loss,
            download.peak_bps as f64,
            download.loss,
        ];
        let figures = figures.map(Some).into_iter().chain([bill.monthly_cost]);
        let results: Vec<_> = FIGURES.into_iter().zip(figures).collect();
        let sheet = &mut answers.sheet;
        sheet.push_row(
            [&inputs[..], &[("link".to_owned(), name.as_str().into())]].concat(),
            &results,
        );
        sheet.details("", &without(&object["links"][at], &["name"]));
        sheet.details("capture_", &without(&object, &["settings", "policy"]));
        for (at, route) in replay.routes.iter().enumerate() {
            sheet.details(&format!("route.{}.", route.route.number), &object["routes"][at]);
        }
    }
    answers.json.push(object);
}
