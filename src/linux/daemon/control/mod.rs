//! The control socket. A client sends a line of JSON, and gets lines that each hold a result; the
//! exchange is private to this program.

mod client;
mod messages;
mod server;

pub use client::Client;
pub use messages::Request;
pub(super) use server::{Server, ensure_vacant};
