//! The objects that are asked for, each with bytes of its own.

use std::fmt;
use std::sync::LazyLock;

const MAX_LEN: usize = 1 << 20;
/// Objects start this many different places into the noise.
const STARTS: usize = 65_521;
/// Of the requests that are not bare.
pub(crate) const HOST: &str = "www.bench.test";
pub(crate) const COOKIES: &str =
    "_ga=GA1.2.1234567890.1700000000; consent=yes; theme=dark; lang=en";

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; MAX_LEN + STARTS];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Kind {
    /// Asked for in as few bytes as will do.
    #[default]
    Bare,
    /// With a longer path, a query and cookies, for rules to look at.
    Asset,
    /// The same, and its response has tags.
    Tagged,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Object {
    pub(crate) kind: Kind,
    pub(crate) len: usize,
    pub(crate) number: usize,
}

impl Object {
    /// The object that a request's head asks for.
    pub(crate) fn asked_by(head: &[u8]) -> Option<Self> {
        let target = head.split(|&byte| byte == b' ').nth(1)?;
        let target = str::from_utf8(target).ok()?;
        let mut segments = target.split('.').next()?.rsplit('/');
        let (number, len) = (segments.next()?, segments.next()?);
        Some(Self {
            kind: match segments.next()? {
                "img" => Kind::Asset,
                "tagged" => Kind::Tagged,
                _ => Kind::Bare,
            },
            len: len.parse().ok().filter(|&len| len <= MAX_LEN)?,
            number: number.parse().ok()?,
        })
    }

    pub(crate) fn write_request(self, out: &mut Vec<u8>) {
        use std::io::Write;
        out.clear();
        let _ = if self.kind == Kind::Bare {
            write!(
                out,
                "GET {self} HTTP/1.1\r\nHost: bench.test\r\nAccept: */*\r\n\r\n"
            )
        } else {
            write!(
                out,
                "GET {self} HTTP/1.1\r\nHost: {HOST}\r\nAccept: */*\r\nCookie: {COOKIES}\r\n\r\n"
            )
        };
    }

    pub(crate) fn body(self) -> &'static [u8] {
        &NOISE[self.number % STARTS..][..self.len]
    }
}

/// Its path and query.
impl fmt::Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { kind, len, number } = self;
        let folder = match kind {
            Kind::Bare => return write!(out, "/{len}/{number}"),
            Kind::Asset => "img",
            Kind::Tagged => "tagged",
        };
        write!(
            out,
            "/static/shop/{folder}/{len}/{number}.png?v=3&utm_source=news&token=0123456789abcdef"
        )
    }
}
