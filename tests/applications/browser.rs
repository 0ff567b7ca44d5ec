//! `NDNts` in headless Chromium.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::thread;

use chromium::Browser;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use testkit::succeeds;

use crate::ndnts::Ndnts;
use crate::node::Node;
use crate::object::{Object, PREFIX};

/// A page with the script, and the object at `/sent`.
struct Site {
    script: String,
    object: Vec<u8>,
}

impl Site {
    /// On loopback, since only such a page may register.
    fn serve(self) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, site) = (listener.local_addr().unwrap(), Arc::new(self));
        thread::spawn(move || {
            // Chromium opens connections that it may never use.
            for stream in listener.incoming().flatten() {
                let site = Arc::clone(&site);
                thread::spawn(move || site.answer(&stream));
            }
        });
        address
    }

    fn answer(&self, mut stream: &TcpStream) -> io::Result<()> {
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let head: String = lines.take_while(|line| !line.is_empty()).collect();
        let (kind, body): (_, &[u8]) = match head.split(' ').nth(1) {
            Some("/page.js") => ("text/javascript", self.script.as_bytes()),
            Some("/sent") => ("application/octet-stream", &self.object),
            _ => ("text/html", b"<script type=module src=/page.js></script>"),
        };
        let head = format!("HTTP/1.0 200 OK\r\nContent-Type: {kind}\r\n\r\n");
        stream.write_all(head.as_bytes())?;
        stream.write_all(body)
    }
}

/// The value of an asynchronous call in the page, or the text of what it throws.
fn call(browser: &mut Browser, call: &str) -> Value {
    browser.evaluate(&format!("(async () => {call})().catch(String)"))
}

#[test]
fn a_page_produces_and_consumes_over_websocket() {
    let Some(ndnts) = Ndnts::find().filter(|_| testkit::has("chromium")) else {
        return;
    };
    let (object, node) = (Object::new(), Node::start());
    let mut bundle = Command::new(ndnts.path("node_modules/.bin/esbuild"));
    bundle.args(["--bundle", "--format=esm"]);
    let site = Site {
        script: succeeds(bundle.arg(ndnts.path("page.mjs"))),
        object: object.bytes.clone(),
    };
    let mut browser = Browser::start(&object.path("browser"));
    browser.open(&format!("http://{}/", site.serve()));
    let arguments = format!("'{}', '{PREFIX}'", node.websocket().uri);

    let name = call(&mut browser, &format!("produce({arguments}, '/sent')"));
    let is_served = name.as_str().is_some_and(|name| name.starts_with(PREFIX));
    assert!(is_served, "{name} {:?}", browser.complaints);
    node.wait_for_prefixes(1);

    let digest = call(&mut browser, &format!("consume({arguments})"));
    let sent = json!(Sha256::digest(&object.bytes)[..]);
    assert_eq!(digest, sent, "{:?}", browser.complaints);
    node.check_and_end(browser);
}
