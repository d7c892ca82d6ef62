//! Changes targets in a configuration file, and not one other byte: comments, layout, line ends and
//! encoding stay as they are.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Config, Link, LinkId, Source};
use crate::text;
use crate::units::Rate;

impl Config {
    /// The file at `path` that this was read from, with new targets for links, as percentages, and perhaps
    /// a `min_rate`.
    pub fn with_targets(
        &self,
        path: &Path,
        targets: &[(LinkId, f64, Option<Rate>)],
    ) -> Result<Vec<u8>> {
        let name = path.display().to_string();
        ensure!(path.is_file(), "{name} is not a plain file, so it cannot be updated");
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let original = text::decode_untidied(&bytes).ok();
        let original = original.filter(|original| text::tidy(original) == self.source.text());
        let changed = || format!("{name} has changed since it was read, so it is left alone");
        let mut edited = original.with_context(changed)?;
        let mut changes = Vec::new();
        for &(link, percent, min_rate) in targets {
            let link = self.link(link);
            changes.push((link, &link.target_at, "target", format!("{percent}%")));
            if let Some(rate) = min_rate.filter(|_| min_rate != link.min_rate) {
                let value = format!("{}Mbit", rate.bits_per_second() / 1e6);
                changes.push((link, &link.min_rate_at, "min_rate", value));
            }
        }
        // From the end, so that each edit leaves the earlier places where they were.
        changes.sort_by_key(|(link, at, ..)| at.as_ref().unwrap_or(&link.capacity_at).start);
        for (Link { at, capacity_at, .. }, value_at, key, value) in changes.into_iter().rev() {
            let place = |tidied: usize| text::untidied(&edited, tidied);
            let value = format!("\"{value}\"");
            let after_capacity = place(capacity_at.end);
            let (span, text) = match value_at {
                Some(at) => (place(at.start)..place(at.end), value),
                None if self.source.text()[at.start..].starts_with('{') => {
                    (after_capacity..after_capacity, format!(", {key} = {value}"))
                }
                None => {
                    let (before, after) = edited.split_at(after_capacity);
                    let line = before.rsplit(['\r', '\n']).next().unwrap_or_default();
                    let indent = &line[..line.len() - line.trim_start().len()];
                    let rest = after.find(['\r', '\n', '\u{1a}']).unwrap_or(after.len());
                    let end = before.len() + rest;
                    let mut line_ends = ["\r\n", "\n", "\r"].into_iter();
                    let line_end = line_ends.find(|end| edited.contains(end)).unwrap_or("\n");
                    (end..end, format!("{line_end}{indent}{key} = {value}"))
                }
            };
            edited.replace_range(span, &text);
        }
        let bytes = text::encode_like(&bytes, &edited);
        Self::from_source(&Source::decode(&name, &bytes)?)
            .context("the new targets would not be valid, so nothing is written")?;
        Ok(bytes)
    }
}
