//! A web server that has every path.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::{FRESH_SECONDS, POLL, Shared};
use crate::{MAX_PARALLEL, is_passing};

const MAX_HEAD_BYTES: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 4 * MAX_PARALLEL as usize;

/// `listener` gives up waiting after [`POLL`].
pub(super) fn serve(shared: &Shared, listener: &TcpListener) {
    thread::scope(|scope| {
        let mut open = Vec::<thread::ScopedJoinHandle<'_, _>>::new();
        while !shared.stopped.load(Relaxed) {
            open.retain(|connection| !connection.is_finished());
            if let Ok((stream, from)) = listener.accept()
                && shared.answers(from)
                && open.len() < MAX_CONNECTIONS
            {
                // The node reports a connection that fails.
                let converse = move || converse(shared, &stream).ok();
                open.extend(thread::Builder::new().spawn_scoped(scope, converse));
            }
        }
    });
}

fn converse(shared: &Shared, stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(POLL))?;
    stream.set_write_timeout(Some(200 * POLL))?;
    let (mut reader, mut writer) = (BufReader::new(stream), BufWriter::new(stream));
    while let Some(head) = read_head(shared, &mut reader)? {
        let mut words = head.split(|&byte| byte == b' ');
        let (Some(b"GET"), Some(target)) = (words.next(), words.next()) else {
            break;
        };
        let bytes = shared.size_of(target);
        shared.count(bytes);
        write!(
            writer,
            "HTTP/1.1 200 OK\r\nCache-Control: max-age={FRESH_SECONDS}\r\nContent-Length: {bytes}\r\n\r\n"
        )?;
        io::copy(&mut io::repeat(b'.').take(bytes), &mut writer)?;
        writer.flush()?;
    }
    Ok(())
}

/// `None` once the connection or the replay has ended.
fn read_head(shared: &Shared, reader: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let (mut head, mut reader) = (Vec::new(), reader.take(MAX_HEAD_BYTES));
    while !head.ends_with(b"\r\n\r\n") {
        match reader.read_until(b'\n', &mut head) {
            Ok(0) => return Ok(None),
            Err(error) if !is_passing(error.kind()) => return Err(error),
            _ if shared.stopped.load(Relaxed) => return Ok(None),
            _ => {}
        }
    }
    Ok(Some(head))
}
