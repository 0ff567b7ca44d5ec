//! Reads a plain HTTP/1.1 GET without allocating, for `plain_hit` to answer. Whatever has a body, a
//! condition or anything else to weigh is left to the general path.

use std::cell::RefCell;
use std::io;
use std::mem::MaybeUninit;

use cluster::HttpUrl;
use httparse::{Header, Status};

use super::buffers::Stream;
use super::peer::Peer;
use super::plain_hit::{Buffers, Plain, Turn};
use crate::http1::head::MAX_FIELDS;
use crate::request::has_dot_segment;
use crate::rules;
use crate::upstream::note::Purpose;

#[derive(Default)]
struct Scratch {
    url: HttpUrl,
    /// For the key, if the rules make that another URL.
    key_url: HttpUrl,
    buffers: Buffers,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// What the fields of a request mean for its way.
#[derive(Default)]
struct Survey<'a> {
    host: Option<&'a [u8]>,
    is_special: bool,
}

impl<'a> Survey<'a> {
    #[inline]
    fn of(fields: &[Header<'a>], loop_mark: &str) -> Self {
        let mut survey = Self::default();
        for &Header { name, value } in fields {
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            if is("host") {
                survey.is_special |= survey.host.replace(value).is_some();
            } else if is("connection") {
                survey.is_special |= !value.eq_ignore_ascii_case(b"keep-alive");
            } else if is("cdn-loop") {
                survey.is_special |= String::from_utf8_lossy(value).contains(loop_mark);
            } else {
                let is_condition = name
                    .get(..3)
                    .is_some_and(|start| start.eq_ignore_ascii_case("if-"));
                let has_body = is("content-length") || is("transfer-encoding");
                survey.is_special |= is_condition || has_body || is("range") || is("cache-control");
            }
        }
        survey
    }
}

pub(super) fn take_turn(peer: &Peer, stream: &mut impl Stream, unread: &[u8]) -> io::Result<Turn> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let (max_bytes, _) = peer.head_limits();
    let len = match request
        .parse_with_uninit_headers(&unread[..unread.len().min(max_bytes)], &mut fields)
    {
        Ok(Status::Complete(len)) => len,
        Ok(Status::Partial) if unread.len() < max_bytes => return Ok(Turn::Incomplete),
        _ => return Ok(Turn::Left(None)),
    };
    peer.activity.is_past_head.set(true);
    let survey = Survey::of(request.headers, &peer.worker.shared.loop_mark);
    let target = request.path.unwrap_or_default().as_bytes();
    let is_plain = request.method == Some("GET")
        && request.version == Some(1)
        && target.starts_with(b"/")
        && !survey.is_special;
    let (fields, upstream) = (&*request.headers, peer.worker.upstream());
    let (setup, left) = (&*upstream.setup, || Ok(Turn::Left(None)));
    let sender = is_plain.then(|| peer.sender(setup, fields)).flatten();
    let (Some(host), Some(sender)) = (survey.host, sender) else {
        return left();
    };
    let (Purpose::Get(note), true) = (sender.purpose, peer.allows(setup, sender)) else {
        return left();
    };
    SCRATCH.with_borrow_mut(
        |Scratch {
             url,
             key_url,
             buffers,
         }| {
            let is_odd = |url: &HttpUrl| {
                target != url.target().as_bytes()
                    && (target.contains(&b'#') || has_dot_segment(target))
            };
            if url.set(sender.is_secure, host, target).is_err()
                || is_odd(url)
                || setup.routes.find(url).is_none()
            {
                return left();
            }
            let cookies = rules::cookie_names(fields, sender.client.is_none());
            let rules = upstream.matcher.borrow_mut().settings(url, cookies);
            if rules.bypass {
                return left();
            }
            let key = rules.key(url, key_url);
            let spelling = rules.spelling(target, url, key);
            let request = Plain {
                text: &unread[..len],
                fields,
                sender,
                url,
                rules: &rules,
                key,
                spelling: spelling.as_deref(),
                note,
            };
            buffers.look_up(peer, &upstream, stream, request)
        },
    )
}
