//! Prometheus's metrics, and just enough HTTP to serve them.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use sapor_core::config::Config;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::clients::{self, Clients};
use super::report;
use super::supervisor::Supervisor;

/// The socket, if the configuration asks for metrics.
pub(super) fn bind(config: &Config) -> Result<Option<TcpListener>> {
    let Some(metrics) = config.metrics() else { return Ok(None) };
    let bind = || {
        let socket =
            if metrics.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(metrics.listen)?;
        socket.listen(1024)
    };
    let listener = bind().map_err(|error| {
        let cause = format!("metrics cannot be served on {}: {error}", metrics.listen);
        let hint = "set `listen` in [metrics] to a free port of an address that this host has";
        config.refuse(Some(metrics.at.clone()), cause, hint)
    })?;
    tracing::info!("serving http://{}/metrics", metrics.listen);
    Ok(Some(listener))
}

/// Answers clients, for ever.
pub(super) async fn serve(listener: Option<TcpListener>, supervisor: &Arc<Mutex<Supervisor>>) {
    let Some(listener) = listener else { return std::future::pending().await };
    let serve = |(client, _)| answer(client, supervisor.clone());
    Clients::default().accept_loop(async || listener.accept().await, serve).await;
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
