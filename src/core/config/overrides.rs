//! Keys that are given beside a file, as `--set` gives them. Each is put into the parsed file, never into its text, so
//! the file's own reader judges it and a value cannot bring other keys.

use itertools::Itertools;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::override_key::{Override, split_outside};
use super::reader::{Keys, suggest};
use super::{Problem, Source, Span};

/// In bytes, which also bounds how deep a key or a value nests.
const MAX_LENGTH: usize = 1000;

type Node<'a> = Spanned<DeValue<'a>>;

/// Puts a source's overrides into its document, those for all tables of a list before those for one.
pub(super) fn apply<'a>(
    source: &'a Source,
    keys: &[Keys],
    document: &mut Node<'a>,
) -> Result<(), Problem> {
    for (at, own) in source.overrides().sorted_by_cached_key(|(_, own)| own.path().len()) {
        if own.key.len() + own.value.len() > MAX_LENGTH {
            let hint = format!("the limit is {MAX_LENGTH} bytes");
            return Err(Problem::new(Some(at), "it is too long", hint));
        }
        Edit { source, keys, own, at }.set(document, &own.path())?;
    }
    Ok(())
}

struct Edit<'a, 'k> {
    source: &'a Source,
    keys: &'k [Keys],
    own: &'a Override,
    at: Span,
}

impl<'a> Edit<'a, '_> {
    fn placed<T>(&self, content: T) -> Spanned<T> {
        Spanned::new(self.at.clone(), content)
    }

    fn refuse(&self, cause: String, hint: impl Into<String>) -> Result<(), Problem> {
        Err(Problem::new(Some(self.at.clone()), cause, hint))
    }

    fn value(&self, text: &'a str) -> Node<'a> {
        if let Some(items) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
            let items = split_outside(items, ',').filter(|item| !item.is_empty());
            return self.placed(DeValue::Array(items.map(|item| self.value(item)).collect()));
        }
        let parsed = DeValue::parse(text).ok().map(Spanned::into_inner);
        let plain = parsed.filter(|own| !(own.is_table() || own.is_array() || own.is_datetime()));
        self.placed(plain.unwrap_or(DeValue::String(text.into())))
    }

    /// Sets a path below a node, which becomes a table if it is none, as `probe = true` does.
    fn set(&self, node: &mut Node<'a>, path: &[&'a str]) -> Result<(), Problem> {
        let [name, ref rest @ ..] = *path else {
            *node = self.value(&self.own.value);
            return Ok(());
        };
        let DeValue::Table(table) = node.get_mut() else {
            *node = self.placed(DeValue::Table(DeTable::new()));
            return self.set(node, path);
        };
        let earlier = table.get(name).and_then(|old| self.source.override_at(&old.span()));
        let is_rival = |other: &Override| other.path().len() == self.own.path().len();
        if rest.is_empty() && earlier.is_some_and(is_rival) {
            return self.refuse("this key is set twice".to_owned(), "give each key once");
        }
        let empty = self.placed(DeValue::Table(DeTable::new()));
        let child = table.entry(self.placed(name.into())).or_insert(empty);
        let is_list = self.keys.iter().any(|keys| keys.heading == format!("[[{name}]]"));
        match rest {
            [_, ..] if is_list => self.set_in_list(name, child, rest),
            _ => self.set(child, rest),
        }
    }

    fn set_in_list(
        &self,
        list: &str,
        node: &mut Node<'a>,
        path: &[&'a str],
    ) -> Result<(), Problem> {
        let mut items: Vec<&mut Node<'a>> = match node.get_ref().is_array() {
            true => items_of(node),
            false => vec![node],
        };
        let names: Vec<String> =
            (1..).zip(&items).map(|(number, item)| name_of(item, number)).collect();
        let which = path[0];
        let numbered = which.parse::<usize>().ok().filter(|own| (1..=items.len()).contains(own));
        let named = names.iter().position(|name| name == which);
        let is_key = self.keys.iter().any(|keys| keys.names.contains(&which));
        let rest = match named.or(numbered.map(|number| number - 1)) {
            _ if path.len() == 1 => path,
            Some(one) => return self.set(items[one], &path[1..]),
            None if which == "*" => &path[1..],
            None if is_key => path,
            None => {
                let names: Vec<&str> = names.iter().map(String::as_str).collect();
                let hint = suggest(which, &names, &format!("[[{list}]] tables"));
                return self.refuse(format!("there is no {list} `{which}`"), hint);
            }
        };
        items.iter_mut().try_for_each(|item| self.set(item, rest))
    }
}

fn items_of<'n, 'a>(node: &'n mut Node<'a>) -> Vec<&'n mut Node<'a>> {
    match node.get_mut() {
        DeValue::Array(items) => items.iter_mut().collect(),
        _ => Vec::new(),
    }
}

fn name_of(table: &Node<'_>, number: usize) -> String {
    let name = ["name", "to"].into_iter().find_map(|key| table.get_ref().get(key));
    let first = name.map(|name| name.get_ref().get(0).unwrap_or(name));
    let text = first.and_then(|name| name.get_ref().as_str());
    text.map_or(number.to_string(), |text| text.trim().to_owned())
}
