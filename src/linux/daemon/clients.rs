//! Serving clients that may be slow, silent or many.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::{JoinHandle, JoinSet};

/// How long a client may take to send its request, and to take each part of the answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
pub(super) const MAX_REQUEST: usize = 8 << 10;
const MAX_CLIENTS: usize = 64;

/// The clients being served. When there is no room, the oldest is dropped, so that those
/// who do nothing cannot keep others out.
#[derive(Default)]
pub(super) struct Clients(Mutex<VecDeque<JoinHandle<()>>>);

impl Clients {
    pub fn spawn(&self, serving: impl Future<Output = Result<()>> + Send + 'static) {
        let mut clients = self.0.lock();
        clients.retain(|task| !task.is_finished());
        if clients.len() >= MAX_CLIENTS {
            clients.pop_front().inspect(JoinHandle::abort);
        }
        clients.push_back(tokio::spawn(async {
            if let Err(error) = serving.await {
                tracing::debug!(%error, "a client failed");
            }
        }));
    }

    /// Serves each client that `accept` gives, for ever.
    pub async fn accept_loop<C, F>(
        &self,
        accept: impl AsyncFn() -> io::Result<C>,
        serve: impl Fn(C) -> F,
    ) where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        loop {
            match accept().await {
                Ok(client) => self.spawn(serve(client)),
                // Out of descriptors, most likely. Forwarding goes on.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
            // A client that has sent its request is served before any number of others are let in.
            tokio::task::yield_now().await;
        }
    }
}

/// Reads until a line has ended.
pub(super) async fn request(client: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>> {
    let mut request = Vec::new();
    let mut client = client.take(MAX_REQUEST as u64);
    let read = async {
        while !request.contains(&b'\n') {
            let length = client.read_buf(&mut request).await?;
            anyhow::ensure!(length > 0, "the request is cut short, or too long");
        }
        Ok(())
    };
    tokio::time::timeout(PATIENCE, read).await??;
    Ok(request)
}

pub(super) async fn send(client: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<()> {
    Ok(tokio::time::timeout(PATIENCE, client.write_all(bytes)).await??)
}

/// Does long work on the thread for reports, unless the client has gone before its turn.
pub(super) async fn on_report_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    // A set cancels its tasks when it is dropped.
    let mut tasks = JoinSet::new();
    tasks.spawn_blocking(work);
    Ok(tasks.join_next().await.context("the work was never begun")??)
}
