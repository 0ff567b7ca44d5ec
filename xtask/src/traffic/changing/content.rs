//! The changing objects as their origins serve them. Every line says whose and which version it is.

use super::Ledger;
use super::ledger::Object;

/// Few, so that they stay stored, and the kernel finds the NDN names hot.
pub(super) const OBJECTS: u64 = 8;
/// Of both the NDN names and the HTTP paths.
pub(super) const PREFIX: &str = "/changing";
/// An HTTP body is one line of this length, over and over. Ranges keep to whole lines.
pub(super) const LINE: usize = 32;
pub(super) const PUBLIC: &str = "public";

/// For each reason not to share a reply: a user, the field that names them, and the reply's field.
pub(super) const USERS: [(&str, &str, &str); 4] = [
    ("private", "cookie", "Cache-Control: private, max-age=600"),
    ("no-store", "authorization", "Cache-Control: no-store"),
    ("authorized", "authorization", "Cache-Control: max-age=600"),
    (
        "guessed",
        "cookie",
        "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT",
    ),
];

/// Two are stored in slices.
pub(super) fn lines(number: u64) -> usize {
    if number < 2 { 9000 } else { 20 }
}

fn line(number: u64, version: u64, user: &str) -> String {
    format!("{:1$}\n", format!("{number} {version} {user}"), LINE - 1)
}

/// The version and the user of a line, if it is of this object.
pub(super) fn read_line(bytes: &[u8], number: u64) -> Option<(u64, &str)> {
    let mut words = str::from_utf8(bytes).ok()?.split_whitespace().skip(1);
    let (version, user) = (words.next()?.parse().ok()?, words.next()?);
    (line(number, version, user).as_bytes() == bytes).then_some((version, user))
}

pub(super) fn ndn_name(number: u64) -> String {
    format!("{PREFIX}/seg={number}")
}

/// The Data for an encoded name, if that is of a changing object.
pub(crate) fn ndn_data(ledger: &Ledger, name: &[u8]) -> Option<Vec<u8>> {
    let name = ndn::Name::from_bytes(name).ok()?.to_string();
    let number = name.strip_prefix(PREFIX)?.strip_prefix("/seg=")?;
    let content = line(
        number.parse().ok()?,
        ledger.current(Object::Ndn).version,
        PUBLIC,
    );
    Some(testkit::data(&name, Some(3_600_000), content.as_bytes()))
}

/// The response to a request's head in lower case, if that is for a changing object.
pub(crate) fn http_reply(ledger: &Ledger, head: &str) -> Option<Vec<u8>> {
    let mut words = head.split(' ');
    let (method, path) = (words.next()?, words.next()?);
    let number = path.strip_prefix(PREFIX)?.strip_prefix('/')?.parse().ok()?;
    let reply = |status: &str, fields: &str, body: &str| {
        let len = body.len();
        Some(format!("HTTP/1.1 {status}\r\n{fields}Content-Length: {len}\r\n\r\n{body}").into())
    };
    if method == "put" {
        let version = ledger.revise(Object::Http(number), false);
        return reply("200 OK", "", &version.to_string());
    }
    let field = |name| (head.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let user =
        (USERS.into_iter()).find(|user| field(user.1).is_some_and(|id| id.ends_with(user.0)));
    let (user, _, caching) = user.unwrap_or((PUBLIC, "", "Cache-Control: max-age=600"));
    let revision = ledger.current(Object::Http(number));
    // All users get the same tag, so nothing but the rules keeps their slices apart.
    let tag = format!("\"{}\"", revision.tag);
    let fields = format!("{caching}\r\nETag: {tag}\r\nAccept-Ranges: bytes\r\n");
    if field("if-none-match") == Some(&tag) {
        return Some(format!("HTTP/1.1 304 Not Modified\r\n{fields}\r\n").into());
    }
    let body = line(number, revision.version, user).repeat(lines(number));
    let range = field("range").filter(|_| field("if-range").is_none_or(|given| given == tag));
    let Some((first, last)) = range.and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
    else {
        return reply("200 OK", &fields, &body);
    };
    let (first, len): (usize, _) = (first.parse().ok()?, body.len());
    let last = last.parse().unwrap_or(len).min(len - 1);
    let fields = format!("{fields}Content-Range: bytes {first}-{last}/{len}\r\n");
    reply("206 Partial Content", &fields, body.get(first..=last)?)
}
