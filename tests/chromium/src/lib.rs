//! Headless Chromium, driven through its debugging pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use serde_json::{Value, json};
use testkit::wait_until;

/// A browser with one tab. Dropping it kills it.
pub struct Browser {
    child: Child,
    messages: BufReader<ChildStdout>,
    calls: u64,
    session: Option<String>,
    /// What the browser has complained of, such as a breach of the content policy.
    pub complaints: Vec<String>,
}

impl Browser {
    /// A browser that can resolve no name, so that it talks only to the test's own servers.
    pub fn start(profile: &Path) -> Self {
        let mut child = Command::new("sh")
            .args(["-c", "exec chromium \"$@\" 3<&0 4>&1 >/dev/null 2>&1", "sh"])
            .args([
                "--headless",
                "--disable-gpu",
                "--disable-dev-shm-usage",
                "--remote-debugging-pipe",
            ])
            // Chromium will not start as root with its sandbox on.
            .args(geteuid().is_root().then_some("--no-sandbox"))
            .args([
                "--disable-background-networking",
                "--disable-component-update",
                "--no-proxy-server",
            ])
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg(format!("--user-data-dir={}", profile.display()))
            .env("HOME", profile)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut browser = Self {
            messages: BufReader::new(child.stdout.take().unwrap()),
            child,
            calls: 0,
            session: None,
            complaints: Vec::new(),
        };
        let mut tab = browser.call("Target.createTarget", &json!({ "url": "about:blank" }));
        tab["flatten"] = true.into();
        let session = browser.call("Target.attachToTarget", &tab);
        browser.session = session["sessionId"].as_str().map(str::to_owned);
        browser.call("Log.enable", &json!({}));
        browser
    }

    /// Calls a method of the debugging protocol, and gives its result.
    pub fn call(&mut self, method: &str, parameters: &Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.as_str().into();
        }
        let pipe = self.child.stdin.as_mut().unwrap();
        pipe.write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.messages.read_until(0, &mut bytes).unwrap();
            bytes.pop().expect("the browser is running");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.calls {
                return message["result"].take();
            }
            let complaint = message["params"]["entry"]["text"].as_str();
            self.complaints.extend(complaint.map(str::to_owned));
        }
    }

    /// The value of an expression in the page, or null if it throws.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let request =
            json!({ "expression": expression, "returnByValue": true, "awaitPromise": true });
        self.call("Runtime.evaluate", &request)["result"]["value"].take()
    }

    /// Waits until an expression's text contains `wanted`.
    #[track_caller]
    pub fn wait_for_text(&mut self, expression: &str, wanted: &str) {
        wait_until(&format!("{wanted:?} in {expression}"), || {
            self.evaluate(expression)
                .as_str()
                .is_some_and(|text| text.contains(wanted))
        });
    }

    /// Goes to `url`, and waits until the page has loaded.
    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", &json!({ "url": url }));
        self.wait_for_text(
            "document.readyState + location.href",
            &format!("complete{url}"),
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
