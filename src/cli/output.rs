//! Where a model's answers go: a table, JSON, CSV or a plot.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sapor_plan::capture::Input;
use sapor_plan::progress::Progress;
use sapor_plan::report::{Plot, Row, Sheet};
use sapor_plan::sim::Estimate;
use serde_json::Value;

use super::save::save;

const NO_SWEEP: &str = "--svg draws a sweep: give a flag a range, like 400..600";

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print JSON: an object, or for a sweep an array of them
    #[arg(long)]
    json: bool,
    /// Write CSV to a file, or without one print it
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    csv: Option<PathBuf>,
    /// Draw a sweep
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Give the plot a logarithmic y axis
    #[arg(long, requires = "svg")]
    log: bool,
}

/// A command's answers, in each form.
#[derive(Default)]
pub struct Answers {
    pub sheet: Sheet,
    /// One for each point of the sweep.
    pub json: Vec<Value>,
    /// What a person is shown of a single point in place of the sheet, and what follows either.
    pub instead: Option<String>,
    /// The same, however many points there are.
    pub always: Option<String>,
    /// What to draw in place of the sheet.
    pub plot: Option<Plot>,
    remarks: Vec<String>,
}

/// What a plot shows.
#[derive(Default)]
pub struct Chart<'a> {
    pub heading: &'a str,
    pub y_label: &'a str,
    pub columns: &'a [&'a str],
}

/// A figure's column of a sheet, and that of its interval.
pub fn with_interval(name: &str, figure: Option<Estimate>) -> [(String, Option<f64>); 2] {
    [
        (name.to_owned(), figure.map(|all| all.mean)),
        (format!("{name}_ci95"), figure.map(|all| all.ci95)),
    ]
}

/// A JSON object without some of its fields.
pub fn without(object: &Value, fields: &[&str]) -> Value {
    let all = object.as_object().into_iter().flatten();
    all.filter(|(field, _)| !fields.contains(&field.as_str()))
        .map(|(field, value)| (field, value.clone()))
        .collect()
}

/// The points of a sweep, with progress shown if they take long.
pub fn with_progress<P>(points: Vec<P>) -> impl Iterator<Item = P> {
    let progress = Progress::start("computing", Some(points.len() as u64));
    points.into_iter().inspect(move |_| progress.advance(1))
}

impl Answers {
    /// Adds a remark, unless it has been made.
    pub fn remark(&mut self, remark: impl Into<String>) {
        let remark = remark.into();
        if !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    /// Remarks on why figures are missing, if any are, and passes that reason on.
    pub fn note<'a>(&mut self, reason: Option<&'a str>) -> Option<&'a str> {
        reason.inspect(|reason| self.remark(format!("Note: {reason}.")))
    }
}

impl Output {
    /// Refuses to write over a file that is being read.
    pub fn spare(&self, input: &Path) -> Result<()> {
        self.csv.iter().chain(&self.svg).try_for_each(|output| spare_input(output, input))
    }

    pub fn wants_sweep(&self) -> bool {
        self.csv.is_some() || self.svg.is_some()
    }

    pub fn wants_plot(&self) -> bool {
        self.svg.is_some()
    }

    /// Refuses forms that a sweep with these inputs cannot have.
    pub fn check_sweep(&self, inputs: impl IntoIterator<Item = Row>) -> Result<()> {
        let inputs = Sheet::of_inputs(inputs);
        self.check(inputs.has_axis())?;
        self.check_lines(&inputs)
    }

    /// Refuses a plot that would have too many lines.
    pub fn check_lines(&self, inputs: &Sheet) -> Result<()> {
        let (count, most) = (HashSet::<String>::from_iter(inputs.lines()).len(), Plot::MAX_SERIES);
        ensure!(
            !self.wants_plot() || count <= most,
            "the plot would have {count} lines, and the limit is {most}"
        );
        Ok(())
    }

    fn prints_csv(&self) -> bool {
        self.csv.as_deref() == Some(Path::new("-"))
    }

    /// Refuses forms that cannot be had, which long work asks before it begins.
    pub fn check(&self, can_draw: bool) -> Result<()> {
        ensure!(
            !self.json || !self.prints_csv(),
            "--json and --csv cannot both print; give --csv a file"
        );
        ensure!(self.svg.is_none() || can_draw, NO_SWEEP);
        Ok(())
    }

    pub fn emit(&self, answers: Answers, chart: &Chart<'_>, out: &mut impl Write) -> Result<()> {
        let Answers { sheet, json, instead, always, plot, remarks } = answers;
        let is_printed = self.prints_csv();
        self.check(true)?;
        // The figures are saved first, so that a plot which cannot be drawn does not lose them.
        match &self.csv {
            Some(_) if is_printed => write!(out, "{}", sheet.csv())?,
            Some(path) => replace(path, sheet.csv().as_bytes())?,
            None => {}
        }
        if let Some(path) = &self.svg {
            let plot = plot.or_else(|| sheet.plot(chart.heading, chart.y_label, chart.columns));
            let plot = Plot { logarithmic: self.log, ..plot.context(NO_SWEEP)? };
            replace(path, plot.svg()?.as_bytes())?;
        }
        match (&json[..], instead.filter(|_| json.len() == 1).or(always)) {
            _ if is_printed => return Ok(()),
            ([one], _) if self.json => return super::print_json(out, one),
            (all, _) if self.json => return super::print_json(out, &all),
            (_, Some(text)) => write!(out, "{text}")?,
            _ => write!(out, "{}", sheet.table())?,
        }
        if !remarks.is_empty() {
            writeln!(out, "\n{}", remarks.join("\n"))?;
        }
        Ok(())
    }
}

/// Whether an input can be read only once.
pub fn is_stream(input: &Path) -> bool {
    input == Path::new("-") || input.metadata().is_ok_and(|file| !file.is_file())
}

pub fn spare_input(output: &Path, input: &Path) -> Result<()> {
    let is_same =
        input.canonicalize().is_ok_and(|real| output.canonicalize().is_ok_and(|path| path == real));
    ensure!(!is_same, "{} is the input, and would be overwritten", input.display());
    Ok(())
}

/// Writes a report, unless that would destroy a configuration, a profile or a capture.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let is_toml = path.extension().is_some_and(|ending| ending == "toml");
    let is_precious =
        path.is_file() && (is_toml || Input::open(path).is_ok_and(|old| old.is_traffic()));
    let name = path.display();
    ensure!(!is_precious, "{name} holds something other than a report, so it is left alone");
    save(path, bytes)
}
