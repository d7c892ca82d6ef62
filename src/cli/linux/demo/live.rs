//! A demo as it goes: bars on a terminal, and lines otherwise.

use std::io::{self, Write};

use sapor_lab::demo::{FRAME, Moment};

use crate::cli::linux::{is_screen, wants_colour};

const GREEN: u8 = 32;
const YELLOW: u8 = 33;

/// Shows one moment, after the introduction if it is the first.
pub fn show(moment: &Moment, introduction: &str, out: &mut impl Write) -> io::Result<()> {
    if moment.elapsed == FRAME {
        writeln!(out, "{introduction}")?;
    }
    if is_screen(&io::stdout()) { draw(moment, out) } else { line(moment, out) }
}

/// In Mbit/s.
fn of_target(received: f64, target: u64) -> String {
    format!("{:>4.1} of {}", received / 1e6, target as f64 / 1e6)
}

/// One plain line a second.
fn line(moment: &Moment, out: &mut impl Write) -> io::Result<()> {
    if moment.elapsed.subsec_nanos() != 0 {
        return Ok(());
    }
    write!(out, "{:>2} s", moment.elapsed.as_secs())?;
    for (link, received) in moment.status.links.iter().zip(moment.received) {
        let full = if link.tokens == 0 { "full" } else { "" };
        write!(out, "  {} {} {full:4}", link.name, of_target(received, link.target_bps))?;
    }
    writeln!(out, " {:>4} flows", moment.status.flows)
}

/// A bar for each link, drawn over the last. It changes no mode, so a kill leaves the terminal sane.
fn draw(moment: &Moment, out: &mut impl Write) -> io::Result<()> {
    let columns =
        rustix::termios::tcgetwinsize(io::stdout()).map_or(0, |size| usize::from(size.ws_col));
    let columns = if columns == 0 { 80 } else { columns };
    let width = columns.saturating_sub(41).clamp(8, 60);
    // The right edge is a little above the highest target, or at the first link's capacity.
    let links = &moment.status.links;
    let highest = links.iter().map(|link| link.target_bps).max().unwrap_or(0);
    let full_scale = (1.05 * highest as f64).max(links[0].capacity_bps as f64);
    let cell = |bits: f64| ((bits / full_scale * width as f64).round() as usize).min(width - 1);
    let total: f64 = moment.received.iter().sum();
    let time = moment.elapsed.as_secs_f64();
    let mut rows =
        vec![(0, format!("{time:>4.1} s  {:.1} Mbit/s in all; | is the target", total / 1e6))];
    for (link, received) in moment.status.links.iter().zip(moment.received) {
        let filled = cell(received);
        let target = cell(link.target_bps as f64);
        let mut bar: Vec<char> = (0..width).map(|at| if at < filled { '█' } else { '·' }).collect();
        bar[target] = '|';
        let bar = String::from_iter(bar);
        let (colour, tokens) = match link.tokens {
            0 => (YELLOW, "full".to_owned()),
            free => (GREEN, format!("{free} free")),
        };
        let load = of_target(received, link.target_bps);
        let figures = format!("{load}  {:>3} flows  {tokens}", link.flows);
        rows.push((colour, format!("{:<6} {bar} {figures}", link.name)));
    }
    let mut screen =
        if moment.elapsed == FRAME { String::new() } else { format!("\x1b[{}A", rows.len()) };
    for (colour, row) in rows {
        let mut row: String = row.chars().take(columns - 1).collect();
        if wants_colour(&io::stdout()) {
            row = format!("\x1b[{colour}m{row}\x1b[0m");
        }
        screen += &format!("\r{row}\x1b[K\n");
    }
    out.write_all(screen.as_bytes())
}
