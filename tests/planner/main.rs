//! `sapor measure` and `sapor plan`, as a user runs them.

mod captures;
mod commands;
mod pcap;
mod targets;
mod traces;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

/// A scratch directory to run commands in.
struct Desk(tempfile::TempDir);

struct Ran {
    code: Option<i32>,
    out: String,
    err: String,
}

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    fn pipe(&self, line: &str, input: &[u8]) -> Ran {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sapor"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran { code: output.status.code(), out, err }
    }

    #[track_caller]
    fn text(&self, line: &str) -> String {
        let ran = self.pipe(line, b"");
        assert_eq!(ran.code, Some(0), "{line}: {}", ran.err);
        ran.out
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    fn refuses(&self, line: &str, words: &str) {
        let ran = self.pipe(line, b"");
        assert!(
            matches!(ran.code, Some(1 | 2)) && ran.err.contains(words),
            "{line}: {:?} {}{}",
            ran.code,
            ran.out,
            ran.err
        );
    }
}

#[track_caller]
fn assert_near(got: &Value, expected: f64, tolerance: f64) {
    assert!(
        got.as_f64().is_some_and(|got| (got - expected).abs() <= tolerance * expected),
        "got {got}, expected {expected}"
    );
}

fn warns(answer: &Value, words: &str) -> bool {
    answer["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .any(|warning| warning.as_str().unwrap().contains(words))
}
