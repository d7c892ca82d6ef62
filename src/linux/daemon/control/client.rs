//! The asking end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::messages::Request;
use crate::daemon::report::{Listing, Reloaded, Status};
use crate::stored;

const MAX_LINE: u64 = 64 << 20;
/// A report on a full table of the largest size takes seconds, and yields to forwarding.
const PATIENCE: Duration = Duration::from_secs(30);

/// The forwarder that listens at a path.
pub struct Client(pub PathBuf);

impl Client {
    pub fn status(&self) -> Result<Status> {
        self.ask(&Request::Status)
    }

    /// The figures that are at hand: no grades, and no routes.
    pub fn figures(&self) -> Result<Status> {
        self.ask(&Request::Figures)
    }

    /// The flows that it answers a request with, the heaviest first.
    pub fn flows(&self, request: &Request) -> Result<Listing> {
        let mut lines = self.send(request)?;
        Listing::gather(|| self.next(&mut lines))
    }

    pub fn reload(&self, file: Option<PathBuf>, dry_run: bool) -> Result<Reloaded> {
        self.ask(&Request::Reload { file, dry_run })
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.next(&mut self.send(request)?)
    }

    fn send(&self, request: &Request) -> Result<BufReader<Socket>> {
        let line = serde_json::to_string(request)? + "\n";
        let mut socket = connect(&self.0).map_err(|error| self.describe(&error))?;
        socket.write_all(line.as_bytes()).map_err(|error| self.describe(&error))?;
        Ok(BufReader::new(socket))
    }

    fn next<T: DeserializeOwned>(&self, lines: &mut impl BufRead) -> Result<T> {
        let mut line = Vec::new();
        let shown = self.0.display();
        lines.take(MAX_LINE).read_until(b'\n', &mut line).map_err(|error| self.describe(&error))?;
        ensure!(line.ends_with(b"\n"), "the forwarder on {shown} hung up before it had answered");
        let answer: Result<T, String> = serde_json::from_slice(&line)
            .with_context(|| format!("{shown} did not answer as this version of sapor does"))?;
        answer.map_err(anyhow::Error::msg)
    }

    fn describe(&self, error: &io::Error) -> anyhow::Error {
        let shown = self.0.display();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no forwarder is listening on {shown}\n hint: start one with `sapor run CONFIG`; if its \
                 `control` is elsewhere, give its CONFIG or --control"
            ),
            ErrorKind::PermissionDenied | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                let hint = "try it with sudo";
                anyhow!("{shown} is only for the user who runs the forwarder\n hint: {hint}")
            }
            ErrorKind::WouldBlock => {
                anyhow!("the forwarder on {shown} did not answer within {PATIENCE:?}")
            }
            _ => anyhow!("cannot reach {shown}: {error}"),
        }
    }
}

pub(super) fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(stored::socket(path))?).map(|()| socket)
}
