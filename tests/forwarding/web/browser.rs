//! Headless Chromium, driven by the DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::scene::Scene;
use crate::programs::CHROMIUM;
use crate::rig::{Process, eventually};

pub struct Browser {
    _process: Process,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    /// What the page has thrown, and what its policy has refused.
    pub complaints: Vec<Value>,
}

impl Browser {
    pub fn start(scene: &Scene) -> Self {
        let line = format!(
            "exec {CHROMIUM} --hide-scrollbars --remote-debugging-pipe 3<&0 4>&1 >/dev/null"
        );
        let mut command = Command::new("unshare");
        command.args([
            "--pid",
            "--mount-proc",
            "--kill-child",
            "timeout",
            "240",
            "bash",
            "-c",
            &line,
        ]);
        command
            .current_dir(scene.path(""))
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", scene.path("")).env("TMPDIR", scene.path(""));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = scene.node.namespace.run(|| Ok(command.spawn()?)).unwrap();
        let (orders, answers) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        let mut browser = Self {
            _process: Process(child),
            orders,
            answers,
            session: None,
            complaints: Vec::new(),
        };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": target["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut order = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            order["sessionId"] = session.clone();
        }
        self.orders.write_all(format!("{order}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium ended");
            let mut answer: Value = serde_json::from_slice(&bytes).unwrap();
            if answer["id"] == 1 {
                assert!(answer["error"].is_null(), "{method}: {answer}");
                return answer["result"].take();
            } else if answer["method"] == "Runtime.exceptionThrown"
                || answer["params"]["entry"]["source"] == "security"
            {
                self.complaints.push(answer);
            }
        }
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.until("document.readyState == 'complete' && !!document.getElementById('past')");
    }

    pub fn value(&mut self, script: &str) -> Value {
        let mut answer =
            self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true }));
        assert!(answer["exceptionDetails"].is_null(), "{script}: {answer}");
        answer["result"]["value"].take()
    }

    pub fn until(&mut self, script: &str) {
        eventually(script, || self.value(script) == true);
    }

    /// What can be seen of an element.
    pub fn text(&mut self, selector: &str) -> String {
        let text = self.value(&format!("document.querySelector({selector:?})?.innerText ?? ''"));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn shows(&mut self, selector: &str, words: &str) {
        eventually(&format!("{selector} shows {words}"), || self.text(selector).contains(words));
    }

    pub fn set_screen(&mut self, width: u32, scheme: &str) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
    }

    /// Checks that the page fits a desktop and phones. If `SAPOR_SCREENSHOTS` names a directory, it gets their pictures.
    pub fn look(&mut self, name: &str) {
        for (width, scheme) in [(1200, "light"), (1200, "dark"), (320, "light"), (390, "dark")] {
            self.set_screen(width, scheme);
            assert_eq!(self.value("document.documentElement.scrollWidth"), width, "{name}");
            if let Ok(directory) = std::env::var("SAPOR_SCREENSHOTS") {
                let height = self.value("document.documentElement.scrollHeight");
                let clip = json!({ "x": 0, "y": 0, "width": width, "height": height, "scale": 1 });
                let picture = self.call(
                    "Page.captureScreenshot",
                    json!({ "captureBeyondViewport": true, "clip": clip }),
                );
                let picture = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
                std::fs::write(format!("{directory}/{name}-{width}-{scheme}.png"), picture)
                    .unwrap();
            }
        }
    }
}
