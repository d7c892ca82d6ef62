//! All that a translation leaves out or changes.

use itertools::Itertools;

use crate::setup::uci::Section;

#[derive(Default)]
pub(super) struct Differences(Vec<Difference>);

/// What holds for several sections of a kind is said once.
struct Difference {
    kind: String,
    names: Vec<String>,
    text: String,
}

impl Differences {
    pub fn of(&mut self, Section { kind, name, .. }: &Section, text: impl Into<String>) {
        let (kind, text) = (kind.clone(), text.into());
        match self.0.iter_mut().find(|own| own.kind == kind && own.text == text) {
            Some(same) => same.names.push(name.clone()),
            None => self.0.push(Difference { kind, names: vec![name.clone()], text }),
        }
    }

    pub fn of_all(&mut self, text: impl Into<String>) {
        self.0.push(Difference { kind: String::new(), names: Vec::new(), text: text.into() });
    }

    /// Its options then need no mention.
    pub fn leave_out(&mut self, section: &Section, why: &str) {
        section.mark_read();
        self.of(section, format!("left out, as {why}"));
    }

    pub fn lines(self) -> Vec<String> {
        let line = |Difference { kind, names, text }| match names.is_empty() {
            true => text,
            false => format!("{kind} {}: {text}", names.iter().unique().join(", ")),
        };
        self.0.into_iter().map(line).collect()
    }
}
