//! The report: as JSON, as a table, and as one HTML page that needs no other file.

use std::fmt::{self, Display, Write};

use anyhow::Result;
use sapor_plan::report::{Plot, Table};
use serde::Serialize;
use serde_json::Value;

use super::case::{Case, Verdict};

const STYLE: &str = "body { font-family: sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em } \
pre { overflow-x: auto } svg { max-width: 100%; height: auto } .Pass { color: #060 } .Fail { color: #b00 } .Inconclusive { color: #a60 }";

/// The field names are those of `sapor verify --json`.
#[derive(Serialize)]
pub struct Report {
    pub verdict: Verdict,
    /// What was run, as JSON fields and in words.
    #[serde(flatten)]
    settings: Value,
    #[serde(skip)]
    legend: String,
    /// What each case is of.
    #[serde(skip)]
    subject: &'static str,
    cases: Vec<Case>,
}

impl Report {
    pub(super) fn new(
        subject: &'static str,
        cases: Vec<Case>,
        settings: Value,
        legend: String,
    ) -> Self {
        let verdict = cases.iter().map(|case| case.verdict).max().unwrap_or_default();
        Self { verdict, settings, legend, subject, cases }
    }

    fn conclusion(&self) -> &'static str {
        let is_strained = self.cases.iter().any(|case| !case.strain.notes.is_empty());
        match self.verdict {
            Verdict::Pass => "PASS: the wire agrees with the predictions.",
            Verdict::Inconclusive if is_strained => {
                "INCONCLUSIVE: they disagree, but the machine could not keep up; try again when it is quiet."
            }
            Verdict::Inconclusive => {
                "INCONCLUSIVE: they differ by no more than chance could explain; raise --runs."
            }
            Verdict::Fail => "FAIL: they disagree.",
        }
    }

    pub fn html(&self) -> Result<String> {
        let escape =
            |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>sapor verify</title>\n<style>{STYLE}</style>\n\
             <h1 class=\"{:?}\">sapor verify: {0:?}</h1>\n<pre>{}</pre>\n",
            self.verdict,
            escape(&self.to_string())
        );
        for case in &self.cases {
            let plot = case.plot.as_ref().map(Plot::svg).transpose()?.unwrap_or_default();
            write!(page, "<h2 class=\"{:?}\">{}</h2>\n{plot}\n", case.verdict, escape(&case.name))?;
        }
        Ok(page + "</html>\n")
    }
}

/// The figures, what was wrong, and the verdict.
impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::default();
        let mut notes = String::new();
        for Case { name, verdict, cells, faults, strain, .. } in &self.cases {
            let verdict = format!("{verdict:?}").to_lowercase();
            let mut row: Vec<(&str, &dyn Display)> = vec![(self.subject, name)];
            row.extend(cells.iter().map(|(title, cell)| (*title, cell as &dyn Display)));
            row.push(("verdict", &verdict));
            table.record(&row);
            for fault in faults {
                writeln!(notes, "{name}: {fault}")?;
            }
            for evidence in &strain.notes {
                writeln!(notes, "{name}: the machine could not keep up: {evidence}")?;
            }
        }
        writeln!(f, "{table}\n{}\n\n{notes}{}", self.legend, self.conclusion())
    }
}
