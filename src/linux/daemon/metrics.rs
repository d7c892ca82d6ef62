//! Prometheus's metrics, over HTTP.

use std::sync::Arc;

use anyhow::Result;
use hyper::StatusCode;
use parking_lot::Mutex;
use sapor_core::config::Config;
use tokio::net::TcpListener;

use super::http::{self, Request, Response};
use super::report;
use super::supervisor::Supervisor;

/// The socket, if the configuration asks for metrics.
pub(super) fn bind(config: &Config) -> Result<Option<TcpListener>> {
    let Some(metrics) = config.metrics() else { return Ok(None) };
    let listener =
        http::listen(metrics.listen).and_then(TcpListener::from_std).map_err(|error| {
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
    let supervisor = supervisor.clone();
    http::serve(listener, move |request, _| std::future::ready(answer(&request, &supervisor))).await
}

fn answer(request: &Request, supervisor: &Mutex<Supervisor>) -> Response {
    if request.uri().path() != "/metrics" {
        return http::plain(StatusCode::NOT_FOUND, "The metrics are at /metrics.");
    }
    let status = supervisor.lock().reporter().figures();
    match report::metrics(&status) {
        Ok(body) => {
            http::response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", body)
        }
        Err(error) => http::plain(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}
