//! curl as visitors and an editor, and a CMS that states no lifetimes and sets cookies on all.

use std::sync::Mutex;

use crate::origin::{self, Reply, target};
use crate::site::{NOTHING, Names, Site};
use crate::wire::Message;

const NAMES: Names = Names {
    upstream: &[],
    cached: &["www.example.org"],
    direct: &[],
};
const LOGIN: &str = "wordpress_logged_in_0a1b=editor";

fn cms(request: &Message, title: &Mutex<String>) -> Reply {
    let (cookies, mut title) = (request.field("cookie"), title.lock().unwrap());
    let is_editor = cookies.contains(LOGIN);
    let page = |text: &str, tags| {
        let reader = if is_editor { "the editor" } else { "anyone" };
        Reply::new(200, format!("{text}, for {reader}"))
            .with("Surrogate-Key", tags)
            .with("Set-Cookie", "visit=1; Path=/")
    };
    match (request.word(0), target(request).0) {
        ("GET", "/wp-login.php") => {
            Reply::new(200, "a form").with("Set-Cookie", "wordpress_test_cookie=1; Path=/")
        }
        ("POST", "/wp-login.php") if cookies.contains("wordpress_test_cookie") => {
            Reply::new(302, "")
                .with("Location", "/wp-admin/")
                .with("Set-Cookie", &format!("{LOGIN}; Path=/"))
        }
        ("POST", "/wp-admin/post.php") if is_editor => {
            request.text().clone_into(&mut title);
            Reply::new(200, "saved")
        }
        ("GET", "/") => page(&format!("{title} and Other"), "post-1 post-2"),
        ("GET", "/one/") => page(&title, "post-1"),
        ("GET", "/two/") => page("Other", "post-2"),
        ("GET", "/wp-content/themes/a/style.css") => Reply::file(request, "p {}"),
        _ => Reply::new(403, ""),
    }
}

#[test]
fn visitors_share_pages_until_a_tag_is_purged_and_an_editor_gets_her_own() {
    let Some(mut site) = Site::new("A CMS with logins and tag purges", NAMES, &[]) else {
        return;
    };
    let title = Mutex::new("Old".to_owned());
    let origin = site.start(move |request| cms(request, &title));
    let ask = |options: &str, path: &str| {
        site.curl(&format!("{options} 'https://www.example.org{path}'"))
    };
    let visit = |path| ask("--cookie _ga=7", path);
    let edit = |options: &str, path| ask(&format!("-b jar -c jar {options}"), path);
    let fetch = |path| format!("GET http://www.example.org{path} 200");
    let pages = ["/", "/one/", "/two/"];
    let style = "/wp-content/themes/a/style.css";

    for path in pages {
        let page = visit(path);
        assert!(!page.has("set-cookie") && !page.has("surrogate-key"));
    }
    visit(style);
    assert_eq!(origin.take(), ["/", "/one/", "/two/", style].map(fetch));
    assert_eq!(visit("/one/?utm_source=mail").text(), "Old, for anyone");
    assert_eq!(origin.take(), NOTHING);

    edit("", "/wp-login.php");
    assert_eq!(edit("--data log=editor", "/wp-login.php").status(), 302);
    assert_eq!(edit("--data New", "/wp-admin/post.php").text(), "saved");
    origin.take();
    assert_eq!(edit("", "/one/").text(), "New, for the editor");
    assert_eq!(edit("", style).text(), "p {}");
    assert_eq!(visit("/one/").text(), "Old, for anyone");
    assert_eq!(origin.take(), [fetch("/one/")]);

    let purge = site.recipe.block("sh").trim_end();
    let purge_from =
        |options: &str| site.run(&format!("{purge} {options} -o body -w '%{{http_code}}'"));
    assert_eq!(purge_from(""), "403");
    assert_eq!(visit("/one/").text(), "Old, for anyone");
    assert_eq!(
        purge_from(&format!("--interface {}", origin::ADDRESS)),
        "200"
    );

    // The editor comes first, and leaves nothing for the others.
    assert_eq!(edit("", "/one/").text(), "New, for the editor");
    origin.take();
    let texts = ["New and Other", "New", "Other"].map(|text| format!("{text}, for anyone"));
    assert_eq!(pages.map(|path| visit(path).text().to_owned()), texts);
    assert_eq!(origin.take(), ["/", "/one/"].map(fetch));
}
