//! Runs the `sapor` binary in a scratch directory.
#![allow(missing_docs, clippy::new_without_default)]

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

/// A scratch directory to run commands in.
pub struct Workdir(pub tempfile::TempDir);

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Workdir {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        std::fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    pub fn pipe(&self, line: &str, input: &[u8]) -> Ran {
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
    pub fn text(&self, line: &str) -> String {
        let ran = self.pipe(line, b"");
        assert_eq!(ran.code, Some(0), "{line}: {}", ran.err);
        ran.out
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, words: &str) {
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
pub fn assert_near(got: &Value, expected: f64, tolerance: f64) {
    assert!(
        got.as_f64().is_some_and(|got| (got - expected).abs() <= tolerance * expected),
        "got {got}, expected {expected}"
    );
}

pub fn warns(answer: &Value, words: &str) -> bool {
    answer["warnings"]
        .as_array()
        .unwrap()
        .iter()
        .any(|warning| warning.as_str().unwrap().contains(words))
}
