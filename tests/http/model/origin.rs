//! The model's origin, which holds the true version of each object.

use std::io::{self, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::content::{self, LINE, OBJECTS, Stamp, USERS};
use crate::support::{Message, reply};

#[derive(Clone, Copy)]
pub(super) enum Edit {
    Replace,
    /// New content under the old `ETag`, which only a purge can make a cache notice.
    Mend,
    /// It answers with this status from now on.
    Delete(u16),
}

#[derive(Clone, Copy, Default)]
struct State {
    version: u64,
    tag: u64,
    gone: Option<u16>,
}

#[derive(Clone, Default)]
pub(super) struct Origin(Arc<Mutex<[State; OBJECTS]>>);

impl Origin {
    /// Listens in the calling thread's namespace until the result is dropped.
    pub(super) fn listen(&self, address: SocketAddr) -> Listening {
        let (listener, origin) = (TcpListener::bind(address).unwrap(), self.clone());
        let listening = Listening(listener.try_clone().unwrap());
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok) {
                let origin = origin.clone();
                thread::spawn(move || origin.serve(stream));
            }
        });
        listening
    }

    /// Gives the new version. Being gone counts as one.
    pub(super) fn edit(&self, object: usize, edit: Edit) -> u64 {
        let state = &mut self.0.lock().unwrap()[object];
        state.version += 1;
        if !matches!(edit, Edit::Mend) || state.gone.is_some() {
            state.tag = state.version;
        }
        state.gone = match edit {
            Edit::Delete(status) => Some(status),
            Edit::Replace | Edit::Mend => None,
        };
        state.version
    }

    pub(super) fn is_gone(&self, object: usize) -> bool {
        self.0.lock().unwrap()[object].gone.is_some()
    }

    fn serve(&self, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        // No close comes from a node whose namespace has gone.
        stream.set_read_timeout(Some(Duration::from_mins(1)))?;
        let mut stream = BufReader::new(stream);
        while let Some(mut request) = Message::read_head(&mut stream) {
            request.read_body(&mut stream, false);
            self.answer(&request, stream.get_mut())?;
        }
        Ok(())
    }

    fn answer(&self, request: &Message, out: &mut TcpStream) -> io::Result<()> {
        let object = (0..OBJECTS).find(|&object| content::path(object) == request.word(1));
        let Some(object) = object else {
            return reply(out, 400, "", "");
        };
        if request.word(0) == "PUT" {
            return reply(out, 200, "", self.edit(object, Edit::Replace).to_string());
        }
        let State { version, tag, gone } = self.0.lock().unwrap()[object];
        // So that old content is often on its way while a change is made.
        thread::sleep(Duration::from_millis(fastrand::u64(..4).pow(2)));
        let user = (USERS.iter()).find(|user| request.field(user.field).ends_with(user.name));
        let stamp = Stamp {
            object,
            version,
            user: user.map(|user| user.name),
        };
        let fields = user.map_or(content::public_fields(object), |user| user.reply_fields);
        match gone {
            // One of the two may be stored, and must then be invalidated in its turn.
            Some(404) => return reply(out, 404, "", stamp.body(1)),
            Some(status) => return reply(out, status, fields, stamp.body(1)),
            None => {}
        }
        // All users get the same tag, so nothing but the rules keeps their slices apart.
        let tag = format!("\"{tag}\"");
        let fields = format!("{fields}\nETag: {tag}\nAccept-Ranges: bytes");
        if request.field("if-none-match") == tag {
            return reply(out, 304, &fields, "");
        }
        let body = stamp.body(content::lines(object));
        let len = content::lines(object) * LINE;
        let is_current = !request.has("if-range") || request.field("if-range") == tag;
        match range(&request.field("range"), len).filter(|_| is_current) {
            Some((first, last)) => {
                let fields = format!("{fields}\nContent-Range: bytes {first}-{last}/{len}");
                reply(out, 206, &fields, &body[first..=last])
            }
            None => reply(out, 200, &fields, body),
        }
    }
}

/// The first and last byte of a single range.
fn range(field: &str, len: usize) -> Option<(usize, usize)> {
    let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
    let (first, last) = (
        first.parse().ok()?,
        last.parse().unwrap_or(len).min(len - 1),
    );
    (first <= last).then_some((first, last))
}

pub(super) struct Listening(TcpListener);

impl Drop for Listening {
    fn drop(&mut self) {
        // This fails the `accept` that would keep the namespace alive.
        let _ = socket2::SockRef::from(&self.0).shutdown(std::net::Shutdown::Both);
    }
}
