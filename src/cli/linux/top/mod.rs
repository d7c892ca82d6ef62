//! `sapor top`.

mod screen;

use std::io::{self, Write};
use std::iter::{once_with, repeat_with};
use std::mem::ManuallyDrop;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam::channel::{self, Sender};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use ratatui::{TerminalOptions, Viewport};
use sapor_linux::daemon::control::{Client, Request};
use sapor_linux::daemon::report::Filter;
use signal_hook::iterator::Signals;

use super::running::Running;
use super::values;
use screen::{Sample, Screen};

/// More flows than any terminal has lines for.
const HEAVIEST: usize = 200;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    forwarder: Running,
    /// The time between updates
    #[arg(long, default_value = "1s", value_parser = values::time, value_name = "TIME")]
    interval: Duration,
}

enum News {
    Sample(Box<Result<Sample>>),
    Terminal(io::Result<Event>),
    Signal,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    ensure!(
        (100..=3_600_000).contains(&arguments.interval.as_millis()),
        "--interval must be from 100ms to 1h"
    );
    let client = arguments.forwarder.client()?;
    let screen = Screen::new(sample(&client)?);
    if !super::is_screen(&io::stdout()) {
        return Ok(writeln!(out, "{}", screen.text(80, 40))?);
    }
    let outcome = watch(screen, client, arguments.interval);
    // A terminal that has hung up needs no restoring.
    let _ = (execute!(out, cursor::Show), ratatui::try_restore());
    outcome
}

fn watch(mut screen: Screen, client: Client, interval: Duration) -> Result<()> {
    let mut signals = Signals::new([libc::SIGINT, libc::SIGTERM, libc::SIGHUP])?;
    // Dropping one that has hung up would panic.
    let mut terminal = ManuallyDrop::new(ratatui::try_init()?);
    // A serial line may not know its size.
    if terminal.size()?.area() == 0 {
        let options = TerminalOptions { viewport: Viewport::Fixed(Rect::new(0, 0, 80, 24)) };
        *terminal = ratatui::try_init_with_options(options)?;
    }
    let (sender, news) = channel::bounded(0);
    let samples = channel::tick(interval).into_iter().map(move |_| Box::new(sample(&client)));
    follow(&sender, samples.map(News::Sample));
    follow(&sender, repeat_with(event::read).map(News::Terminal));
    follow(&sender, once_with(move || signals.forever().next()).map(|_| News::Signal));
    loop {
        terminal.draw(|frame| screen.draw(frame.buffer_mut()))?;
        match news.recv()? {
            News::Sample(sample) => screen.update(*sample),
            News::Terminal(Ok(Event::Key(key))) if quits(key) => return Ok(()),
            News::Terminal(event) => _ = event?,
            News::Signal => return Ok(()),
        }
    }
}

/// Gives a source of news a thread of its own, as any can stall: a forwarder that is slow to answer, or the
/// reading of a terminal that has hung up, which never returns.
fn follow(sender: &Sender<News>, mut source: impl Iterator<Item = News> + Send + 'static) {
    let sender = sender.clone();
    std::thread::spawn(move || source.try_for_each(|news| sender.send(news).ok()));
}

fn quits(key: KeyEvent) -> bool {
    let is_interrupt = key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
    is_interrupt || matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc)
}

fn sample(client: &Client) -> Result<Sample> {
    let status = client.figures()?;
    let at = Instant::now();
    let flows =
        client.flows(&Request::Flows(Filter { limit: Some(HEAVIEST), ..Filter::default() }))?.flows;
    Ok(Sample { at, status, flows })
}
