//! The real `sapor` binary between private network namespaces, judged by what arrives.
//!
//! These need root, and `ip` and a few other tools: `scripts/test` sees to both. Without them they fail.

/// Makes a test of each story for each back end.
macro_rules! on_both_back_ends {
    ($($story:ident),* $(,)?) => {
        mod packet { $(#[test] fn $story() { super::$story("packet") })* }
        mod xdp { $(#[test] fn $story() { super::$story("xdp") })* }
    };
}

mod bulk;
mod changes;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod craft;
mod demo;
mod like_linux;
mod overflow;
mod rig;
mod routing;
mod verify;
