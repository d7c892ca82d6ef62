//! Probes by HTTP. One is answered when the response has the status and the text that are expected, which a portal's
//! page lacks.

use std::net::SocketAddr;

use sapor_core::config::Page;

/// So much of a response is read. A server sends that without waiting for an acknowledgement.
pub(super) const MAX_RESPONSE: usize = 12_000;

/// It is of version 1.0, which gets no chunks. Those could part the text.
pub(super) fn request(Page { host, path, .. }: &Page, server: SocketAddr) -> String {
    let host = host.clone().unwrap_or_else(|| server.to_string());
    format!(
        "GET {path} HTTP/1.0\r\nHost: {host}\r\nUser-Agent: sapor\r\nCache-Control: no-cache\r\n\r\n"
    )
}

/// Whether a response is the page, once enough of it has come to tell.
pub(super) fn is_page(page: &Page, response: &[u8]) -> Option<bool> {
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut head = httparse::Response::new(&mut headers);
    let body = match head.parse(response) {
        Ok(httparse::Status::Partial) => return None,
        Ok(httparse::Status::Complete(length)) => &response[length..],
        Err(_) => return Some(false),
    };
    let status = head.code?;
    if !page.status.map_or((200..300).contains(&status), |wanted| wanted == status) {
        return Some(false);
    }
    let has_text = |text: &String| String::from_utf8_lossy(body).contains(text);
    page.text.as_ref().is_none_or(has_text).then_some(true)
}
