//! `sapor web` in an empty namespace, beside a forwarder that says what a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use sapor::config::Config;
use sapor_lab::{Namespace, Node};
use sapor_linux::daemon::report::{FlowReport, Status};
use sapor_linux::history::History;
use serde_json::{Value, json};

use crate::common::links_and_route;
use crate::rig::{PATIENCE, Process, SAPOR};

pub const URL: &str = "http://127.0.0.1:9728/";

pub struct Scene {
    pub web: Option<Process>,
    pub node: Node,
    directory: tempfile::TempDir,
}

#[derive(Default)]
pub struct Actor {
    pub status: Status,
    pub flows: Vec<FlowReport>,
    pub asked: Vec<Value>,
}

impl Scene {
    pub fn new() -> Self {
        let node =
            Node::new(Namespace::new().expect("this test needs root: run scripts/test"), false)
                .unwrap();
        let scene = Self { web: None, node, directory: tempfile::tempdir().unwrap() };
        let (control, state) = (scene.path("own/control"), scene.path("own/state"));
        std::fs::create_dir(scene.path("own")).unwrap();
        let paths = format!(
            "[forwarder]\ninterfaces = ['lan0']\ncontrol = {control:?}\nstate = {state:?}\n"
        );
        scene.write("sapor.toml", &(paths + &links_and_route(&["", "", ""])), 0o644);
        scene
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str, mode: u32) {
        std::fs::write(self.path(name), text).unwrap();
        std::fs::set_permissions(self.path(name), PermissionsExt::from_mode(mode)).unwrap();
    }

    pub fn history(&self) -> History {
        History::of(&Config::load(self.path("sapor.toml")).unwrap())
    }

    /// Answers on the control socket from now on.
    pub fn act(&self, status: Status, flows: Vec<FlowReport>) -> Arc<Mutex<Actor>> {
        let actor = Arc::new(Mutex::new(Actor { status, flows, asked: Vec::new() }));
        let (listener, own) =
            (UnixListener::bind(self.path("own/control")).unwrap(), actor.clone());
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let Some(Ok(line)) = BufReader::new(&client).lines().next() else { continue };
                let mut actor = own.lock();
                let request: Value = serde_json::from_str(&line).unwrap();
                let part = |flows: &[FlowReport]| json!({ "Ok": { "matched": 25 * flows.len(), "flows": flows } });
                let answer = match request.as_str() {
                    Some(_) => format!("{}\n", json!({ "Ok": actor.status })),
                    None => format!("{}\n{}\n", part(&actor.flows), part(&[])),
                };
                actor.asked.push(request);
                // The page's process may have been ended.
                let _ = client.write_all(answer.as_bytes());
            }
        });
        actor
    }

    pub fn command(&self, flags: &str) -> Command {
        let mut command = Command::new(SAPOR);
        command
            .args(["web", "sapor.toml"])
            .args(flags.split_whitespace())
            .current_dir(self.path(""));
        command.env_remove("CREDENTIALS_DIRECTORY").stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Gives the first line that it prints, by when it listens.
    pub fn start(&mut self, mut command: Command) -> String {
        let mut child = self.node.namespace.run(|| Ok(command.spawn()?)).unwrap();
        let line = BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
        let Some(line) = line else { panic!("{:?}", child.wait_with_output()) };
        self.web = Some(Process(child));
        line.unwrap()
    }

    pub fn connect(&self) -> TcpStream {
        let client = self.node.namespace.run(|| Ok(TcpStream::connect("127.0.0.1:9728")?)).unwrap();
        client.set_read_timeout(Some(PATIENCE)).map(|()| client).unwrap()
    }

    /// The whole response to a method and a path, with these lines of headers.
    pub fn ask(&self, request: &str, headers: &str) -> String {
        let (mut client, mut response) = (self.connect(), String::new());
        client.write_all(format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
        client.read_to_string(&mut response).unwrap();
        response
    }

    pub fn get(&self, path: &str) -> String {
        self.ask(&format!("GET {path}"), "Host: localhost:9728")
    }
}
