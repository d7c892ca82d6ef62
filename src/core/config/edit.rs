//! Changes targets in a configuration file, and not one other byte: comments, layout, line ends and
//! encoding stay as they are.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Config, Link, LinkId, Source};
use crate::text;

impl Config {
    /// The file at `path` that this was read from, with new targets for links, as percentages.
    pub fn with_targets(&self, path: &Path, targets: &[(LinkId, f64)]) -> Result<Vec<u8>> {
        let name = path.display().to_string();
        ensure!(path.is_file(), "{name} is not a plain file, so it cannot be updated");
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {name}"))?;
        let original = text::decode_untidied(&bytes).ok();
        let original = original.filter(|original| text::tidy(original) == self.source.text());
        let mut edited = original.with_context(|| {
            format!("{name} has changed since it was read, so it is left alone")
        })?;
        // From the end, so that each edit leaves the earlier places where they were.
        let mut targets = targets.to_vec();
        targets.sort_by_key(|&(link, _)| std::cmp::Reverse(link));
        for (link, percent) in targets {
            let place = |tidied: usize| text::untidied(&edited, tidied);
            let value = format!("\"{percent}%\"");
            let Link { at, capacity_at, target_at, .. } = self.link(link);
            let after_capacity = place(capacity_at.end);
            let (span, text) = match target_at {
                Some(at) => (place(at.start)..place(at.end), value),
                None if self.source.text()[at.start..].starts_with('{') => {
                    (after_capacity..after_capacity, format!(", target = {value}"))
                }
                None => {
                    let (before, after) = edited.split_at(after_capacity);
                    let line = before.rsplit(['\r', '\n']).next().unwrap_or_default();
                    let indent = &line[..line.len() - line.trim_start().len()];
                    let end =
                        before.len() + after.find(['\r', '\n', '\u{1a}']).unwrap_or(after.len());
                    let line_end =
                        ["\r\n", "\n", "\r"].into_iter().find(|end| edited.contains(end));
                    let line_end = line_end.unwrap_or("\n");
                    (end..end, format!("{line_end}{indent}target = {value}"))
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
