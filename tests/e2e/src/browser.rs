//! Headless Chromium, driven over WebDriver.

use std::process::Command;

use base64::Engine;
use recant_testkit::{Run, eventually, free_port};
use serde_json::{Value, json};

use crate::{Server, Site};

/// The key under which WebDriver gives an element's ID.
const ELEMENT_ID: &str = "element-6066-11e4-a52e-4f735466cecf";
const PHONE_WIDTH: u64 = 375;
const DESKTOP_WIDTH: u64 = 1280;

/// One browser window, which can reach only 127.0.0.1.
pub struct Browser {
    session: String,
    _driver: Server,
}

/// Sends a WebDriver command, and gives its `value`. That is null if there was no reply.
fn send(method: &str, url: &str, body: &Value) -> Value {
    let mut curl = Command::new("curl");
    curl.args(["-s", "-m", "60", "--noproxy", "*", "-X", method]);
    curl.args(["-H", "Content-Type: application/json", url]);
    if method == "POST" {
        curl.args(["--data-binary", &body.to_string()]);
    }
    serde_json::from_str::<Value>(&curl.run().stdout).unwrap_or_default()["value"].take()
}

impl Browser {
    /// Starts Chromium, with its profile in the site's folder.
    pub fn start(site: &Site) -> Self {
        let port = free_port();
        let driver = site.start(&format!("chromedriver --port={port}"));
        driver.until_logged("started successfully");
        let flags = "--headless --disable-gpu --disable-quic --no-first-run \
            --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server \
                     --disable-dev-shm-usage --hide-scrollbars --window-size=1280,900";
        let mut args: Vec<_> = flags.split(' ').map(str::to_owned).collect();
        args.push(format!(
            "--user-data-dir={}",
            site.path("profile").display()
        ));
        args.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        if rustix::process::geteuid().is_root() {
            args.push("--no-sandbox".into());
        }
        let wanted = json!({
            "goog:chromeOptions": { "args": args },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let url = format!("http://127.0.0.1:{port}/session");
        let opened = send(
            "POST",
            &url,
            &json!({ "capabilities": { "alwaysMatch": wanted } }),
        );
        let id = opened["sessionId"]
            .as_str()
            .unwrap_or_else(|| panic!("Chromium did not start: {opened}"));
        Self {
            session: format!("{url}/{id}"),
            _driver: driver,
        }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let value = send("POST", &format!("{}/{path}", self.session), &body);
        assert!(value.get("error").is_none(), "{path}: {value}");
        value
    }

    /// Goes to `url`.
    pub fn open(&self, url: &str) {
        self.post("url", json!({ "url": url }));
    }

    /// The value of a JavaScript expression.
    pub fn eval(&self, expression: &str) -> Value {
        let script = json!({ "script": format!("return {expression}"), "args": [] });
        send("POST", &format!("{}/execute/sync", self.session), &script)
    }

    #[track_caller]
    fn element(&self, using: &str, value: &str) -> String {
        eventually(&format!("the page has {value}"), || {
            let found = send(
                "POST",
                &format!("{}/element", self.session),
                &json!({ "using": using, "value": value }),
            );
            Some(format!("element/{}", found[ELEMENT_ID].as_str()?))
        })
    }

    /// Types into the field that `selector` finds. A newline is the Enter key.
    #[track_caller]
    pub fn type_in(&self, selector: &str, text: &str) {
        self.post(
            &format!("{}/value", self.element("css selector", selector)),
            json!({ "text": text }),
        );
    }

    /// Activates the link or button with this text, from the keyboard.
    #[track_caller]
    pub fn press(&self, text: &str) {
        let element = self.element("xpath", &format!("(//a|//button)[contains(., '{text}')]"));
        self.post(&format!("{element}/value"), json!({ "text": "\n" }));
    }

    /// Waits for the page to show `text`. Then checks what holds for every page: each field has a
    /// label, there is no script, and nothing breaks the content security policy.
    #[track_caller]
    pub fn sees(&self, text: &str) {
        let shown = "document.readyState == 'complete' && document.body.innerText";
        eventually(&format!("the page shows {text:?}"), || {
            self.eval(shown).as_str()?.contains(text).then_some(())
        });
        let unlabelled =
            "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]
            .filter(field => !field.labels.length && !field.ariaLabel).map(field => field.name)";
        assert_eq!(self.eval(unlabelled), json!([]));
        assert_eq!(self.eval("document.scripts.length"), 0);
        let log = self
            .post("se/log", json!({ "type": "browser" }))
            .to_string();
        assert!(!log.contains("Content Security Policy"), "{log}");
    }

    /// Checks that the page fits a desktop and a phone. If `RECANT_SCREENSHOTS` names a folder, a
    /// picture of each goes there, the phone's in dark mode.
    #[track_caller]
    pub fn fits(&self, name: &str) {
        for (width, scheme) in [(PHONE_WIDTH, "dark"), (DESKTOP_WIDTH, "light")] {
            let devtools = |command: &str, params| {
                self.post(
                    "goog/cdp/execute",
                    json!({ "cmd": command, "params": params }),
                )
            };
            devtools(
                "Emulation.setDeviceMetricsOverride",
                json!({ "width": width, "height": 700, "deviceScaleFactor": 1, "mobile": false }),
            );
            devtools(
                "Emulation.setEmulatedMedia",
                json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
            );
            assert!(
                self.eval("document.documentElement.scrollWidth")
                    .as_u64()
                    .unwrap()
                    <= width,
                "{name} is too wide"
            );
            if let Ok(folder) = std::env::var("RECANT_SCREENSHOTS") {
                let picture = devtools(
                    "Page.captureScreenshot",
                    json!({ "captureBeyondViewport": true }),
                );
                let png = base64::engine::general_purpose::STANDARD
                    .decode(picture["data"].as_str().unwrap())
                    .unwrap();
                std::fs::write(format!("{folder}/{name}-{scheme}.png"), png).unwrap();
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        send("DELETE", &self.session, &Value::Null);
    }
}
