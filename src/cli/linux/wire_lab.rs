//! `sapor wire-lab`: builds the demo's lab in named namespaces, so that `netns/lab` has the same one.

use std::path::Path;

use anyhow::{Context, Result};
use sapor_lab::{Lab, Namespace, veth};

#[derive(clap::Args)]
pub struct Arguments {
    /// The namespaces are PREFIX-client and so on, and must exist and be empty
    prefix: String,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let open = |node: &str| {
        let path = Path::new("/run/netns").join(format!("{}-{node}", arguments.prefix));
        Namespace::open(&path).with_context(|| format!("cannot open {}", path.display()))
    };
    Lab::build(open, veth).map(drop)
}
