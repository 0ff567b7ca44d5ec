//! One request and its response over HTTP/1.1. Both go on at once, since a server may answer early.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use cluster_secret::Proof;
use futures_util::future::{LocalBoxFuture, OptionFuture};
use futures_util::stream;
use http::StatusCode;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep};

use super::pool::{Connection, Pool, Reader, Writer};
use super::writing::{Progress, write_request};
use super::{Failure, UpstreamRequest};
use crate::counters::{Counter, Tally};
use crate::http1::framing::{Decoder, Framing, Step};
use crate::http1::head::{self, ResponseHead};
use crate::response::{Response, Tunnel};
use crate::semantics::fields::strip_hop_by_hop;

const MAX_HEAD_BYTES: usize = 128 << 10;
const MAX_INTERIM: usize = 64;
const HEAD_READ_BYTES: usize = 4 << 10;
const BODY_READ_BYTES: usize = 128 << 10;
/// How often a wait for a node checks that the node is still up.
const HEALTH_CHECK: Duration = Duration::from_millis(100);
/// A node that is stopping counts as down, yet finishes its bodies.
const BODY_GRACE: Duration = Duration::from_secs(1);

/// A failure, and its cause for the log.
type Failed = (Failure, String);

#[derive(Clone)]
pub(super) struct Limits {
    /// How long the server may neither take nor send anything.
    pub(super) silence: Duration,
    pub(super) max_fields: usize,
    /// For a node, which is waited for only while it is up.
    pub(super) is_up: Option<Rc<dyn Fn() -> bool>>,
    /// For a node too, which is not read from long after its secret is dropped.
    pub(super) proof: Option<Rc<Proof>>,
    /// For an origin, whose requests and bytes are counted.
    pub(super) origin_tally: Option<Arc<Tally>>,
}

struct Exchange {
    pool: Rc<Pool>,
    address: SocketAddr,
    reader: Reader,
    unread: BytesMut,
    has_read: bool,
    /// It gives the writer back, unless the server has stopped reading.
    sending: Option<LocalBoxFuture<'static, io::Result<Option<Writer>>>>,
    writer: Option<Writer>,
    progress: Rc<Progress>,
    limits: Limits,
}

/// Sends a request whose `head` is written out. If the server has closed an idle connection under
/// it, and it can be repeated, it goes again on a new one.
pub(super) async fn send(
    pool: &Rc<Pool>,
    head: Bytes,
    request: &UpstreamRequest<'_>,
    limits: Limits,
) -> Result<Response, Failed> {
    let unreachable = |error: io::Error| (Failure::Unreachable, error.to_string());
    let count = || {
        (limits.origin_tally.iter()).for_each(|tally| tally.counters.count(Counter::OriginFetches));
    };
    count();
    pool.refresh_addresses().await.map_err(unreachable)?;
    let mut idle = (!request.needs_new_connection)
        .then(|| pool.take(request.can_be_repeated()))
        .flatten();
    loop {
        let is_reused = idle.is_some();
        let connection = match idle.take() {
            Some(connection) => connection,
            None => pool.connect().await.map_err(unreachable)?,
        };
        let mut exchange = Exchange::start(pool, connection, head.clone(), request, limits.clone());
        let failed = match exchange.final_head(request).await {
            Ok(head) => {
                return exchange
                    .into_response(head, request)
                    .inspect_err(|_| request.is_in_doubt.set(true));
            }
            Err(failed) => failed,
        };
        request
            .is_in_doubt
            .update(|known| known || exchange.progress.is_head_sent.get());
        if !is_reused || failed.0 != Failure::Error || exchange.has_read {
            return Err(failed);
        }
        pool.close_all();
        if !request.can_be_repeated() {
            return Err(failed);
        }
        count();
    }
}

impl Exchange {
    fn start(
        pool: &Rc<Pool>,
        connection: Connection,
        head: Bytes,
        request: &UpstreamRequest<'_>,
        limits: Limits,
    ) -> Self {
        let (progress, has) = (Rc::<Progress>::default(), |name| {
            request.headers.contains(name)
        });
        let upload =
            (request.upload.clone()).map(|body| (body, has("transfer-encoding"), has("expect")));
        Self {
            pool: pool.clone(),
            address: connection.address,
            reader: connection.reader,
            unread: BytesMut::new(),
            has_read: false,
            sending: Some(Box::pin(write_request(
                connection.writer,
                head,
                upload,
                progress.clone(),
            ))),
            writer: None,
            progress,
            limits,
        }
    }

    /// Reads up to about `most` more bytes, and gives their number. A node that is down gets `grace`.
    async fn read(&mut self, most: usize, grace: Duration) -> Result<usize, Failed> {
        if self.unread.capacity() - self.unread.len() < most.div_ceil(4) {
            self.unread.reserve(most);
        }
        let (start, silence) = (Instant::now(), self.limits.silence);
        if (self.limits.proof.as_ref()).is_some_and(|proof| proof.has_expired(start.into())) {
            return Err((Failure::TimedOut, "its secret was dropped".to_owned()));
        }
        loop {
            let quiet = (self.progress.written_at.get())
                .map_or(Duration::ZERO, |at| at.max(start).elapsed());
            let is_down = |is_up: &Rc<dyn Fn() -> bool>| quiet >= grace && !is_up();
            if quiet >= silence || self.limits.is_up.as_ref().is_some_and(is_down) {
                return Err((Failure::TimedOut, "it fell silent".to_owned()));
            }
            let pause = if self.limits.is_up.is_some() {
                HEALTH_CHECK
            } else {
                silence.saturating_sub(quiet)
            };
            tokio::select! {
                biased;
                Some(sent) = OptionFuture::from(self.sending.as_mut()) => {
                    self.sending = None;
                    self.writer = sent.map_err(|error| (Failure::BadUpload, error.to_string()))?;
                }
                read = self.reader.read_buf(&mut self.unread) => {
                    self.has_read |= !self.unread.is_empty();
                    return read.map_err(|error| (Failure::Error, error.to_string()));
                }
                () = sleep(pause) => {}
            }
        }
    }

    /// Reads up to the end of the final response's head, and passes interim ones on.
    async fn final_head(&mut self, request: &UpstreamRequest<'_>) -> Result<ResponseHead, Failed> {
        let bad = |cause: &str| (Failure::Error, cause.to_owned());
        let mut interim = 0;
        while interim < MAX_INTERIM && self.unread.len() < 2 * MAX_HEAD_BYTES {
            let bounded = &self.unread[..self.unread.len().min(MAX_HEAD_BYTES)];
            let parsed = (!bounded.is_empty())
                .then(|| head::parse_response(bounded, self.limits.max_fields));
            let parsed = parsed
                .transpose()
                .map_err(|_| bad("its head is malformed, or has too many fields"))?;
            let Some((mut head, len)) = parsed.flatten() else {
                if bounded.len() == MAX_HEAD_BYTES {
                    break;
                } else if self
                    .read(HEAD_READ_BYTES.max(self.unread.len()), HEALTH_CHECK)
                    .await?
                    == 0
                {
                    return Err(bad("it closed the connection"));
                }
                continue;
            };
            self.unread.advance(len);
            match (head.status.as_u16(), &request.interim) {
                (101 | 200.., _) => return Ok(head),
                (100, _) => self.progress.may_continue.notify_one(),
                (_, Some(client)) => {
                    strip_hop_by_hop(&mut head.headers);
                    head.headers.remove("content-length");
                    client.send(head.status, head.headers);
                }
                _ => {}
            }
            // A long job may say 102 for as long as it likes.
            interim += usize::from(head.status != StatusCode::PROCESSING);
        }
        Err(bad("its head is too long"))
    }

    /// The response, made fit to pass on.
    fn into_response(
        self,
        head: ResponseHead,
        request: &UpstreamRequest<'_>,
    ) -> Result<Response, Failed> {
        let ResponseHead {
            status,
            version,
            mut headers,
        } = head;
        let framing = Framing::of_response(request.method, status, &mut headers);
        let framing = framing.map_err(|cause| {
            (
                Failure::Error,
                format!("its body's framing is refused: {cause:?}"),
            )
        })?;
        let keeps_alive = head::keeps_alive(version, &headers);
        let protocol = headers.get("upgrade").map(Bytes::copy_from_slice);
        let note = self
            .limits
            .is_up
            .as_ref()
            .and_then(|_| super::note::of_response(&headers));
        strip_hop_by_hop(&mut headers);
        if !headers.contains("date") {
            headers.set("Date", httpdate::fmt_http_date(SystemTime::now()));
        }
        let mut response = Response::empty(status, headers);
        (response.note, response.is_from_member) = (note, self.limits.is_up.is_some());
        if status == StatusCode::SWITCHING_PROTOCOLS {
            let asked = protocol
                .zip(self.writer)
                .filter(|_| request.headers.contains("upgrade"));
            let (protocol, to_origin) =
                asked.ok_or((Failure::Error, "it switched protocols unasked".to_owned()))?;
            response.headers.set("Connection", "upgrade");
            response.headers.set("Upgrade", protocol);
            let from_origin = Box::new(AsyncReadExt::chain(
                io::Cursor::new(self.unread),
                self.reader,
            ));
            response.tunnel = Some(Tunnel {
                from_origin,
                to_origin,
            });
            return Ok(response);
        }
        let mut body = BodyReader {
            exchange: Some(self),
            decoder: Decoder::new(framing),
            read_bytes: match framing {
                Framing::Length(len) => len.min(BODY_READ_BYTES as u64) as usize,
                _ => BODY_READ_BYTES / 4,
            },
            keeps_alive,
        };
        body.end_if_whole();
        response.body = Box::pin(stream::try_unfold(body, async |mut body| {
            Ok(body.next().await?.map(|piece| (piece, body)))
        }));
        Ok(response)
    }
}

struct BodyReader {
    /// Until the body has ended.
    exchange: Option<Exchange>,
    decoder: Decoder,
    read_bytes: usize,
    keeps_alive: bool,
}

impl BodyReader {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(exchange) = &mut self.exchange {
            let piece = match self.decoder.step(&exchange.unread)? {
                Step::Data(len) => Some(exchange.unread.split_to(len).freeze()),
                Step::Skip(len) => {
                    exchange.unread.advance(len);
                    None
                }
                Step::NeedMore => match exchange.read(self.read_bytes, BODY_GRACE).await {
                    Ok(0) if self.decoder.may_close() => break,
                    Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                    Ok(_) => None,
                    Err((_, cause)) => return Err(io::Error::other(cause)),
                },
                Step::End => None,
            };
            if let Some((tally, piece)) = exchange.limits.origin_tally.as_ref().zip(piece.as_ref())
            {
                tally.counters.add(Counter::OriginBytes, piece.len() as u64);
            }
            self.end_if_whole();
            if piece.is_some() {
                return Ok(piece);
            }
        }
        Ok(None)
    }

    /// Gives the connection back before the last piece goes out, since nobody need ask for more.
    fn end_if_whole(&mut self) {
        if let Some(exchange) = self.exchange.take_if(|_| self.decoder.is_at_end())
            && let Some(writer) = exchange.writer
            && self.keeps_alive
            && exchange.unread.is_empty()
        {
            let (reader, address) = (exchange.reader, exchange.address);
            exchange.pool.put(Connection {
                reader,
                writer,
                address,
            });
        }
    }
}
