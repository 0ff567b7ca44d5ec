//! apt and pip, each on several machines with nothing cached.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::json;

use crate::origin::{Reply, noise, sha256, target};
use crate::site::{NOTHING, Names, Site, use_python};
use crate::wire::Message;

const HEADING: &str = "A Debian and PyPI mirror";
const NAMES: Names = Names {
    upstream: &[
        "debian.example.org",
        "pypi.example.org",
        "files.example.org",
    ],
    cached: &["files.example.org"],
    direct: &[],
};
const WHEEL: &str = "hello-1.0-py3-none-any.whl";
const WHEEL_URL: &str = "https://files.example.org/packages/ab/cd/hello-1.0-py3-none-any.whl";
const JSON: &str = "application/vnd.pypi.simple.v1+json";

fn deb(version: u64) -> Vec<u8> {
    noise(version, 300_000)
}

/// An archive of one package, which states no lifetimes.
fn archive(request: &Message, version: u64) -> Reply {
    let (deb, file) = (deb(version), format!("pool/hello_{version}+b1_all.deb"));
    let packages = format!(
        "Package: hello\nVersion: {version}\nArchitecture: all\nFilename: {file}\n\
         Size: {}\nSHA256: {}\nDescription: a greeting\n",
        deb.len(),
        sha256(&deb)
    );
    let (hash, len) = (sha256(&packages), packages.len());
    let release = format!(
        "Suite: stable\nDate: Mon, 01 Jan 2024 00:00:0{version} UTC\nAcquire-By-Hash: yes\n\
         Architectures: amd64\nComponents: main\nSHA256:\n {hash} {len} main/binary-amd64/Packages\n"
    );
    let index = format!("dists/stable/main/binary-amd64/by-hash/SHA256/{hash}");
    let path = target(request).0.replace("%2b", "+");
    match path.strip_prefix("/debian/") {
        Some("dists/stable/Release") => Reply::file(request, release),
        Some(path) if path == index => Reply::file(request, packages),
        Some(path) if path == file => Reply::file(request, deb),
        _ => Reply::new(404, ""),
    }
}

/// Updates the lists of a new machine, and gives the package that it downloads.
fn apt(site: &Site, machine: &str) -> Vec<u8> {
    let root = site.path(machine);
    let settings = format!(
        "Dir {root:?}; Dir::State::status \"/dev/null\"; APT::Sandbox::User root;\n\
         APT::Architecture amd64; APT::Architectures {{ amd64; }}; Acquire::Retries 0;\n\
         Acquire::AllowInsecureRepositories true; APT::Get::AllowUnauthenticated true;\n",
        root = root.to_str().unwrap()
    );
    site.write(&format!("{machine}/apt.conf"), settings);
    let sources = site.recipe.block("text");
    site.write(&format!("{machine}/etc/apt/sources.list"), sources);
    site.run(&format!(
        "cd {machine}; export APT_CONFIG=$PWD/apt.conf
         mkdir -p var/lib/apt/lists/partial var/cache/apt/archives/partial
         apt-get update; apt-get download hello; mv hello_*.deb hello.deb"
    ));
    site.read(&format!("{machine}/hello.deb"))
}

#[test]
fn apt_fetches_each_index_and_package_once_and_sees_a_new_release_at_once() {
    let Some(mut site) = Site::new(HEADING, NAMES, &["apt-get"]) else {
        return;
    };
    let state = Arc::new((AtomicU64::new(1), AtomicBool::new(false)));
    let ((version, is_down), shared) = (&*state, state.clone());
    let origin = site.start(move |request| {
        if shared.1.load(SeqCst) {
            return Reply::new(503, "");
        }
        archive(request, shared.0.load(SeqCst))
    });
    // The archive is not signed, so apt looks in vain for the signatures.
    let found = || {
        let mut record = origin.take();
        record.retain(|line| !line.ends_with("InRelease 404") && !line.ends_with(".gpg 404"));
        record
    };
    let release = "GET http://debian.example.org/debian/dists/stable/Release";
    let fetches_all = |machine, version| {
        assert!(apt(&site, machine) == deb(version));
        let record = found();
        assert_eq!(record.len(), 3, "{record:#?}");
        assert_eq!(record[0], format!("{release} 200"));
        assert!(record[1].contains("/by-hash/") && record[2].contains("/pool/"));
    };

    fetches_all("first", 1);
    assert!(apt(&site, "second") == deb(1));
    assert_eq!(found(), [format!("{release} 304")]);

    version.store(2, SeqCst);
    fetches_all("third", 2);

    is_down.store(true, SeqCst);
    let url = "http://cache.example.org/debian/dists/stable/Release";
    let stale = site.curl(&format!("-H 'Cache-Control: max-age=0' {url}"));
    assert!(stale.text().contains("00:00:02 UTC"), "{}", stale.head);
}

fn build_wheel(site: &Site, python: &str) -> Vec<u8> {
    site.write("hello.py", "GREETING = 'hello'\n");
    for (name, text) in [
        (
            "METADATA",
            "Metadata-Version: 2.1\nName: hello\nVersion: 1.0\n",
        ),
        ("WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n"),
        ("RECORD", ""),
    ] {
        site.write(&format!("hello-1.0.dist-info/{name}"), text);
    }
    site.run(&format!(
        "{python}; python -m zipfile -c {WHEEL} hello.py hello-1.0.dist-info"
    ));
    site.read(WHEEL)
}

/// An index in two forms, which links to another host.
fn index(request: &Message, wheel: &[u8]) -> Reply {
    let page = |kind, text: String| {
        Reply::file(request, text)
            .with("Content-Type", kind)
            .with("Vary", "Accept")
            .with("Cache-Control", "max-age=600, public")
    };
    match (request.field("host").as_str(), target(request).0) {
        ("pypi.example.org", "/simple/hello/") if request.field("accept").contains(JSON) => {
            let hashes = json!({ "sha256": sha256(wheel) });
            let files = json!([{ "filename": WHEEL, "url": WHEEL_URL, "hashes": hashes }]);
            let meta = json!({ "api-version": "1.0" });
            let project = json!({ "meta": meta, "name": "hello", "files": files });
            page(JSON, project.to_string())
        }
        ("pypi.example.org", "/simple/hello/") => {
            page("text/html", format!("<a href='{WHEEL_URL}'>{WHEEL}</a>"))
        }
        ("files.example.org", path) if path.ends_with(WHEEL) => Reply::file(request, wheel),
        _ => Reply::new(404, ""),
    }
}

#[test]
fn pip_fetches_the_index_and_the_wheel_once() {
    let (Some(mut site), Some(python)) = (Site::new(HEADING, NAMES, &[]), use_python()) else {
        return;
    };
    let wheel = build_wheel(&site, &python);
    let origin = site.start(move |request| index(request, &wheel));
    let install = |machine: &str| {
        site.run(&format!(
            "{python}; export PIP_TARGET={machine} PIP_CACHE_DIR=$PWD/{machine}.cache
             export PIP_CONFIG_FILE=/dev/null PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_RETRIES=0
             {}",
            site.recipe.block("sh")
        ));
        assert!(site.read(&format!("{machine}/hello.py")) == site.read("hello.py"));
    };
    let page = "GET https://pypi.example.org/simple/hello/ 200";

    install("first");
    assert_eq!(origin.take(), [page, &format!("GET {WHEEL_URL} 200")]);

    let html = site.curl("https://cache.example.org/simple/hello/");
    assert_eq!(html.field("content-type"), "text/html");
    assert_eq!(origin.take(), [page]);

    install("second");
    assert_eq!(origin.take(), NOTHING);
}
