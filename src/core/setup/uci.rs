//! OpenWrt's configuration files: sections of options and lists, with a shell's quoting.

use std::cell::Cell;
use std::iter::Peekable;
use std::str::Chars;

use ahash::HashMap;
use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::text::{self, NotText};

const MAX_SECTIONS: usize = 4096;
const MAX_OPTIONS: usize = 256;

#[derive(Default)]
pub(super) struct Uci {
    pub sections: Vec<Section>,
    places: HashMap<String, usize>,
    /// The place of the section that the options which follow belong to.
    current: Option<usize>,
}

pub(super) struct Section {
    pub kind: String,
    /// As `uci show` has it: `@rule[0]` for the first rule, if that has no name.
    pub name: String,
    options: Vec<Setting>,
}

/// An option or a list. It remembers whether it was asked for, so that none is overlooked.
#[derive(Default)]
struct Setting {
    key: String,
    values: Vec<String>,
    is_read: Cell<bool>,
}

fn is_name(word: &str) -> bool {
    word.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
}

impl Uci {
    pub const MAX_BYTES: usize = 1 << 20;

    /// `name` is the file's, for errors.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        ensure!(bytes.len() <= Self::MAX_BYTES, "{name} is larger than the limit of 1 MiB");
        let text = text::decode(bytes).map_err(|NotText { readable }| {
            let line = readable.split('\n').count();
            anyhow!("{name}:{line}: this is not text in {}", text::ENCODINGS)
        })?;
        let (mut uci, mut rest, mut line) = (Self::default(), text.chars().peekable(), 1);
        while rest.peek().is_some() {
            let start = line;
            let taken = statement(&mut rest, &mut line).and_then(|words| uci.take(&words));
            taken.with_context(|| format!("{name}:{start}"))?;
        }
        Ok(uci)
    }

    fn take(&mut self, words: &[String]) -> Result<()> {
        match &*words.iter().map(String::as_str).collect::<Vec<_>>() {
            [] | ["package", _] => Ok(()),
            ["config", kind, name @ ..] if name.len() < 2 => self.open(kind, name.concat()),
            [verb @ ("option" | "list"), key, value @ ..] if value.len() < 2 => {
                let place = self.current.context("this comes before any `config`")?;
                self.sections[place].set(key, value.concat().trim(), *verb == "list")
            }
            ["config" | "option" | "list", ..] => {
                bail!("this has too few words or too many; a value with spaces needs quotes")
            }
            [word, ..] => bail!(
                "a line starts with `config`, `option` or `list`, as `uci export` prints them, and not with {:?}",
                format!("{word:.40}")
            ),
        }
    }

    /// A section that comes again goes on.
    fn open(&mut self, kind: &str, mut name: String) -> Result<()> {
        ensure!(
            is_name(kind) && is_name(&name),
            "a section's type and name have only letters, digits and _, in plain quotes"
        );
        if name.is_empty() {
            name = format!("@{kind}[{}]", self.all(kind).count());
        }
        let place = *self.places.entry(name.clone()).or_insert(self.sections.len());
        ensure!(place < MAX_SECTIONS, "a file may have {MAX_SECTIONS} sections");
        match self.sections.get(place) {
            Some(Section { kind: first, .. }) => {
                ensure!(first == kind, "{name} is the name of both a {first} and a {kind}")
            }
            None => {
                self.sections.push(Section { kind: kind.to_owned(), name, options: Vec::new() })
            }
        }
        self.current = Some(place);
        Ok(())
    }

    pub fn all<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Section> + Clone {
        self.sections.iter().filter(move |section| section.kind == kind)
    }

    pub fn named(&self, kind: &str, name: &str) -> Option<&Section> {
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
    fn set(&mut self, key: &str, value: &str, is_list: bool) -> Result<()> {
        ensure!(is_name(key), "{key:?} cannot be the name of an option");
        ensure!(
            !value.starts_with(['‘', '’', '“', '”']),
            "{value} has typographic quotes; write plain ones"
        );
        let options = &mut self.options;
        let place = options.iter().position(|own| own.key == key).unwrap_or(options.len());
        ensure!(place < MAX_OPTIONS, "a section may have {MAX_OPTIONS} options");
        if place == options.len() {
            options.push(Setting { key: key.to_owned(), ..Setting::default() });
        }
        let values = &mut options[place].values;
        if !is_list {
            values.clear();
        }
        values.extend((!value.is_empty()).then(|| value.to_owned()));
        Ok(())
    }

    pub fn list(&self, key: &str) -> &[String] {
        let Some(setting) = self.options.iter().find(|own| own.key == key) else { return &[] };
        setting.is_read.set(true);
        &setting.values
    }

    /// A list reads as its items with spaces between, as it does to a script.
    pub fn get(&self, key: &str) -> Option<String> {
        Some(self.list(key).join(" ")).filter(|value| !value.is_empty())
    }

    pub fn is(&self, key: &str, value: &str) -> bool {
        self.list(key) == [value]
    }

    /// An option with its value, for a message.
    pub fn show(&self, key: &str) -> String {
        format!("{key} {}", self.list(key).join(" "))
    }

    /// The items of a list, or of a value that has commas or spaces.
    pub fn words<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        let words = self.list(key).iter().flat_map(|value| value.split([',', ' ', '\t', '\n']));
        words.filter(|word| !word.is_empty())
    }

    pub fn number(&self, key: &str) -> Result<Option<u32>> {
        let Self { kind, name, .. } = self;
        let Some(value) = self.get(key) else { return Ok(None) };
        let number = value.parse().map(Some).ok();
        number.with_context(|| {
            format!("{kind} {name}: `{key}` is {value:?}, which is not a whole number")
        })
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

    /// The options that no one has asked for.
    pub fn unread(&self) -> impl Iterator<Item = &str> {
        let unread = self.options.iter().filter(|own| !own.is_read.get() && !own.values.is_empty());
        unread.map(|own| &*own.key)
    }

    pub fn mark_read(&self) {
        self.options.iter().for_each(|own| own.is_read.set(true));
    }
}
