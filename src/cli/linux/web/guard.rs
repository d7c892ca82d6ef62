//! Who may see the page: a client that calls this host by a name of its own, and knows the password if there is one.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue, WWW_AUTHENTICATE};
use hyper::http::uri::Authority;
use parking_lot::Mutex;
use sapor_core::text;
use sapor_linux::daemon::http::{self, Request, Response};
use subtle::ConstantTimeEq;
use tokio::time::Instant;

const SHORTEST: usize = 8;
const LONGEST: usize = 256;
/// The time from a wrong guess to the next guess, whoever makes it.
const PAUSE: Duration = Duration::from_secs(1);
/// Past this many known addresses, all are forgotten.
const MAX_KNOWN: usize = 256;

#[derive(Default)]
pub struct Guard {
    /// Beside `localhost` and any address. Another site can make its own name lead here, but none of those.
    pub hosts: Vec<String>,
    pub password: Option<Password>,
}

pub struct Password {
    padded: Vec<u8>,
    /// Guesses queue for this, which says when the next may be judged.
    turn: tokio::sync::Mutex<Instant>,
    /// The addresses whose last guess was right. They skip the queue, so that a guesser cannot stall an open page.
    known: Mutex<HashSet<IpAddr>>,
}

impl Guard {
    pub async fn refusal(&self, request: &Request, client: IpAddr) -> Option<Response> {
        if !self.is_for_this_host(request) {
            let line = "This page is not served under that name. Use the host's address, or give `sapor web` the name with --host.";
            return Some(http::plain(StatusCode::MISDIRECTED_REQUEST, line));
        }
        let password = self.password.as_ref()?;
        if let Some(guess) = guess(request)
            && password.admits(&guess, client).await
        {
            return None;
        }
        let mut refusal =
            http::plain(StatusCode::UNAUTHORIZED, "Give the password, with any user name.");
        let challenge = HeaderValue::from_static(r#"Basic realm="sapor", charset="UTF-8""#);
        refusal.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        Some(refusal)
    }

    fn is_for_this_host(&self, request: &Request) -> bool {
        let header = request.headers().get(HOST).map(HeaderValue::as_bytes);
        let Some(Ok(authority)) = header.map(Authority::try_from) else { return false };
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
        let mut names = self.hosts.iter().map(String::as_str).chain(["localhost"]);
        host.parse::<IpAddr>().is_ok() || names.any(|name| name.eq_ignore_ascii_case(host))
    }
}

/// The password of Basic authentication (RFC 7617).
fn guess(request: &Request) -> Option<Vec<u8>> {
    let (scheme, encoded) = request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    scheme.eq_ignore_ascii_case("basic").then(|| pair[colon + 1..].to_vec())
}

/// All passwords become equally long, so that a comparison does not give away even the length.
fn padded(password: &[u8]) -> Vec<u8> {
    let mut padded = [&password.len().to_le_bytes(), password].concat();
    padded.resize(size_of::<usize>() + LONGEST, 0);
    padded
}

impl Password {
    /// It is the file's only line.
    pub fn read(path: &Path) -> Result<Self> {
        let (shown, mut bytes) = (path.display(), Vec::new());
        let unreadable = || format!("cannot read the password in {shown}");
        let file = File::open(path).with_context(unreadable)?;
        (&file).take(8 * LONGEST as u64).read_to_end(&mut bytes).with_context(unreadable)?;
        ensure!(
            file.metadata()?.mode() & 0o004 == 0,
            "every user can read the password in {shown}\n hint: chmod 600 {}",
            text::for_shell(&path.to_string_lossy())
        );
        let text = text::decode(&bytes).unwrap_or_default();
        let line = text.trim_end_matches('\n');
        ensure!(
            (SHORTEST..=LONGEST).contains(&line.len()) && !line.contains('\n'),
            "{shown} must hold a password of {SHORTEST} to {LONGEST} bytes, as its only line of text"
        );
        let padded = padded(line.as_bytes());
        Ok(Self { padded, turn: Instant::now().into(), known: Mutex::default() })
    }

    /// The wait comes before the judgement, so that a guesser learns nothing by hanging up early.
    async fn admits(&self, guess: &[u8], client: IpAddr) -> bool {
        let mut turn = None;
        if !self.known.lock().remove(&client) {
            tokio::time::sleep_until(**turn.insert(self.turn.lock().await)).await;
        }
        let is_right = bool::from(padded(guess).ct_eq(&self.padded));
        let mut known = self.known.lock();
        if is_right {
            if known.len() == MAX_KNOWN {
                known.clear();
            }
            known.insert(client);
        } else if let Some(mut next) = turn {
            *next = Instant::now() + PAUSE;
        }
        is_right
    }
}
