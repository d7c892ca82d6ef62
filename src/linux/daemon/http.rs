//! A read-only HTTP server, for the metrics and for `sapor web`. A connection carries one request.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};

use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::clients::{Clients, MAX_REQUEST, PATIENCE};

pub type Request = hyper::Request<Incoming>;
pub type Response = hyper::Response<String>;

/// A socket that is ready to be given to tokio.
pub fn listen(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024).map(|()| socket.into())
}

pub fn response(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// A response of one line of text.
pub fn plain(status: StatusCode, line: &str) -> Response {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

/// Serves for ever. `answer` is given each GET and HEAD, with the client's address.
pub async fn serve<F: Future<Output = Response> + Send>(
    listener: TcpListener,
    answer: impl Fn(Request, IpAddr) -> F + Clone + Send + Sync + 'static,
) {
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_REQUEST);
    server.keep_alive(false).half_close(true).title_case_headers(true);
    let serve = |(client, peer): (_, SocketAddr)| {
        let (server, answer) = (server.clone(), answer.clone());
        async move {
            let service = service_fn(|request: Request| async {
                if [Method::GET, Method::HEAD].contains(request.method()) {
                    return Ok::<_, Infallible>(answer(request, peer.ip()).await);
                }
                let mut refusal = plain(StatusCode::METHOD_NOT_ALLOWED, "This can only be read.");
                refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
                Ok(refusal)
            });
            let exchange = server.serve_connection(TokioIo::new(client), service);
            Ok(tokio::time::timeout(2 * PATIENCE, exchange).await??)
        }
    };
    Clients::default().accept_loop(async || listener.accept().await, serve).await;
}
