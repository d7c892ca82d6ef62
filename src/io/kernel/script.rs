//! The words of a script for `nft`.

use std::fmt::{self, Display};

/// The table's name, in the family `inet`.
pub const TABLE: &str = "sapor";

pub fn listed<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    format!("{{ {} }}", items.join(", "))
}

/// Writes a chain that only rules lead to. A rule may be several lines, or none, or a comment.
pub fn chain(f: &mut fmt::Formatter<'_>, name: &str, rules: &[&str]) -> fmt::Result {
    writeln!(f, "\nadd chain inet {TABLE} {name}")?;
    fill(f, name, rules)
}

/// Writes a chain of some type on one of the kernel's hooks.
pub fn base_chain(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    (kind, hook, priority): (&str, &str, i32),
    rules: &[&str],
) -> fmt::Result {
    writeln!(
        f,
        "\nadd chain inet {TABLE} {name} {{ type {kind} hook {hook} priority {priority}; }}"
    )?;
    fill(f, name, rules)
}

fn fill(f: &mut fmt::Formatter<'_>, name: &str, rules: &[&str]) -> fmt::Result {
    rules.iter().flat_map(|rule| rule.lines()).try_for_each(|rule| match rule.starts_with('#') {
        true => writeln!(f, "{rule}"),
        false => writeln!(f, "add rule inet {TABLE} {name} {rule}"),
    })
}

/// What empties these chains, and with `for_good` removes them. One whose name is not plain is not sapor's.
pub fn emptying<'a>(chains: impl Iterator<Item = &'a String> + Clone, for_good: bool) -> String {
    let is_plain =
        |name: &&String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let each = |verb| {
        chains
            .clone()
            .filter(is_plain)
            .map(move |name| format!("{verb} chain inet {TABLE} {name}\n"))
    };
    each("flush").chain(each("delete").filter(|_| for_good)).collect()
}
