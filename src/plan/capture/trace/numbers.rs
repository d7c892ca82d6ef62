//! Numbers as people and spreadsheets write them.

use std::borrow::Cow;

use super::Unit;

/// The mark between whole and fractional digits. The other one may group thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

/// The number in a cell, if it is one when written with this mark. NaN and infinities count.
pub(super) fn read(cell: &str, decimal: Decimal) -> Option<f64> {
    let cell = plain(cell);
    if cell.bytes().all(|byte| byte.is_ascii_digit()) {
        return cell.parse().ok();
    }
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) = cell.split_once(mark).unwrap_or((&cell, ""));
    let groups: Vec<&str> = whole.split([other, ' ', '\'', '_']).collect();
    let is_grouped = |first: &str| (1..=3).contains(&first.len()) && !first.starts_with('0');
    let digits = |group: &&str| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit());
    if groups.len() > 1
        && !(is_grouped(groups[0].trim_start_matches(['-', '+'])) && groups[1..].iter().all(digits))
    {
        return None;
    }
    let point = if cell.contains(mark) { "." } else { "" };
    format!("{}{point}{fraction}", groups.concat()).parse().ok()
}

/// The number in a cell under whichever mark makes it one.
pub(super) fn either(cell: &str) -> Option<f64> {
    read(cell, Decimal::Point).or_else(|| read(cell, Decimal::Comma))
}

/// Splits `74.2 MiB` into its number and its unit. A cell without a unit stays whole.
pub(super) fn split(cell: &str) -> (&str, Option<Unit>) {
    let (number, rest) =
        cell.split_at(cell.rfind(|c: char| c.is_ascii_digit()).map_or(0, |at| at + 1));
    Unit::named(rest.trim())
        .filter(|_| !number.is_empty())
        .map_or((cell, None), |unit| (number, Some(unit)))
}

/// Whether a cell is a number under either mark, with a unit or without.
pub(super) fn is_number(cell: &str) -> bool {
    either(split(cell).0).is_some()
}

/// A cell without what spreadsheets and word processors add: guards, fancy spaces, signs and digits.
fn plain(cell: &str) -> Cow<'_, str> {
    let cell = cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '"' | '\'' | '=' | '\u{200b}' | '\u{feff}')
    });
    if cell.is_ascii() {
        return cell.into();
    }
    let usual = |c: char| match c {
        '\u{2212}' | '\u{2013}' => '-',
        '\u{2019}' => '\'',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0).unwrap_or(c),
        _ if c.is_whitespace() => ' ',
        _ => c,
    };
    cell.chars().map(usual).collect::<String>().into()
}

/// The mark that the cells themselves show, or a cell that reads differently under each.
pub(super) fn infer(cells: impl Iterator<Item = String>) -> Result<Decimal, String> {
    let mut doubtful = None;
    let mut all_have_points = true;
    for cell in cells {
        let (number, _) = split(&cell);
        all_have_points &= number.contains('.');
        match (read(number, Decimal::Point), read(number, Decimal::Comma)) {
            (Some(_), None) => return Ok(Decimal::Point),
            (None, Some(_)) => return Ok(Decimal::Comma),
            (Some(point), Some(comma)) if point.to_bits() != comma.to_bits() => {
                doubtful = doubtful.or(Some(cell))
            }
            _ => {}
        }
    }
    // Three decimals throughout is how programs print; it is not how grouped counts look.
    doubtful.filter(|_| !all_have_points).map_or(Ok(Decimal::Point), Err)
}
