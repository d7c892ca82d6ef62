//! The points of a simulation of fluid flows: a configuration with its traffic, or the short form.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use sapor_core::config::{Config, Policy};
use sapor_plan::capture::Input;
use sapor_plan::model::{Cv, Erlangs, Slots, blocking, within};
use sapor_plan::planner::traffic::{self, Given, read_alike};
use sapor_plan::report::Row;
use sapor_plan::sim::{self, Admission, Scenario};

use super::Arguments;
use crate::cli::output::is_stream;
use crate::cli::sets::{Choice, or_configured};
use crate::cli::sweep::combinations;

/// What sets a scenario apart from the others of a sweep, and the paper's figure for it.
pub struct Point {
    pub settings: Choice,
    pub inputs: Vec<(&'static str, f64)>,
    policy: Option<Policy>,
    pub kist: Option<f64>,
}

impl Point {
    pub fn columns(&self) -> Row {
        let mut inputs = self.settings.inputs(&self.inputs);
        inputs.extend(self.policy.map(|policy| ("policy".to_owned(), policy.name().into())));
        inputs
    }
}

pub fn scenarios(arguments: &Arguments) -> Result<Vec<(Point, Scenario)>> {
    match arguments.config.as_ref().zip(arguments.traffic.as_ref()) {
        Some((config, traffic)) => configured(arguments, config, traffic),
        None => short(arguments),
    }
}

fn configured(
    arguments: &Arguments,
    path: &Path,
    traffic: &Path,
) -> Result<Vec<(Point, Scenario)>> {
    let Arguments { sets, policy, shape, output, .. } = arguments;
    [path, traffic].into_iter().try_for_each(|input| output.spare(input))?;
    let scales = arguments.scales();
    let configs = sets.configs(&Config::source(path)?, scales.len(), policy)?;
    ensure!(
        !is_stream(traffic) || configs.iter().all(|(_, config)| read_alike(config, &configs[0].1)),
        "--set changes what a flow is, so the traffic is read several times, and a pipe can be read only once; save it to a file"
    );
    let reading = arguments.reading.with_trace(!shape.is_given());
    let (mut readings, mut warnings, mut scenarios) = (Vec::new(), Vec::new(), Vec::new());
    for (choice, config) in &configs {
        let known =
            readings.iter().take_while(|&&(other, _, _)| !read_alike(config, other)).count();
        if known == readings.len() {
            let Given { profile, trace, warnings: more, .. } =
                traffic::read(config, Input::open(traffic)?, reading)?;
            warnings.extend(more);
            readings.push((config, profile, trace.map(Arc::new)));
        }
        let (_, profile, trace) = &readings[known];
        if trace.is_some() && shape.flows.or(shape.time).is_some() {
            warnings.push("the traffic's own flows are played, all of them; --flows and --time are for flows that are drawn, as with --durations".to_owned());
        }
        let names: Vec<&str> = config.links().iter().map(|link| link.name.as_str()).collect();
        let settings = shape.settings(&names)?;
        warnings.extend(sim::ignored_settings(config, &settings.failures));
        if trace.is_none() && config.flows().pin > config.flows().idle {
            warnings.push("`pin` moves no flow here, as simulated flows never pause; `replay` shows its effect".to_owned());
        }
        for &scale in scales {
            within("--scale", scale, 1e-6, 1e6)?;
            let mut profile = profile.clone();
            profile.0.iter_mut().for_each(|traffic| traffic.arrival_rate *= scale);
            for policy in or_configured(policy) {
                let settings = settings.clone();
                let scenario = match trace.clone() {
                    Some(trace) => {
                        Scenario::of_sample(config, &profile, (trace, scale), policy, settings)
                    }
                    None => Scenario::new(config, &profile, policy, settings),
                }?;
                let inputs = vec![("scale", scale)];
                scenarios.push((
                    Point { settings: choice.clone(), inputs, policy, kist: None },
                    scenario,
                ));
            }
        }
    }
    crate::cli::warn(&warnings);
    Ok(scenarios)
}

fn short(arguments: &Arguments) -> Result<Vec<(Point, Scenario)>> {
    let Arguments { cv, erlangs, slots, sets, .. } = arguments;
    let policies = or_configured(&arguments.policy);
    let points = combinations([cv, erlangs, slots].map(Option::as_ref))?;
    let choice = sets.choices(points.len() * policies.len())?.remove(0);
    let settings = arguments.shape.settings(&["default", "alternate"])?;
    let admission = arguments.admission.unwrap_or(Admission::Tokens);
    let one = |(point, policy): ([Option<f64>; 3], Option<Policy>)| {
        let [cv, erlangs, slots] = point.map(Option::unwrap_or_default);
        let inputs = vec![("cv", cv), ("erlangs", erlangs), ("slots", slots)];
        let (offered, slots, cv) = (Erlangs::new(erlangs)?, Slots::new(slots)?, Cv::new(cv)?);
        let own = policy.unwrap_or(Policy::Ordered);
        let scenario = Scenario::short(offered, slots, cv, admission, own, settings.clone())?;
        let kist = (admission == Admission::KnownRate).then(|| blocking::kist(offered, slots, cv));
        let policy = policy.filter(|_| kist.is_none());
        Ok((Point { settings: choice.clone(), inputs, policy, kist }, scenario))
    };
    let each =
        points.into_iter().flat_map(|point| policies.iter().map(move |&policy| (point, policy)));
    each.map(one).collect()
}
