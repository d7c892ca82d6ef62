//! `sapor top`.

mod screen;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam::channel::{self, Receiver};
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Print, PrintStyledContent, Stylize};
use crossterm::terminal::{self, Clear, ClearType, DisableLineWrap, EnableLineWrap};
use crossterm::terminal::{EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use sapor_linux::daemon::control::Client;
use sapor_linux::daemon::report::Filter;

use super::running::Running;
use super::values;
use screen::{Sample, Screen, Tone};

/// More flows than any terminal has lines for.
const HEAVIEST: usize = 200;
/// How soon a new sample or a signal is noticed.
const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// The time between updates
    #[arg(long, default_value = "1s", value_parser = values::time, value_name = "TIME")]
    interval: Duration,
}

/// The terminal in raw mode, on its other screen, until this is dropped.
struct Terminal;

impl Terminal {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let taken = Self;
        execute!(io::stdout(), EnterAlternateScreen, DisableLineWrap, cursor::Hide).map(|()| taken)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // A terminal that has hung up needs no restoring.
        let _ = execute!(io::stdout(), cursor::Show, EnableLineWrap, LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    ensure!(
        (100..=3_600_000).contains(&arguments.interval.as_millis()),
        "--interval must be from 100ms to 1h"
    );
    let client = arguments.forwarder.client()?;
    let mut screen = Screen::new(sample(&client)?);
    if !super::is_screen(&io::stdout()) {
        for line in screen.lines(100, 40) {
            let text: String = line.into_iter().map(|(_, text)| text).collect();
            writeln!(out, "{}", text.trim_end())?;
        }
        return Ok(());
    }
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    let samples = keep_sampling(client, arguments.interval);
    let _terminal = Terminal::take()?;
    let mut is_stale = true;
    while !stop.load(Relaxed) {
        if std::mem::take(&mut is_stale) {
            draw(&screen, out)?;
        }
        match event::poll(POLL)?.then(event::read).transpose()? {
            Some(Event::Key(key)) if quits(key) => break,
            event => is_stale = event.is_some(),
        }
        for sample in samples.try_iter() {
            screen.update(sample);
            is_stale = true;
        }
    }
    Ok(())
}

fn quits(key: KeyEvent) -> bool {
    let is_interrupt = key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
    is_interrupt || matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
}

fn sample(client: &Client) -> Result<Sample> {
    let status = client.figures()?;
    let at = Instant::now();
    let mut flows = client.flows(Filter { limit: Some(HEAVIEST), ..Filter::default() })?.flows;
    super::flows::sort(&mut flows);
    Ok(Sample { at, status, flows })
}

/// Asks on a thread of its own, so that keys work while the forwarder is slow to answer.
fn keep_sampling(client: Client, interval: Duration) -> Receiver<Result<Sample>> {
    let (samples, taken) = channel::bounded(1);
    std::thread::spawn(move || {
        channel::tick(interval).iter().try_for_each(|_| samples.send(sample(&client)).ok())
    });
    taken
}

fn draw(screen: &Screen, out: &mut impl Write) -> io::Result<()> {
    // A serial line may not know its size.
    let size = terminal::size().ok().filter(|&(width, height)| width > 0 && height > 0);
    let (width, height) = size.unwrap_or((80, 24));
    let mut frame = Vec::new();
    let has_colour = super::wants_colour(&io::stdout());
    let lines = screen.lines(width.into(), height.into());
    for row in 0..height {
        queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::UntilNewLine))?;
        for (tone, text) in lines.get(usize::from(row)).into_iter().flatten() {
            let text = text.as_str();
            match tone {
                Tone::Strong if has_colour => queue!(frame, PrintStyledContent(text.bold())),
                Tone::Faint if has_colour => queue!(frame, PrintStyledContent(text.dim())),
                Tone::Good if has_colour => queue!(frame, PrintStyledContent(text.dark_green())),
                Tone::Full if has_colour => queue!(frame, PrintStyledContent(text.dark_yellow())),
                Tone::Bad if has_colour => queue!(frame, PrintStyledContent(text.dark_red())),
                _ => queue!(frame, Print(text)),
            }?;
        }
    }
    out.write_all(&frame).and_then(|()| out.flush())
}
