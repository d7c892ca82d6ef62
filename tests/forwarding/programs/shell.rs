//! A shell's line in a node. All that it starts ends with it.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use sapor_lab::Node;

use super::SEGMENTS;
use crate::rig::{Process, text};

pub struct Shell {
    pub process: Process,
    directory: PathBuf,
}

impl Shell {
    /// Runs it in a new directory, which is also its home, for four minutes at most. `$LAST` is the film's last segment.
    pub fn start(node: &Node, directory: &Path, line: &str) -> Self {
        std::fs::create_dir(directory).unwrap();
        let mut command = Command::new("unshare");
        command.args(["--pid", "--mount-proc", "--kill-child", "timeout", "240"]);
        command.args(["bash", "-euo", "pipefail", "-c", line]).current_dir(directory);
        // The user's proxies and settings are not the lab's.
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", directory).env("TMPDIR", directory).stdin(Stdio::null());
        command.env("LAST", (SEGMENTS - 1).to_string());
        command.stdout(File::create(directory.join("whole")).unwrap());
        command.stderr(File::create(directory.join("errors")).unwrap());
        let process = Process(node.namespace.run(|| Ok(command.spawn()?)).unwrap());
        Self { process, directory: directory.to_owned() }
    }

    /// The file that has its standard output.
    pub fn output(&self) -> PathBuf {
        self.directory.join("whole")
    }

    pub fn errors(&self) -> String {
        text(&std::fs::read(self.directory.join("errors")).unwrap())
    }

    pub fn end(&mut self) -> Option<ExitStatus> {
        self.process.0.try_wait().unwrap()
    }
}
