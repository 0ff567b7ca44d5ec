//! Where a body ends. Whatever two parsers could read differently is refused, and a body is always
//! framed anew before it goes on.

use std::io;

use http::{Method, StatusCode, Version};

use crate::semantics::fields::{list, number};
use crate::semantics::headers::{Fields, Headers};

pub(crate) const LAST_CHUNK: &[u8] = b"0\r\n\r\n";
/// The longest line of a chunk's size and extensions, and the most trailers.
const MAX_FRAMING_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BadFraming {
    Malformed,
    /// A transfer coding that is not undone here.
    Coding,
}

pub(crate) fn has_body(method: &Method, status: StatusCode) -> bool {
    method != Method::HEAD && !matches!(status.as_u16(), ..200 | 204 | 304)
}

pub(crate) fn chunk_head(len: usize) -> String {
    format!("{len:x}\r\n")
}

/// Reads `Content-Length`, and leaves it as one number.
fn length(headers: &mut Headers) -> Result<Option<u64>, BadFraming> {
    let members = headers
        .lines("content-length")
        .flat_map(|line| line.split(|&byte| byte == b','));
    let lens: Vec<_> = members.map(|member| number(member.trim_ascii())).collect();
    match lens[..] {
        [] => Ok(None),
        [Some(len @ ..0x4000_0000_0000_0000), ..]
            if lens.iter().all(|&other| other == Some(len)) =>
        {
            headers.set("Content-Length", len.to_string());
            Ok(Some(len))
        }
        _ => Err(BadFraming::Malformed),
    }
}

fn codings(headers: &Headers) -> Vec<Vec<u8>> {
    (list(headers, "transfer-encoding").map(<[u8]>::to_ascii_lowercase)).collect()
}

impl Framing {
    pub(crate) fn of_request(version: Version, headers: &mut Headers) -> Result<Self, BadFraming> {
        if !headers.contains("transfer-encoding") {
            return Ok(Self::Length(length(headers)?.unwrap_or(0)));
        }
        match &codings(headers)[..] {
            _ if version == Version::HTTP_10 => Err(BadFraming::Malformed),
            [only] if only == b"chunked" => Ok(Self::Chunked),
            [.., last] if last == b"chunked" => Err(BadFraming::Coding),
            _ => Err(BadFraming::Malformed),
        }
    }

    pub(crate) fn of_response(
        method: &Method,
        status: StatusCode,
        headers: &mut Headers,
    ) -> Result<Self, BadFraming> {
        if !has_body(method, status) {
            return Ok(Self::Length(0));
        }
        if !headers.contains("transfer-encoding") {
            return Ok(length(headers)?.map_or(Self::UntilClose, Self::Length));
        }
        let mut codings = codings(headers);
        codings.retain(|coding| coding != b"identity");
        let registered = [
            "br",
            "chunked",
            "compress",
            "deflate",
            "gzip",
            "x-compress",
            "x-gzip",
            "zstd",
        ];
        let is_coding = |word: &[u8]| {
            registered
                .iter()
                .any(|name| word.starts_with(name.as_bytes()))
        };
        match &codings[..] {
            [only] if only == b"chunked" => Ok(Self::Chunked),
            [] => Ok(Self::UntilClose),
            // RFC 9112, 6.3. A lone word that names no coding cannot have changed the bytes.
            [only] if !is_coding(only) => Ok(Self::UntilClose),
            _ => Err(BadFraming::Coding),
        }
    }
}

/// What the unread bytes start with.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// So many of the body.
    Data(usize),
    /// So many of its framing.
    Skip(usize),
    NeedMore,
    End,
}

#[derive(Clone, Copy)]
enum State {
    Length(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    /// With their length so far. They are not passed on.
    Trailers(usize),
}

pub(crate) struct Decoder(State);

impl Decoder {
    pub(crate) fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(len) => State::Length(len),
            Framing::Chunked => State::ChunkSize,
            Framing::UntilClose => State::UntilClose,
        })
    }

    pub(crate) fn is_at_end(&self) -> bool {
        matches!(self.0, State::Length(0))
    }

    /// Whether the body is whole if its connection closes now.
    pub(crate) fn may_close(&self) -> bool {
        matches!(self.0, State::UntilClose)
    }

    /// The caller must take the bytes that the step names off `input`.
    pub(crate) fn step(&mut self, input: &[u8]) -> io::Result<Step> {
        let taken = |left: u64| left.min(input.len() as u64);
        let (state, step) = match self.0 {
            State::Length(0) => return Ok(Step::End),
            _ if input.is_empty() => return Ok(Step::NeedMore),
            State::UntilClose => return Ok(Step::Data(input.len())),
            State::Length(left) => (
                State::Length(left - taken(left)),
                Step::Data(taken(left) as usize),
            ),
            State::Chunk(left @ 1..) => (
                State::Chunk(left - taken(left)),
                Step::Data(taken(left) as usize),
            ),
            state => {
                let Some(line) = first_line(input)? else {
                    return Ok(Step::NeedMore);
                };
                (
                    after_line(state, line).ok_or_else(malformed)?,
                    Step::Skip(line.len()),
                )
            }
        };
        self.0 = state;
        Ok(step)
    }
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a malformed chunk")
}

/// A line with its end, which must be CRLF.
fn first_line(input: &[u8]) -> io::Result<Option<&[u8]>> {
    match input
        .iter()
        .take(MAX_FRAMING_BYTES)
        .position(|&byte| byte == b'\n')
    {
        Some(end) if input[..end].ends_with(b"\r") => Ok(Some(&input[..=end])),
        None if input.len() < MAX_FRAMING_BYTES => Ok(None),
        _ => Err(malformed()),
    }
}

fn after_line(state: State, line: &[u8]) -> Option<State> {
    let is_empty = line == b"\r\n";
    match state {
        State::ChunkSize if line[0].is_ascii_hexdigit() => match httparse::parse_chunk_size(line) {
            Ok(httparse::Status::Complete((_, 0))) => Some(State::Trailers(0)),
            Ok(httparse::Status::Complete((_, len))) => Some(State::Chunk(len)),
            _ => None,
        },
        State::Chunk(_) if is_empty => Some(State::ChunkSize),
        State::Trailers(_) if is_empty => Some(State::Length(0)),
        State::Trailers(len) if len < MAX_FRAMING_BYTES => Some(State::Trailers(len + line.len())),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::{Decoder, Framing, Step};

    /// The body and what follows it, if `wire` arrives in pieces of up to `most` bytes.
    fn decode(wire: &[u8], most: usize, random: &mut fastrand::Rng) -> Option<(Vec<u8>, usize)> {
        let (mut decoder, mut body, mut at, mut read) =
            (Decoder::new(Framing::Chunked), Vec::new(), 0, 0);
        loop {
            match decoder.step(&wire[at..read]).ok()? {
                Step::Data(len) => {
                    body.extend(&wire[at..at + len]);
                    at += len;
                }
                Step::Skip(len) => at += len,
                Step::NeedMore if read == wire.len() => return None,
                Step::NeedMore => read = wire.len().min(read + random.usize(1..=most)),
                Step::End => return Some((body, wire.len() - at)),
            }
        }
    }

    #[test]
    fn chunks_read_the_same_however_they_arrive_and_however_they_are_mangled() {
        let wire = b"3;a=\"b\"\r\nabc\r\n00A\r\n0\r\n\r\n56789\r\n0\r\nT: 1\r\n\r\nNEXT";
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(
            decode(wire, 1, &mut random),
            Some((b"abc0\r\n\r\n56789".to_vec(), 4))
        );
        for _ in 0..20_000 {
            let mut wire = wire.to_vec();
            let (at, byte) = (random.usize(..wire.len()), random.choice(b"\r\n 0f;-+x"));
            wire.splice(
                at..at + random.usize(..2),
                byte.copied().filter(|_| random.bool()),
            );
            assert_eq!(
                decode(&wire, 3, &mut random),
                decode(&wire, 999, &mut random)
            );
        }
        for bad in [
            "\r\n",
            "-1\r\n",
            "0x1\r\n",
            "1\na\r\n",
            "1;\nx\r\na\r\n",
            "1\r\nab\r\n",
            "1\r\na\n",
        ] {
            assert_eq!(
                decode(format!("{bad}0\r\n\r\n").as_bytes(), 9, &mut random),
                None,
                "{bad:?}"
            );
        }
    }
}
