//! `sapor measure` and `sapor plan`, as a user runs them.

#[path = "../common/any_file.rs"]
mod any_file;
mod captures;
mod checked;
mod commands;
mod exports;
mod later;
#[path = "../common/pcap.rs"]
mod pcap;
mod properties;
mod records;
#[path = "../common/commands.rs"]
mod run;
mod streams;
mod targets;
mod traces;

use std::io::Write;
use std::process::{Command, Stdio};

use run::*;
use serde_json::Value;
