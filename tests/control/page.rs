//! The status page in a real browser.

use chromium::Browser;
use serde_json::json;
use testkit::{Peer, name};

use crate::{cluster, has};

const HOSTILE: &str = "</iframe>\"'><img src=x onerror=alert(1)><script>alert(2)</script>&amp;";
const FRAME: &str = "frames[0].document.body.innerText";
const ANSWER: &str = "document.querySelector('#answer').innerText";

#[test]
fn the_page_is_live_shows_hostile_names_as_text_and_resists_other_sites() {
    if !has("chromium") {
        return;
    }
    let cluster = cluster(2);
    let text = cluster
        .text(2)
        .replace("[[node]]", &format!("[[node]]\ncluster = {HOSTILE:?}"));
    let text = format!("predicted.hit_ratio = 0.42\n{text}");
    cluster.write(&text);
    let nodes = cluster.start(2);
    let mut browser = Browser::start(&cluster.path("browser"));
    let page = format!("http://{}/", cluster.admin(0).0);
    browser.open(&page);
    for shown in ["2 of 2", "the plan predicts 42.0%", "No requests yet"] {
        browser.wait_for_text(FRAME, shown);
    }

    // The figures change under what is being typed.
    let typed = format!("/{}", HOSTILE.replace('=', "%3D"));
    browser.evaluate("document.querySelector('input').focus()");
    browser.call("Input.insertText", &json!({ "text": typed }));
    let canonical = name(&typed).to_string();
    (0..4).for_each(|_| Peer::default().fetch(cluster.addresses[0], &canonical));
    cluster.write(&format!("{HOSTILE:?} = 1\n{text}"));
    for shown in [&canonical, "75.0%", "<script>alert(2)</script>&amp;"] {
        browser.wait_for_text(FRAME, shown);
    }
    browser.evaluate("document.querySelector('button').click()");
    let hash = name(&typed).steering_hash(0);
    browser.wait_for_text(
        ANSWER,
        &format!("{typed} hashes to {hash:016x}. In {HOSTILE} it lives on n"),
    );
    browser.evaluate(&format!(
        "location = '/?name=' + encodeURIComponent({HOSTILE:?})"
    ));
    browser.wait_for_text(ANSWER, "is neither an NDN name");
    browser.wait_for_text(FRAME, "75.0%");
    let injected = "[document, frames[0].document].some(page => page.querySelector('img, script'))";
    assert_eq!(browser.evaluate(injected), false);
    assert_eq!(browser.complaints, [""; 0]);

    // The other member's port is another origin, and its metrics' own policy is switched off.
    browser.call("Page.setBypassCSP", &json!({ "enabled": true }));
    browser.open(&format!("http://{}/metrics", cluster.admin(1).0));
    let attempt = |site: &str, options: &str| {
        format!(
            "fetch('{site}v1/purge', {{ method: 'POST', body: '{{\"name\": \"/\", \"prefix\": true}}', {options} }})\
             .then(reply => reply.status, () => 0)"
        )
    };
    let as_json = "headers: { 'content-type': 'application/json' }";
    for options in ["mode: 'no-cors'", as_json] {
        assert_eq!(browser.evaluate(&attempt(&page, options)), 0);
    }
    assert_eq!(browser.evaluate(&attempt("/", as_json)), 200);
    assert!(!nodes[0].log().contains("purged"));
}
