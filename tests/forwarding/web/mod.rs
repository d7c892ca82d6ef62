//! `sapor web`: its server over HTTP, and its page in Chromium.

mod browser;
mod guards;
mod household;
mod page;
mod scene;
