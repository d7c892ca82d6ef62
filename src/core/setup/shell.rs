//! Commands that make a setting last.

use itertools::Itertools;

use crate::text::for_shell;

const SETTINGS: &str = "/etc/sysctl.d";

pub(super) fn append<'a>(
    directory: &str,
    file: &str,
    lines: impl IntoIterator<Item = &'a str>,
) -> String {
    let lines = lines.into_iter().map(for_shell).join(" ");
    format!("mkdir -p {directory} && printf '%s\\n' {lines} >>{directory}/{file}")
}

/// Saves the kernel's settings, and loads them.
pub(super) fn sysctl<'a>(lines: impl IntoIterator<Item = &'a str>) -> [String; 2] {
    [append(SETTINGS, "90-sapor.conf", lines), format!("sysctl -p {SETTINGS}/90-sapor.conf")]
}
