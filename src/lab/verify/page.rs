//! A report as a table, and as one HTML page that needs no other file.

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;
use sapor_plan::report::{Plot, Series, Table, Values};

use super::{Finding, Report, Verdict};

const LEGEND: &str = "\
Shares are of all flows, by link1, link2 and link3, as the server saw them; the ideal loss system was offered the
same flows. Overflow is the share that link1 did not take, once the system had filled.";
const STYLE: &str = "body { font-family: sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em } \
pre { overflow-x: auto } svg { max-width: 100%; height: auto } .Pass { color: #060 } .Fail { color: #b00 } .Inconclusive { color: #a60 }";

impl Report {
    /// The figures, what was wrong, and the verdict.
    pub fn describe(&self) -> String {
        let headings =
            ["policy", "shares on the wire", "ideal", "overflow", "simulated", "model", "verdict"];
        let mut table = Table::new(&headings);
        let shares = |shares: [f64; 3]| shares.map(|share| format!("{share:.3}")).join(" ");
        for case in &self.cases {
            let simulated = format!(
                "{:.3} ± {:.3}",
                case.simulated_overflow.mean, case.simulated_overflow.ci95
            );
            let model = case.model_overflow.map_or("-".to_owned(), |model| format!("{model:.3}"));
            let ideal = case.ideal_shares.map_or("-".to_owned(), shares);
            let verdict = format!("{:?}", case.verdict).to_lowercase();
            table.row(&[
                &case.name,
                &shares(case.wire_shares),
                &ideal,
                &format!("{:.3}", case.wire_overflow),
                &simulated,
                &model,
                &verdict,
            ]);
        }
        let notes = self.cases.iter().flat_map(|case| {
            let strain =
                case.strain.iter().map(|strain| format!("the machine could not keep up: {strain}"));
            case.faults.iter().cloned().chain(strain).map(|note| format!("{}: {note}\n", case.name))
        });
        let notes: String = notes.collect();
        format!("{table}\n{LEGEND}\n\n{notes}{}\n", self.conclusion())
    }

    fn conclusion(&self) -> String {
        let what = match self.verdict {
            Verdict::Pass => "PASS: the wire, the simulator and the models agree",
            Verdict::Inconclusive => {
                "INCONCLUSIVE: they disagree, but the machine could not keep up; try again when it is quiet"
            }
            Verdict::Fail => "FAIL: they disagree",
        };
        format!(
            "{what} ({} flows for each case, over {} s, seed {}).",
            self.flows, self.seconds, self.seed
        )
    }

    pub fn html(&self) -> Result<String> {
        let escape =
            |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>sapor verify</title>\n<style>{STYLE}</style>\n\
             <h1 class=\"{:?}\">sapor verify: {0:?}</h1>\n<pre>{}</pre>\n",
            self.verdict,
            escape(&self.describe())
        );
        for case in &self.cases {
            let name = escape(&case.name);
            write!(page, "<h2 class=\"{:?}\">{name}</h2>\n{}\n", case.verdict, plot(case).svg()?)?;
        }
        Ok(page + "</html>\n")
    }
}

/// The flows that each link has taken as time goes by, and what they should be.
fn plot(case: &Finding) -> Plot {
    let (starts, wire, ideal) = &case.history;
    let line = |links: &[usize], link: usize| {
        let counts = links.iter().scan(0.0, |count, &own| {
            *count += f64::from(own == link);
            Some(*count)
        });
        let seconds = starts.iter().map(Duration::as_secs_f64);
        seconds.zip(counts).step_by(starts.len() / 150 + 1).collect()
    };
    let mut series = Vec::new();
    for link in 0..3 {
        let drawn = |name: &str, points, dashed: bool| Series {
            label: format!("link{}, {name}", link + 1),
            points,
            colour: link + 1,
            dashed,
            ..Series::default()
        };
        series.push(drawn("wire", line(wire, link), false));
        if let Some(ideal) = ideal {
            series.push(Series { colour: 0, ..drawn("ideal", line(ideal, link), true) });
        }
        if link == 0 {
            let end = starts.last().map_or(1.0, |start| start.as_secs_f64());
            let expected =
                vec![(0.0, 0.0), (end, starts.len() as f64 * (1.0 - case.simulated_overflow.mean))];
            series.push(Series { colour: 7, ..drawn("simulated", expected, true) });
        }
    }
    Plot {
        heading: "Flows placed so far".to_owned(),
        axes: [("seconds".to_owned(), Values::Numbers), ("flows".to_owned(), Values::Numbers)],
        logarithmic: false,
        series,
    }
}
