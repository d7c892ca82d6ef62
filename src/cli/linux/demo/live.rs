//! A demo as it goes: bars on a terminal, and lines otherwise.

use std::io::Write;

use anyhow::Result;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use sapor_lab::demo::{FRAME, Moment};

/// Shows each moment that it is given, after the introduction, unless it is to be quiet.
pub fn watcher(
    introduction: &str,
    is_quiet: bool,
    out: &mut impl Write,
) -> impl FnMut(&Moment) -> Result<()> {
    let screen = MultiProgress::with_draw_target(ProgressDrawTarget::stdout());
    let mut bars = Vec::new();
    move |moment| {
        if is_quiet {
            return Ok(());
        } else if moment.elapsed == FRAME {
            writeln!(out, "{introduction}")?;
            let bar = || screen.add(ProgressBar::no_length().with_finish(ProgressFinish::Abandon));
            bars.resize_with(1 + moment.status.links.len(), bar);
        }
        if screen.is_hidden() { line(moment, out) } else { draw(moment, &bars) }
    }
}

/// In Mbit/s.
fn of_target(received: f64, target: u64) -> String {
    format!("{:>4.1} of {}", received / 1e6, target as f64 / 1e6)
}

/// One plain line a second.
fn line(moment: &Moment, out: &mut impl Write) -> Result<()> {
    if moment.elapsed.subsec_nanos() != 0 {
        return Ok(());
    }
    write!(out, "{:>2} s", moment.elapsed.as_secs())?;
    for (link, received) in moment.status.links.iter().zip(moment.received) {
        let full = if link.tokens == 0 { "full" } else { "" };
        write!(out, "  {} {} {full:4}", link.name, of_target(received, link.target_bps))?;
    }
    Ok(writeln!(out, " {:>4} flows", moment.status.flows)?)
}

/// A heading, and a bar for each link.
fn draw(moment: &Moment, bars: &[ProgressBar]) -> Result<()> {
    let [heading, bars @ ..] = bars else { return Ok(()) };
    let (time, total) = (moment.elapsed.as_secs_f64(), moment.received.iter().sum::<f64>() / 1e6);
    heading.set_style(ProgressStyle::with_template("{wide_msg}")?);
    heading
        .set_message(format!("{time:>4.1} s  {total:.1} Mbit/s in all; a bar ends at the target"));
    for ((link, received), bar) in moment.status.links.iter().zip(moment.received).zip(bars) {
        let (colour, room) = match link.tokens {
            0 => ("yellow", "full".to_owned()),
            free => ("green", format!("room for {free}")),
        };
        let template = format!("{:<6} {{wide_bar:.{colour}}} {{msg:37}}", link.name);
        bar.set_style(ProgressStyle::with_template(&template)?.progress_chars("█·"));
        bar.update(|state| {
            state.set_len(link.target_bps);
            state.set_pos(received as u64);
        });
        let load = of_target(received, link.target_bps);
        bar.set_message(format!("{load}  {:>3} flows  {room}", link.flows));
    }
    Ok(())
}
