//! The gateway's rules, as scripts on virtual time. `forwarding/gateway` checks what the kernel makes of them.

mod accounts;
mod allowances;
#[path = "../common/mod.rs"]
pub mod common;
#[path = "../common/dns.rs"]
mod dns;
mod domains;
mod endings;
mod limits;
mod quality;
mod router;
#[path = "../common/sums.rs"]
mod sums;
mod verdicts;
