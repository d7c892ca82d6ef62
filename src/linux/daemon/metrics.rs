//! Prometheus's metrics, and just enough HTTP to serve them.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use sapor_core::config::Config;
use socket2::{Domain, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use super::clients::{self, Clients};
use super::report;
use super::supervisor::Supervisor;

pub(super) struct Server(Option<TcpListener>);

impl Server {
    pub fn bind(config: &Config) -> Result<Self> {
        let Some(metrics) = config.metrics() else { return Ok(Self(None)) };
        let bind = || {
            let socket =
                Socket::new(Domain::for_address(metrics.listen), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&metrics.listen.into())?;
            socket.listen(1024)?;
            TcpListener::from_std(socket.into())
        };
        let listener = bind().map_err(|error| {
            let cause = format!("metrics cannot be served on {}: {error}", metrics.listen);
            let hint = "set `listen` in [metrics] to a free port of an address that this host has";
            config.refuse(Some(metrics.at.clone()), cause, hint)
        })?;
        tracing::info!("serving http://{}/metrics", metrics.listen);
        Ok(Self(Some(listener)))
    }

    /// Answers clients, for ever.
    pub async fn serve(&self, supervisor: &Arc<Mutex<Supervisor>>) {
        let Some(listener) = &self.0 else { return std::future::pending().await };
        let serve = |(client, _)| answer(client, supervisor.clone());
        Clients::default().accept_loop(async || listener.accept().await, serve).await;
    }
}

/// The method and the path, once the head has come or has turned out not to be HTTP.
fn head(bytes: &[u8]) -> Option<Option<(&str, &str)>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) => None,
        Ok(_) => Some(request.method.zip(request.path.and_then(|path| path.split('?').next()))),
        Err(_) => Some(None),
    }
}

async fn answer(mut client: TcpStream, supervisor: Arc<Mutex<Supervisor>>) -> Result<()> {
    let request = clients::request(&mut client, |bytes| head(bytes).is_some()).await?;
    let head = head(&request).flatten();
    let (outcome, body) = match head {
        Some(("GET" | "HEAD", "/metrics")) => {
            let status = supervisor.lock().reporter().figures();
            ("200 OK", report::metrics(&status)?)
        }
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        Some(_) => ("405 Method Not Allowed\r\nAllow: GET, HEAD", String::new()),
        None => ("400 Bad Request", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {outcome}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if matches!(head, Some(("HEAD", _))) { "" } else { &body }
    );
    clients::send(&mut client, response.as_bytes()).await?;
    Ok(client.shutdown().await?)
}
