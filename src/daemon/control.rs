//! The control socket. A client sends one line and gets one JSON document; the exchange is private
//! to this program.

use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::fs::Mode;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore};

use super::{Monitor, Status};
use crate::config::{Config, Problem};

const STATUS: &str = "status\n";
/// Bounds on what clients can tie up. Any more wait their turn.
const MAX_CLIENTS: usize = 16;
const MAX_REQUEST: u64 = 256;
const MAX_ANSWER: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

/// Asks the forwarder that listens at `path` for its status.
pub fn status(path: &Path) -> Result<Status> {
    let shown = path.display();
    let ask = || {
        let mut socket = connect(path)?;
        socket.write_all(STATUS.as_bytes())?;
        let mut answer = Vec::new();
        socket.take(MAX_ANSWER).read_to_end(&mut answer).map(|_| answer)
    };
    let answer = ask().map_err(|error: io::Error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => anyhow!(
            "no forwarder is listening on {shown}\n hint: start one with `sapor run CONFIG`; if its \
             `control` is elsewhere, use `sapor status CONFIG`"
        ),
        io::ErrorKind::PermissionDenied | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
            anyhow!("{shown} is only for the user who runs the forwarder\n hint: try it with sudo")
        }
        io::ErrorKind::WouldBlock => anyhow!("the forwarder on {shown} did not answer within {PATIENCE:?}"),
        _ => anyhow!("cannot reach {shown}: {error}"),
    })?;
    serde_json::from_slice(&answer)
        .with_context(|| format!("{shown} did not answer as this version of sapor does"))
}

fn connect(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(path)?).map(|()| socket)
}

/// Refuses to take over a socket that something still listens on.
pub(super) fn ensure_vacant(config: &Config) -> Result<()> {
    let forwarder = config.forwarder();
    match connect(&forwarder.control) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
            ) =>
        {
            Ok(())
        }
        _ => {
            let cause = format!("another process is listening on {}", forwarder.control.display());
            let hint = "stop that one first, or give this one its own `control` in [forwarder]";
            Err(config.error(vec![Problem::new(forwarder.control_at.clone(), cause, hint)]).into())
        }
    }
}

/// The listening socket. Its file is removed when this is dropped.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            if let Some(directory) = path.parent() {
                std::fs::DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
            }
            // One that a killed forwarder left behind.
            if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
                std::fs::remove_file(path)?;
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            // The file takes its mode from the socket, so it is never open to others.
            rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            socket.bind(&SockAddr::unix(path)?)?;
            socket.listen(64)?;
            UnixListener::from_std(socket.into())
        };
        let listener =
            bind().with_context(|| format!("cannot make the control socket {}", path.display()))?;
        Ok(Self { listener, path: path.to_owned() })
    }

    /// Answers clients, for ever.
    pub async fn serve(&self, monitor: Arc<Monitor>) {
        let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
        // A status takes memory in proportion to the flows, so only one is made at a time.
        let monitor = Arc::new(Mutex::new(monitor));
        while let Ok(seat) = seats.clone().acquire_owned().await {
            let Ok((client, _)) = self.listener.accept().await else {
                // Out of descriptors, most likely. Forwarding goes on.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let monitor = monitor.clone();
            tokio::spawn(async move {
                if let Ok(Err(error)) =
                    tokio::time::timeout(PATIENCE, answer(client, &monitor)).await
                {
                    tracing::debug!(%error, "a control client failed");
                }
                drop(seat);
            });
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // If it is gone already, so much the better.
        let _ = std::fs::remove_file(&self.path);
    }
}

async fn answer(mut client: UnixStream, monitor: &Mutex<Arc<Monitor>>) -> Result<()> {
    let user = client.peer_cred()?.uid();
    anyhow::ensure!(
        user == 0 || user == rustix::process::geteuid().as_raw(),
        "user {user} is not the owner"
    );
    let mut request = String::new();
    BufReader::new((&mut client).take(MAX_REQUEST)).read_line(&mut request).await?;
    anyhow::ensure!(request == STATUS, "unknown request");
    let status = {
        let turn = monitor.lock().await;
        let monitor = turn.clone();
        tokio::task::spawn_blocking(move || monitor.status()).await?
    };
    Ok(client.write_all(&serde_json::to_vec(&status)?).await?)
}
