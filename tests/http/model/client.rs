//! The model's requests. Any may fail, since nodes come and go.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::content::{self, LINE, OBJECTS, Stamp, USERS, User};
use super::history::Read;
use super::site;
use crate::support::Message;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub(super) struct Get {
    pub(super) object: usize,
    pub(super) user: Option<&'static User>,
    /// In lines.
    pub(super) range: Option<Range<usize>>,
    pub(super) is_reload: bool,
}

impl Get {
    pub(super) fn plain(object: usize) -> Self {
        Self {
            object,
            ..Self::default()
        }
    }

    pub(super) fn draw(rng: &mut Rng) -> Self {
        let object = rng.usize(..OBJECTS);
        let lines = content::lines(object);
        let first = rng.usize(..lines);
        // Short, so that objects are often stored in part.
        let end = lines.min(first + rng.usize(1..=lines / 3));
        let user = USERS.get(rng.usize(..3 * USERS.len()));
        Self {
            object,
            user,
            range: rng.bool().then_some(first..end),
            // Or users would seldom reach the origin. A public reload would hide an old copy.
            is_reload: user.is_some() && rng.u8(..4) == 0,
        }
    }

    fn fields(&self) -> String {
        let user = (self.user).map(|user| format!("{}: id={}\r\n", user.field, user.name));
        let range = self.range.as_ref().map(|lines| {
            format!(
                "Range: bytes={}-{}\r\n",
                lines.start * LINE,
                lines.end * LINE - 1
            )
        });
        let reload = (self.is_reload).then(|| "Cache-Control: no-cache\r\n".to_owned());
        [user, range, reload].into_iter().flatten().collect()
    }

    /// The lines that a whole response with this status has, if it is a possible one.
    fn lines(&self, status: u16) -> Option<usize> {
        match status {
            200 => Some(content::lines(self.object)),
            206 => self.range.as_ref().map(Range::len),
            404 | 410 => Some(1),
            _ => None,
        }
    }
}

/// A client of one node, which keeps its connection while that works.
pub(super) struct Client {
    node: usize,
    connection: Option<BufReader<TcpStream>>,
}

impl Client {
    pub(super) fn of(node: usize) -> Self {
        Self {
            node,
            connection: None,
        }
    }

    pub(super) fn get(&mut self, get: &Get) -> Option<Read> {
        let began = self.begin(get)?;
        self.finish(get, began)
    }

    /// Sends the request, and gives a time just before that.
    pub(super) fn begin(&mut self, get: &Get) -> Option<Instant> {
        let began = Instant::now();
        self.send("GET", get.object, &get.fields()).map(|()| began)
    }

    /// Gives `None` for a server's error. What came of a broken body counts.
    pub(super) fn finish(&mut self, get: &Get, began: Instant) -> Option<Read> {
        let response = self.receive().filter(|response| response.status() < 500)?;
        let (status, len) = (response.status(), response.body.len());
        let fits = |lines| len == lines * LINE || !response.is_whole;
        Some(Read {
            node: self.node,
            object: get.object,
            user: get.user.map(|user| user.name),
            began,
            stamps: Stamp::all_in(&response.body).filter(|_| get.lines(status).is_some_and(fits)),
            is_hit: response.is_hit(),
            detail: format!(
                "{status}, {len} bytes, for {:?}; {}",
                get.fields(),
                response.field("cache-status")
            ),
        })
    }

    /// Gives the version that the origin made of it.
    pub(super) fn put(&mut self, object: usize) -> Option<u64> {
        self.send("PUT", object, "Content-Length: 0\r\n")?;
        let response = self.receive().filter(|response| response.status() == 200)?;
        response.text().parse().ok()
    }

    fn send(&mut self, method: &str, object: usize, fields: &str) -> Option<()> {
        let mut connection = self.connection.take().or_else(|| {
            let stream = TcpStream::connect_timeout(&site::http(self.node), PATIENCE).ok()?;
            stream.set_read_timeout(Some(PATIENCE)).ok()?;
            Some(BufReader::new(stream))
        })?;
        let path = content::path(object);
        let request = format!("{method} {path} HTTP/1.1\r\nHost: a.test\r\n{fields}\r\n");
        connection.get_mut().write_all(request.as_bytes()).ok()?;
        self.connection = Some(connection);
        Some(())
    }

    fn receive(&mut self) -> Option<Message> {
        let mut connection = self.connection.take()?;
        let mut response = Message::read_head(&mut connection)?;
        response.read_body(&mut connection, true);
        self.connection = response.is_whole.then_some(connection);
        Some(response)
    }
}
