//! Results for people and for programs: tables, CSV and plots.

mod plot;
mod sheet;
mod table;

pub use plot::{Plot, Series};
pub use sheet::Sheet;
pub use table::{Columns, Table};

/// A number to four significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        1e-4..1e4 => format!("{value:.3e}").parse::<f64>().unwrap_or(value).to_string(),
        1e4..1e12 => format!("{value:.0}"),
        _ => format!("{value:.3e}"),
    }
}

/// A cell for a figure that may be missing.
pub fn or_dash(figure: Option<impl ToString>) -> String {
    figure.map_or("-".to_owned(), |figure| figure.to_string())
}

/// A share as a percentage, to three significant digits.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent @ (0.0 | 1e-4..) => {
            format!("{}%", format!("{percent:.2e}").parse::<f64>().unwrap_or(percent))
        }
        _ => "<0.0001%".to_owned(),
    }
}
