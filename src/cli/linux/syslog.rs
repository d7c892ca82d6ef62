//! Log lines for the system's log, in the form of RFC 3164. Where that only gets a service's standard error, as from
//! procd, it takes every line for an error.

use std::fmt;
use std::io;
use std::os::unix::net::UnixDatagram;

use sapor_linux::host::Local;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

const SOCKET: &str = "/dev/log";

pub struct Syslog;

impl<S, N> FormatEvent<S, N> for Syslog
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let severity = match *event.metadata().level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        };
        // The reader puts its own time in the place of this one, and without one may cut the message.
        let time = Local::now().format("%b %e %T");
        write!(line, "<{}>{time} sapor[{}]: ", libc::LOG_DAEMON | severity, std::process::id())?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

/// The socket is looked up for each line, as its reader may have been restarted.
pub fn send(line: &[u8]) -> io::Result<()> {
    UnixDatagram::unbound()?.send_to(line.trim_ascii_end(), SOCKET).map(drop)
}
