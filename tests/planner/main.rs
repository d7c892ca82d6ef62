//! `sapor measure` and `sapor plan`, as a user runs them.

mod captures;
mod checked;
mod commands;
mod exports;
#[path = "../common/pcap.rs"]
mod pcap;
mod records;
#[path = "../common/commands.rs"]
mod run;
mod targets;
mod traces;

use std::io::Write;
use std::process::{Command, Stdio};

use run::*;
use serde_json::Value;
