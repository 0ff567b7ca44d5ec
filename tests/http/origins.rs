//! Origins that hang, refuse, forget their connections, or disagree with their mirrors.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use testkit::{Signal, wait_until};

use crate::support::{
    Cache, FRESH, Gate, Message, OLD_DATE, Origin, pattern, reply, send_file, send_file_with,
};

fn with_stand_in(first: &str, second: &Origin, settings: &str) -> Cache {
    let text = format!("[http]\n{settings}\n[[origin]]\nprefix = '/'\nurl = '{first}'\n");
    Cache::cluster(&second.url(), &text, &[""])
}

/// It fails as the request's path says.
fn failing_origin() -> Origin {
    Origin::start(|request, out| match &request.word(1)[1..] {
        "hang" => out.read_exact(&mut [0]),
        "close" => Err(io::ErrorKind::ConnectionAborted.into()),
        status => reply(out, status.parse().unwrap(), "", ""),
    })
}

#[test]
fn a_request_that_can_be_repeated_goes_to_the_stand_in() {
    let (first, second) = (failing_origin(), Origin::echo());
    let outcome = |start: &str| {
        let cache = with_stand_in(&first.url(), &second, "origin_timeout = '1s'");
        let mut client = cache.client();
        if start.starts_with("GET") {
            client.ask(start, "");
        } else {
            client.ask(start, "Content-Length: 4").send("body");
        }
        client.response().status()
    };
    for start in [
        "GET /hang",
        "GET /close",
        "GET /429",
        "GET /502",
        "GET /503",
        "GET /504",
        "PUT /503",
    ] {
        assert_eq!(outcome(start), 200, "{start}");
    }
    assert_eq!(second.requests().pop().unwrap().text(), "body");
    let kept = [
        "POST /hang",
        "POST /close",
        "POST /503",
        "GET /500",
        "GET /404",
    ];
    assert_eq!(kept.map(outcome), [504, 502, 503, 500, 404]);
}

#[test]
fn an_origin_that_takes_no_connection_is_given_up_after_the_connect_timeout() {
    // With its queue full, a listener leaves every further SYN unanswered.
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    listener.listen(0).unwrap();
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    let _queued = std::net::TcpStream::connect(address).unwrap();
    let second = Origin::echo();
    let settings = "connect_timeout = '200ms'\norigin_timeout = '10m'";
    let cache = with_stand_in(&format!("http://{address}"), &second, settings);
    let response = cache
        .client()
        .ask("POST /a", "Content-Length: 0")
        .response();
    assert_eq!(response.text(), "/a");
}

#[test]
fn a_get_is_repeated_on_a_new_connection_when_the_origin_has_forgotten_all_idle_ones() {
    let (gate, known) = (Gate::default(), Arc::new(Mutex::new(Vec::new())));
    let held = gate.clone();
    let origin = Origin::start(move |request, out| {
        let peer = out.peer_addr()?;
        if request.word(1) == "/after" && known.lock().unwrap().contains(&peer) {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        known.lock().unwrap().push(peer);
        held.wait();
        reply(out, 200, "", "")
    });
    let cache = Cache::cluster(&origin.url(), "", &["threads = 1"]);
    let mut clients = [(); 6].map(|()| cache.client());
    for client in &mut clients {
        client.ask("POST /before", "Content-Length: 0");
    }
    wait_until("a connection for each", || origin.count() == clients.len());
    gate.open();
    for client in &mut clients {
        client.response();
    }
    assert_eq!(cache.get("/after", "").status(), 200);
}

#[test]
fn stale_is_served_at_once_while_the_origin_is_known_to_be_failing() {
    let (gate, answers) = (Gate::default(), AtomicU64::new(0));
    let held = gate.clone();
    let origin = Origin::start(move |_, out| match answers.fetch_add(1, SeqCst) {
        0 => reply(out, 200, "Cache-Control: max-age=1\nAge: 5", "old"),
        1 => reply(out, 429, "", ""),
        _ => {
            held.wait();
            reply(out, 200, FRESH, "new")
        }
    });
    let settings = "[http]\nstale_if_error = '1h'\norigin_timeout = '10m'";
    let cache = Cache::cluster(&origin.url(), settings, &[""]);
    for _ in 0..5 {
        assert_eq!(cache.get("/", "").text(), "old");
    }
    wait_until("a try in the background", || origin.count() == 3);
    gate.open();
    wait_until("the new page", || cache.get("/", "").text() == "new");
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_refusal_that_comes_before_an_upload_has_ended_reaches_the_client() {
    const LEN: usize = 8_000_000;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let cache = Cache::serve(&format!("http://{}", listener.local_addr().unwrap()), &[]);
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut stream = BufReader::new(stream);
            Message::read_head(&mut stream);
            let _ = reply(stream.get_mut(), 413, "Connection: close", "too big");
        }
    });
    for _ in 0..20 {
        let mut client = cache.client();
        client.ask("PUT /up", &format!("Content-Length: {LEN}"));
        let mut upload = client.0.get_ref().try_clone().unwrap();
        thread::spawn(move || upload.write_all(&vec![0; LEN]));
        assert_eq!(client.head().status(), 413);
    }
}

#[test]
fn an_endless_stream_ends_with_its_clients() {
    let streams = Arc::new(());
    let counted = Arc::downgrade(&streams);
    let origin = Origin::start(move |request, out| {
        let _open = counted.upgrade();
        let kind = request.field("kind");
        write!(
            out,
            "HTTP/1.1 200 OK\r\n{kind}\r\nTransfer-Encoding: chunked\r\n\r\n"
        )?;
        for _ in 0..1200 {
            out.write_all(b"1\r\nx\r\n")?;
            thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    });
    let cache = Cache::cluster(
        &origin.url(),
        "[http]\nstale_if_error = '1h'",
        &["", "weight = 1e6"],
    );
    for (number, kind) in [
        "Content-Type: text/event-stream",
        FRESH,
        "Cache-Control: no-store",
    ]
    .iter()
    .enumerate()
    {
        cache
            .client()
            .ask(&format!("GET /{number}"), &format!("Kind: {kind}"))
            .head();
    }
    wait_until("the streams to end", || Arc::strong_count(&streams) == 1);
}

#[test]
fn a_download_goes_on_when_its_home_dies() {
    const LEN: u64 = 48 << 20;
    let with_ranges = Origin::start(|request, out| send_file(request, out, 1, LEN));
    let without = Origin::start(|_, out| reply(out, 200, FRESH, pattern(1, 0..LEN)));
    for origin in [with_ranges, without] {
        let mut cache = Cache::cluster(&origin.url(), "", &["", "pins = ['http://a.test/f']"]);
        let mut client = cache.client();
        let head = client.ask("GET /f", "").head();
        cache.end_node(1, Signal::SIGKILL);
        assert!(client.finish(head).body == pattern(1, 0..LEN));
        assert_eq!(origin.count(), 2);
    }
}

#[test]
fn a_file_that_has_another_tag_at_each_mirror_comes_whole() {
    const LEN: u64 = 3_000_000;
    let choice = Mutex::new(fastrand::Rng::with_seed(2));
    let origin = Origin::start(move |request, out| {
        let mirror = choice.lock().unwrap().u8(..2);
        let fields = format!("{FRESH}\nETag: \"{mirror}\"\nLast-Modified: {OLD_DATE}");
        send_file_with(request, out, &fields, 0, LEN)
    });
    let cache = Cache::before(&origin);
    for path in (0..20).map(|number| format!("/{number}")) {
        for range in ["Range: bytes=0-1", "Range: bytes=1500000-1500001"] {
            assert_eq!(cache.get(&path, range).status(), 206);
        }
        assert!(cache.get(&path, "").body == pattern(0, 0..LEN), "{path}");
    }
}

#[test]
fn ranges_of_a_file_with_a_weak_tag_and_an_old_date_are_stored() {
    let fields = format!("{FRESH}\nETag: W/\"a\"\nLast-Modified: {OLD_DATE}");
    let origin =
        Origin::start(move |request, out| send_file_with(request, out, &fields, 0, 2_000_000));
    let cache = Cache::before(&origin);
    for bytes in [0..2, 1_500_000..2_000_000, 500_000..1_000_000] {
        let range = format!("Range: bytes={}-{}", bytes.start, bytes.end - 1);
        wait_until("a hit", || {
            let response = cache.get("/film", &range);
            assert!(response.body == pattern(0, bytes.clone()));
            response.is_hit()
        });
    }
    assert_eq!(origin.count(), 3);
}

#[test]
fn a_redirect_to_the_origins_own_name_leads_to_the_cache() {
    let origin = Origin::start(|request, out| {
        let place = request.field("to").replace("HOST", &request.field("host"));
        reply(
            out,
            302,
            &format!("Location: {place}\nRefresh: 5; url={place}"),
            "",
        )
    });
    let cache = Cache::serve(
        &format!("http://localhost:{}/base", origin.address.port()),
        &[],
    );
    for (said, meant) in [
        ("http://HOST/base/docs/?a", "http://a.test/docs/?a"),
        ("//HOST/base/", "http://a.test/"),
        ("http://b.test/base/", "http://b.test/base/"),
    ] {
        let response = cache.get("/docs", &format!("To: {said}"));
        assert_eq!(response.field("location"), meant);
        assert_eq!(response.field("refresh"), format!("5; url={meant}"));
    }
}

#[test]
fn an_origin_is_followed_when_its_name_gets_another_address() {
    if !lab::available() {
        return;
    }
    let old = Origin::start(|_, out| reply(out, 200, "", "old"));
    let address = ([127, 0, 0, 2], old.address.port()).into();
    let _new = Origin::start_at(address, |_, out| reply(out, 200, "", "new"));
    let mut cache = Cache::cluster(&format!("http://origin.test:{}", address.port()), "", &[""]);
    cache.end_node(0, Signal::SIGTERM);
    // The node alone sees this file in place of the machine's.
    let hosts = cache.path("hosts");
    std::fs::write(&hosts, "127.0.0.1 origin.test\n").unwrap();
    let (node, mut command) = (
        cache.node_command(0, "cluster.toml"),
        std::process::Command::new("unshare"),
    );
    command.args([
        "--mount",
        "sh",
        "-c",
        r#"mount --bind "$0" /etc/hosts && exec "$@""#,
    ]);
    command
        .arg(&hosts)
        .arg(node.get_program())
        .args(node.get_args());
    cache.nodes[0].daemon = testkit::Daemon::start(&mut command);
    assert_eq!(cache.get("/", "").text(), "old");
    std::fs::write(&hosts, "127.0.0.2 origin.test\n").unwrap();
    wait_until("the new address", || cache.get("/", "").text() == "new");
}
