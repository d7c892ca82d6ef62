//! The page and its parts, by their addresses.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hyper::StatusCode;
use hyper::header::HeaderValue;
use sapor_core::history::Recorded;
use sapor_linux::daemon::http::{self, Request, Response};
use sapor_linux::daemon::report::{Filter, Listing, Status};

use super::cache::Cache;
use super::guard::Guard;
use super::html::{Html, html, nothing};
use super::plot::{Period, Window};
use super::{now, past};

const HEAVIEST: usize = 10;
/// The figures cost the forwarder next to nothing, even when they are slow to come.
const STATUS_LIVES: [Duration; 2] = [Duration::from_secs(1); 2];
/// A listing reads the whole flow table.
const FLOWS_LIVES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];
const LONGEST_PAST_LIFE: Duration = Duration::from_secs(60);
/// How long a client waits for the forwarder, and for the store, before it is told that they are slow.
const PATIENCE: Duration = Duration::from_secs(5);
const STORE_PATIENCE: Duration = Duration::from_secs(12);
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const HEADERS: [(&str, &str); 3] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

/// All that the page can do to a forwarder and its history.
pub trait Source: Send + Sync + 'static {
    fn figures(&self) -> Result<Status>;
    fn flows(&self, filter: Filter) -> Result<Listing>;
    /// Its steps need be no finer than the window's columns, and its uses need not be by day.
    fn history(&self, window: Window) -> Result<Recorded>;
}

pub struct Site {
    guard: Guard,
    status: Cache<Result<Status, String>>,
    flows: Cache<Html>,
    periods: &'static [Period],
    /// One for each period.
    pasts: Vec<Cache<Html>>,
}

/// An error without its hint, which is for the command line.
fn cause(error: anyhow::Error) -> String {
    format!("{error:#}").lines().take(1).collect()
}

/// How long a drawing of a period is good for.
fn life(period: &Period) -> Duration {
    Duration::from_secs(period.column.min(30) as u64)
}

impl Site {
    /// The first of the periods is shown unless another is asked for.
    pub fn new(source: Arc<dyn Source>, periods: &'static [Period], guard: Guard) -> Self {
        let failure = |error| nothing(&cause(error));
        let past = |period: &'static Period| {
            let source = source.clone();
            Cache::new([life(period), LONGEST_PAST_LIFE], move || {
                let window = Window::new(period);
                source.history(window).map_or_else(failure, |found| past::history(&found, window))
            })
        };
        let (pasts, lister) = (periods.iter().map(past).collect(), source.clone());
        let flows = Cache::new(FLOWS_LIVES, move || {
            let listing = lister.flows(Filter { limit: Some(HEAVIEST), ..Filter::default() });
            listing.map_or_else(failure, |listing| now::flows(&listing))
        });
        let status = Cache::new(STATUS_LIVES, move || source.figures().map_err(cause));
        Self { guard, status, flows, periods, pasts }
    }

    /// Serves for ever, on this thread and on those that it starts.
    pub fn serve(self, listener: TcpListener) -> Result<()> {
        let site = Arc::new(self);
        let answer = move |request: Request, client| {
            let site = site.clone();
            async move {
                let mut response = match site.guard.refusal(&request, client).await {
                    Some(refusal) => refusal,
                    None => site.answer(&request).await,
                };
                for (name, value) in HEADERS {
                    response.headers_mut().insert(name, HeaderValue::from_static(value));
                }
                response
            }
        };
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            http::serve(tokio::net::TcpListener::from_std(listener)?, answer).await;
            Ok(())
        })
    }

    async fn answer(&self, request: &Request) -> Response {
        const HTML: &str = "text/html; charset=utf-8";
        let mut pairs = request.uri().query().unwrap_or_default().split('&');
        let name = pairs.find_map(|pair| pair.strip_prefix("period="));
        let period = self.periods.iter().position(|own| name.is_none_or(|name| name == own.name));
        let (kind, body) = match (request.uri().path(), period) {
            ("/", Some(period)) => (HTML, self.page(period).await.0),
            ("/now", _) => (HTML, Html::from_iter(self.now().await).0),
            ("/past", Some(period)) => (HTML, self.past(period).await.0),
            ("/page.css", _) => ("text/css; charset=utf-8", include_str!("page.css").into()),
            ("/page.js", _) => ("text/javascript; charset=utf-8", include_str!("page.js").into()),
            ("/icon.svg", _) => ("image/svg+xml", include_str!("icon.svg").into()),
            _ => return http::plain(StatusCode::NOT_FOUND, "The page is at /."),
        };
        http::response(StatusCode::OK, kind, body)
    }

    async fn now(&self) -> [Html; 3] {
        let (status, flows) = tokio::join!(self.status.get(PATIENCE), self.flows.get(PATIENCE));
        let status =
            status.unwrap_or_else(|| Err(format!("it has not answered within {PATIENCE:?}")));
        now::parts(&status, &flows.unwrap_or_else(|| nothing("The flows are still being listed.")))
    }

    async fn past(&self, period: usize) -> Html {
        let history = self.pasts[period].get(STORE_PATIENCE).await;
        let history = history.unwrap_or_else(|| nothing("The history is still being read."));
        past::part(self.periods, period, history)
    }

    async fn page(&self, period: usize) -> Html {
        let ([headline, now, flows], past) = tokio::join!(self.now(), self.past(period));
        html! {
            "<!doctype html><html lang='en'><head><meta charset='utf-8'><title>sapor</title>"
            "<meta name='viewport' content='width=device-width, initial-scale=1'><meta name='color-scheme' content='light dark'>"
            "<link rel='icon' href='icon.svg'><link rel='stylesheet' href='page.css'><script src='page.js' defer></script>"
            "<noscript><meta http-equiv='refresh' content='10'></noscript></head>"
            "<body data-past-seconds='" (life(&self.periods[0]).as_secs()) "'><p id='lost' role='alert'></p>"
            "<header class='top'><h1><img src='icon.svg' alt=''>sapor</h1>" (headline) "</header>"
            "<main>" (now) (past) (flows) "</main></body></html>"
        }
    }
}
