//! The answering end of the control socket.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustix::fs::Mode;
use sapor_core::config::Config;
use sapor_core::controller::Event;
use sapor_core::engine::FlowInfo;
use serde::Serialize;
use tokio::net::{UnixListener, UnixSocket, UnixStream};

use super::client::connect;
use super::messages::Request;
use crate::daemon::clients::{self, Clients, on_report_thread};
use crate::daemon::reload;
use crate::daemon::report::Lister;
use crate::daemon::supervisor::Supervisor;
use crate::stored::files::make_directory_of;

/// Refuses to take over a socket that something still listens on.
pub(in crate::daemon) fn ensure_vacant(config: &Config) -> Result<()> {
    let forwarder = config.forwarder();
    let refusal = connect(&forwarder.control).err().map(|error| error.kind());
    if matches!(refusal, Some(ErrorKind::NotFound | ErrorKind::ConnectionRefused)) {
        return Ok(());
    }
    let cause = format!("another process is listening on {}", forwarder.control.display());
    let hint = "stop that one first, or give this one its own `control` in [forwarder]";
    Err(config.refuse(forwarder.control_at.clone(), cause, hint).into())
}

/// The listening socket. Its file is removed when this is dropped.
pub(in crate::daemon) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            make_directory_of(path)?;
            // One that a killed forwarder left behind.
            if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
                std::fs::remove_file(path)?;
            }
            let socket = UnixSocket::new_stream()?;
            // The file takes its mode from the socket, so it is never open to others.
            rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            socket.bind(path)?;
            socket.listen(1024)
        };
        let listener =
            bind().with_context(|| format!("cannot make the control socket {}", path.display()))?;
        Ok(Self { listener, path: path.to_owned() })
    }

    /// Answers clients, for ever. Those who have said what they want are counted apart, so that the
    /// silent cannot crowd them out.
    pub async fn serve(&self, supervisor: &Arc<Mutex<Supervisor>>, file: &Path) {
        let answering = Arc::new(Clients::default());
        let greet = |(mut client, _): (UnixStream, _)| {
            let answering = answering.clone();
            let supervisor = supervisor.clone();
            let file = file.to_owned();
            async move {
                let user = client.peer_cred()?.uid();
                let request = clients::request(&mut client).await?;
                answering.spawn(async move {
                    let outcome = answer(&mut client, user, &request, &supervisor, &file).await;
                    let Err(error) = outcome else { return Ok(()) };
                    clients::send(&mut client, &line(Err::<(), _>(format!("{error:#}")))?).await
                });
                Ok(())
            }
        };
        Clients::default().accept_loop(async || self.listener.accept().await, greet).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // If it is gone already, so much the better.
        let _ = std::fs::remove_file(&self.path);
    }
}

fn line<T: Serialize>(answer: Result<T, String>) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&answer)?;
    line.push(b'\n');
    Ok(line)
}

async fn answer(
    client: &mut UnixStream,
    user: u32,
    request: &[u8],
    supervisor: &Arc<Mutex<Supervisor>>,
    own: &Path,
) -> Result<()> {
    ensure!(
        user == 0 || user == rustix::process::geteuid().as_raw(),
        "the control socket is only for the user who runs the forwarder\n hint: try it with sudo"
    );
    let request =
        serde_json::from_slice(request).context("the forwarder is another version of sapor")?;
    let lister = |filter| Lister::new(&supervisor.lock().reporter(), filter);
    let answer = match request {
        Request::Status => {
            let status = supervisor.lock().reporter().status();
            on_report_thread(|| line(Ok(status()))).await?
        }
        Request::Figures => line(Ok(supervisor.lock().reporter().figures())),
        Request::Flows(filter) => return list(client, lister(filter)?, |_| {}).await,
        Request::Move(filter) => {
            return list(client, lister(filter)?, |flows| supervisor.lock().send_back(flows)).await;
        }
        Request::Reload { file, dry_run } => {
            let is_own = |file: &PathBuf| file.canonicalize().ok() == own.canonicalize().ok();
            ensure!(
                file.as_ref().is_none_or(is_own),
                "that forwarder runs {}, and can reload no other file",
                own.display()
            );
            line(Ok(reload::from_file(supervisor, own, dry_run).await?))
        }
        Request::Link { name, mode } => {
            let link = supervisor.lock().command(&name, |link| Event::Command { link, mode })?;
            reload::catch_up(supervisor).await;
            line(Ok(supervisor.lock().reporter().link(link)))
        }
        Request::Used { name, bytes } => {
            await_tick(supervisor).await;
            let link = supervisor.lock().command(&name, |link| Event::Used { link, bytes })?;
            await_tick(supervisor).await;
            reload::catch_up(supervisor).await;
            line(Ok(supervisor.lock().reporter().link(link)))
        }
        Request::Explain(question) => line(Ok(supervisor.lock().explain(&question)?)),
        Request::Profile { busiest } => line(Ok(supervisor.lock().reporter().profile(busiest)?)),
    };
    clients::send(client, &answer?).await
}

/// Only a tick reads the kernel's counters and corrects its quotas. So a use is entered between two: earlier bytes
/// must not come on top of it, and it must hold by the reply.
async fn await_tick(supervisor: &Mutex<Supervisor>) {
    let tick = supervisor.lock().next_tick();
    while supervisor.lock().next_tick() == tick {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}

/// A listing is made only as fast as the client takes it, so it needs little memory. `act` has each part first.
async fn list(
    client: &mut UnixStream,
    mut lister: Lister,
    act: impl Fn(&mut Vec<FlowInfo>),
) -> Result<()> {
    let mut unsent = 0;
    loop {
        let ((mut flows, matched), found) =
            on_report_thread(move || (lister.next_part(), lister)).await?;
        let is_last = flows.is_empty();
        (lister, unsent) = (found, unsent + matched);
        act(&mut flows);
        if flows.is_empty() && !is_last {
            continue;
        }
        let matched = std::mem::take(&mut unsent);
        let write = move || (line(Ok(lister.listing(&flows, matched))), lister);
        let (part, found) = on_report_thread(write).await?;
        clients::send(client, &part?).await?;
        if is_last {
            return Ok(());
        }
        lister = found;
    }
}
