//! The same seeded requests go down every path, and must get the same answers.

use std::io::{self, Write};
use std::net::TcpStream;

use fastrand::Rng;

use crate::support::{
    Cache, Client, FRESH, Http2Client, Message, OLD_DATE, Origin, pattern, reply, send_file_with,
};

const SERIES: usize = 200;
const REQUESTS_IN_SERIES: usize = 4;
const HOME: usize = 1;

const SPELLINGS: &[&[u8]] = &[
    b"",
    b"",
    b"",
    b"?",
    b"?q={\"a\":1}",
    b"?when=<5>",
    b"/a`b|^\\",
    b"/caf\xe9",
    b"/caf\xc3\xa9?\xff",
    b"/\xc4\xbc",
    b"/%7e%2f",
    b"?100%",
    b"/%zz",
    b"//x",
    b"/x/../y",
    b"/x/%2E",
    b"/[1]#part",
];
const KINDS: &[&str] = &[
    "file", "file", "long", "varied", "by-host", "chunked", "closed", "private", "stale", "cookie",
    "204", "301", "404", "500",
];
const FIELDS: &[&str] = &[
    "Accept-Language: de",
    "Accept-Language: fa, DE",
    "Authorization: Bearer a",
    "Cache-Control: no-cache",
    "Cache-Control: no-store",
    "Cache-Control: max-stale",
    "Cache-Control: only-if-cached",
    "Cookie: a=1; b=2",
    "Expect: 100-continue",
    "Hashroute-Errand: http invalidate",
    "If-Match: \"1\"",
    "If-Match: \"2\"",
    "If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT",
    "If-None-Match: W/\"1\"",
    "If-None-Match: \"2\"",
    "If-Range: \"2\"",
    "Pragma: no-cache",
    "Range: bytes=5-9",
    "Range: bytes=-7",
    "Range: bytes=0-1,100-199",
    "Range: bytes=9000000-",
    "Range: lines=1",
    "X_Forwarded_Host: other",
    "X-Forwarded-Proto: https",
    "X-Odd: caf\u{e9}",
];

#[derive(Clone, Copy, Debug)]
enum Way {
    /// On the fast path, where that can answer.
    Plain,
    /// `Connection: close` keeps a request off the fast path.
    General,
    AbsoluteForm,
    Http2,
}

#[derive(Debug)]
struct Request {
    method: &'static str,
    fields: String,
}

impl Request {
    fn draw(rng: &mut Rng) -> Self {
        let method = rng.choice(
            ["HEAD", "POST"]
                .into_iter()
                .chain(["GET"; 10])
                .collect::<Vec<_>>(),
        );
        let mut fields: Vec<_> = (0..rng.choice([0, 0, 1, 1, 2]).unwrap())
            .map(|_| *rng.choice(FIELDS).unwrap())
            .collect();
        fields.dedup_by_key(|field| field.split(':').next());
        fields.extend((method == Some("POST")).then_some("Content-Length: 4"));
        Self {
            method: method.unwrap(),
            fields: fields.join("\n"),
        }
    }

    fn for_whole_body(&self) -> Self {
        let fields = self.fields.lines();
        let fields = fields.filter(|line| {
            !line.starts_with("If-")
                && !line.starts_with("Range")
                && !line.contains("only-if-cached")
        });
        Self {
            fields: fields.collect::<Vec<_>>().join("\n"),
            ..*self
        }
    }

    fn body(&self) -> &[u8] {
        if self.method == "POST" { b"form" } else { b"" }
    }

    fn send(&self, mut client: Client, way: Way, host: &str, target: &[u8]) -> Message {
        let (root, more) = match way {
            Way::General => (String::new(), "Connection: close"),
            Way::AbsoluteForm => (format!("http://{host}"), ""),
            _ => (String::new(), ""),
        };
        let fields: Vec<_> = self
            .fields
            .lines()
            .chain(more.lines())
            .flat_map(|line| [line, "\r\n"])
            .collect();
        let (start, rest) = (
            format!("{} {root}", self.method),
            format!(" HTTP/1.1\r\nHost: {host}\r\n{}\r\n", fields.concat()),
        );
        client.send([start.as_bytes(), target, rest.as_bytes(), self.body()].concat());
        let mut head = client.head();
        while head.status() == 100 {
            head = client.head();
        }
        if self.method == "HEAD" {
            Message {
                is_whole: true,
                ..head
            }
        } else {
            client.finish(head)
        }
    }
}

/// The first part of the path says how it answers. Each response shows what it was asked.
fn answer(request: &Message, out: &mut TcpStream) -> io::Result<()> {
    let kind = request.word(1).split(['/', '?']).nth(1).unwrap();
    let seen = [
        "x-forwarded-proto",
        "x_forwarded_host",
        "hashroute-errand",
        "x-odd",
    ]
    .map(|name| request.field(name));
    let echo = format!("X-Seen: {} {seen:?} {}", request.word(1), request.text());
    let fields = match kind {
        "private" => "Cache-Control: private".to_owned(),
        "stale" => "Cache-Control: max-age=0".to_owned(),
        "varied" => format!(
            "{FRESH}\nVary: Accept-Language\nContent-Language: {}",
            request.field("accept-language")
        ),
        "by-host" => format!("{FRESH}\nVary: X-Forwarded-Host, Cookie"),
        "cookie" => format!("{FRESH}, public\nSet-Cookie: a=1\nSet-Cookie: b=2"),
        _ => FRESH.to_owned(),
    };
    let fields = format!("{fields}\nETag: \"1\"\nLast-Modified: {OLD_DATE}\n{echo}");
    let (lines, body) = (fields.replace('\n', "\r\n"), pattern(0, 0..1000));
    match kind {
        _ if request.word(0) == "HEAD" => reply(out, kind.parse().unwrap_or(200), &fields, ""),
        "204" => reply(out, 204, &fields, ""),
        _ if let Ok(status) = kind.parse() => reply(out, status, &fields, body),
        _ if request.field("if-none-match") == "\"1\"" => reply(out, 304, &fields, ""),
        "chunked" => {
            let head =
                format!("HTTP/1.1 200 OK\r\n{lines}\r\nTransfer-Encoding: chunked\r\n\r\n3e8\r\n");
            out.write_all(&[head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat())
        }
        "closed" => {
            out.write_all(
                &[
                    format!("HTTP/1.0 200 OK\r\n{lines}\r\n\r\n").as_bytes(),
                    &body,
                ]
                .concat(),
            )?;
            Err(io::ErrorKind::ConnectionAborted.into())
        }
        _ if request.field("range").contains(',') => reply(out, 200, &fields, body),
        "long" => send_file_with(request, out, &fields, 0, 400_000),
        _ => send_file_with(request, out, &fields, 0, 1000),
    }
}

/// All of a response but what tells its time and its way.
fn essence(response: &Message) -> (Vec<String>, Vec<u8>) {
    assert!(response.is_whole, "{}", response.head);
    let kind = response.field("content-type");
    let boundary = kind
        .split_once("boundary=")
        .map_or("\0\0\0\0", |parts| parts.1);
    let of_the_way = [
        "age",
        "cache-status",
        "connection",
        "date",
        "transfer-encoding",
        "via",
    ];
    let mut fields: Vec<_> = (response.head.lines().skip(1))
        .filter_map(|line| Some(line.split_once(':')?.0.to_lowercase()))
        .filter(|name| !of_the_way.contains(&&**name))
        .map(|name| format!("{name}: {}", response.field(&name)).replace(boundary, ""))
        .collect();
    fields.sort();
    fields.push(response.word(1).to_owned());
    if kind.contains("boundary=") {
        let body = response.body.escape_ascii().to_string();
        return (fields, body.replace(boundary, "").into());
    }
    (fields, response.body.clone())
}

#[test]
fn every_path_gives_the_same_answers() {
    let origin = Origin::start(answer);
    let cache = Cache::cluster(&origin.url(), "", &["", "weight = 1e6"]);
    let mut over_http2 = [0, HOME].map(|node| Http2Client::new(cache.nodes[node].http));
    let (mut rng, mut hits) = (Rng::with_seed(1), 0);
    for series in 0..SERIES {
        let kind = rng.choice(KINDS).unwrap().as_bytes();
        let target = [b"/", kind, rng.choice(SPELLINGS).unwrap()].concat();
        let requests = [(); REQUESTS_IN_SERIES].map(|()| Request::draw(&mut rng));
        let mut first = None;
        for node in [HOME, 0] {
            for way in [Way::Plain, Way::General, Way::AbsoluteForm, Way::Http2] {
                // A host of its own, so that each path meets the same misses and hits.
                let host = format!("{series}-{node}-{}.test", way as u8);
                let mut send = |request: &Request| match way {
                    Way::Http2 => over_http2[node].ask(
                        request.method,
                        &host,
                        &target,
                        &request.fields,
                        request.body(),
                    ),
                    _ => request.send(cache.client_of(node), way, &host, &target),
                };
                let responses = requests.each_ref().map(|request| {
                    let response = send(request);
                    // Such an answer can overtake a short body on its way into the store.
                    if kind != b"long" && [206, 304, 416].contains(&response.status()) {
                        send(&request.for_whole_body());
                    }
                    response
                });
                hits += responses
                    .iter()
                    .filter(|response| response.is_hit())
                    .count();
                let is_refused = responses[0].status() == 400;
                assert_eq!(is_refused, target.ends_with(b"/%zz"));
                let answers = responses.each_ref().map(essence);
                for (own, first) in answers
                    .iter()
                    .zip(first.get_or_insert_with(|| answers.clone()))
                {
                    let place =
                        format!("{way:?} at n{node}: {} {requests:?}", target.escape_ascii());
                    assert_eq!(own.0, first.0, "{place}");
                    assert!(own.1 == first.1, "the bodies differ: {place}");
                }
            }
        }
    }
    assert!(hits > SERIES * REQUESTS_IN_SERIES, "only {hits} hits");
}
