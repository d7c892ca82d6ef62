//! OpenWrt's configuration files: sections of options and lists, with a shell's quoting.

use std::cell::Cell;
use std::iter::Peekable;
use std::str::Chars;

use ahash::HashMap;
use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::text;

#[derive(Default)]
pub struct Uci {
    pub(super) sections: Vec<Section>,
    places: HashMap<String, usize>,
}

/// It remembers which of its options were asked for, so that none is overlooked.
pub(super) struct Section {
    pub kind: String,
    /// As `uci show` has it: `@rule[0]` for the first rule, if that has no name.
    pub name: String,
    options: Vec<(String, Vec<String>, Cell<bool>)>,
}

impl Uci {
    pub const MAX_BYTES: usize = 1 << 20;
    const MAX_SECTIONS: usize = 4096;
    const MAX_OPTIONS: usize = 256;

    /// `name` is the file's, for errors.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        ensure!(bytes.len() <= Self::MAX_BYTES, "{name} is larger than the limit of 1 MiB");
        let text = text::decode(bytes)
            .map_err(|_| anyhow!("{name} is not text in {}", text::ENCODINGS))?;
        let (mut uci, mut current, mut counts) = (Self::default(), None, HashMap::default());
        let (mut rest, mut line) = (text.chars().peekable(), 1);
        while rest.peek().is_some() {
            let start = line;
            let statement = statement(&mut rest, &mut line);
            let taken = statement.and_then(|words| uci.take(&words, &mut current, &mut counts));
            taken.with_context(|| format!("{name}:{start}"))?;
        }
        Ok(uci)
    }

    fn take(
        &mut self,
        words: &[String],
        current: &mut Option<usize>,
        counts: &mut HashMap<String, usize>,
    ) -> Result<()> {
        let is_name =
            |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        match &*words.iter().map(String::as_str).collect::<Vec<_>>() {
            [] | ["package", _] => {}
            ["config", kind, name @ ..] if name.len() < 2 => {
                let name = name.concat();
                ensure!(
                    is_name(kind) && is_name(&name),
                    "a section's type and name have only letters, digits and _, in plain quotes"
                );
                let count = counts.entry(kind.to_string()).or_default();
                let name = if name.is_empty() { format!("@{kind}[{count}]") } else { name };
                // A section that comes again goes on.
                let place = *self.places.entry(name.clone()).or_insert(self.sections.len());
                if place == self.sections.len() {
                    ensure!(
                        place < Self::MAX_SECTIONS,
                        "a file may have {} sections",
                        Self::MAX_SECTIONS
                    );
                    *count += 1;
                    self.sections.push(Section {
                        kind: kind.to_string(),
                        name,
                        options: Vec::new(),
                    });
                }
                let Section { kind: first, name, .. } = &self.sections[place];
                ensure!(first == kind, "{name} is the name of both a {first} and a {kind}");
                *current = Some(place);
            }
            [verb @ ("option" | "list"), key, value @ ..] if value.len() < 2 => {
                let value = value.concat();
                ensure!(is_name(key), "{key:?} cannot be the name of an option");
                ensure!(
                    !value.contains(['‘', '’', '“', '”']),
                    "{value} has typographic quotes; write plain ones"
                );
                let options =
                    &mut self.sections[current.context("this comes before any `config`")?].options;
                let place = options.iter().position(|own| own.0 == *key).unwrap_or(options.len());
                if place == options.len() {
                    ensure!(
                        place < Self::MAX_OPTIONS,
                        "a section may have {} options",
                        Self::MAX_OPTIONS
                    );
                    options.push((key.to_string(), Vec::new(), Cell::new(false)));
                }
                let values = &mut options[place].1;
                if *verb == "option" {
                    values.clear();
                }
                values.extend(Some(value.trim().to_owned()).filter(|value| !value.is_empty()));
            }
            ["config" | "option" | "list", ..] => {
                bail!("this has too few words or too many; a value with spaces needs quotes")
            }
            [word, ..] => bail!(
                "a line starts with `config`, `option` or `list`, as `uci export` prints them, and not with {:?}",
                String::from_iter(word.chars().take(40))
            ),
        }
        Ok(())
    }

    pub(super) fn all<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Section> + Clone {
        self.sections.iter().filter(move |section| section.kind == kind)
    }

    pub(super) fn named(&self, kind: &str, name: &str) -> Option<&Section> {
        Some(&self.sections[*self.places.get(name)?]).filter(|section| section.kind == kind)
    }
}

/// The words up to the end of a line or a semicolon.
fn statement(rest: &mut Peekable<Chars<'_>>, line: &mut usize) -> Result<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    while let Some(c) = rest.next() {
        *line += usize::from(c == '\n');
        match (c, quote) {
            _ if Some(c) == quote => quote = None,
            ('\\', None | Some('"')) => match rest.next() {
                Some('\n') => *line += 1,
                escaped => word.get_or_insert_default().extend(escaped),
            },
            ('\'' | '"', None) => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            ('\n' | ';', None) => break,
            ('#', None) => while rest.next_if(|&c| c != '\n').is_some() {},
            (_, None) if c.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(c),
        }
    }
    ensure!(quote.is_none(), "a quote is not closed");
    words.extend(word);
    Ok(words)
}

impl Section {
    pub fn list(&self, key: &str) -> &[String] {
        let Some((_, values, is_read)) = self.options.iter().find(|own| own.0 == key) else {
            return &[];
        };
        is_read.set(true);
        values
    }

    /// A list reads as its items with spaces between, as it does to a script.
    pub fn get(&self, key: &str) -> Option<String> {
        Some(self.list(key).join(" ")).filter(|value| !value.is_empty())
    }

    /// The items of a list, or of a value that has commas or spaces.
    pub fn words(&self, key: &str) -> Vec<&str> {
        let words = self.list(key).iter().flat_map(|value| value.split([',', ' ', '\t', '\n']));
        words.filter(|word| !word.is_empty()).collect()
    }

    pub fn number(&self, key: &str) -> Result<Option<u32>> {
        let Self { kind, name, .. } = self;
        let parse = |value: String| {
            value.parse().map_err(|_| {
                anyhow!("{kind} {name}: `{key}` is {value:?}, which is not a whole number")
            })
        };
        self.get(key).map(parse).transpose()
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        Ok(match self.get(key).as_deref() {
            None => None,
            Some("1" | "on" | "true" | "yes" | "enabled") => Some(true),
            Some("0" | "off" | "false" | "no" | "disabled") => Some(false),
            Some(value) => {
                bail!("{} {}: `{key}` is {value:?}, which is neither 0 nor 1", self.kind, self.name)
            }
        })
    }

    /// The options that no one has asked for, with their values.
    pub fn unread(&self) -> impl Iterator<Item = (&str, String)> {
        let unread =
            self.options.iter().filter(|(_, values, is_read)| !is_read.get() && !values.is_empty());
        unread.map(|(key, values, _)| (&**key, values.join(" ")))
    }

    /// Has all its options count as read, once it is known to be left out as a whole.
    pub fn dismiss(&self) {
        self.options.iter().for_each(|(_, _, is_read)| is_read.set(true));
    }
}
