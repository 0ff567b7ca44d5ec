//! Carries any request target through the `h2` crate, which refuses some that clients send and
//! that HTTP/1 passes: those with `"`, `<`, `>` or a backtick, and those that are not UTF-8.
//!
//! On its way in, each such byte of `:path` becomes a letter past Latin-1, which the crate takes.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use compcol::hpack::{DEFAULT_TABLE_SIZE, HeaderField, HpackDecoder, HpackEncoder};
use tokio::io::{AsyncRead, ReadBuf};

use super::peer::MAX_HEAD_BYTES;

const PREFACE_LEN: usize = 24;
const FRAME_HEAD_LEN: usize = 9;
const MAX_PAYLOAD_LEN: usize = 16 << 10;
/// Past this, a head ends its connection. Up to it, one that is too long gets a 431.
const MAX_BLOCK_BYTES: usize = 4 * MAX_HEAD_BYTES;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
const PRIORITY: u8 = 0x20;
const PRIORITY_LEN: usize = 5;
/// A head that refers to no field, to which the crate answers as to any broken block.
const UNDECODABLE: [u8; 10] = [0, 0, 1, HEADERS, END_HEADERS, 0, 0, 0, 1, 0x80];
/// Added to a byte, it gives the letter that stands for it.
const FIRST_LETTER: u32 = 0x100;

fn is_refused(byte: u8) -> bool {
    !byte.is_ascii() || b"\"<>`".contains(&byte)
}

fn disguise(target: &[u8]) -> Vec<u8> {
    let letter =
        |&byte: &u8| char::from_u32(u32::from(byte) + FIRST_LETTER * u32::from(is_refused(byte)));
    target.iter().filter_map(letter).collect::<String>().into()
}

/// The target as the client wrote it. It may hold any byte, so it must be checked again.
pub(super) fn restore(target: &str) -> Bytes {
    target
        .chars()
        .map(|letter| (u32::from(letter) % FIRST_LETTER) as u8)
        .collect()
}

/// What a client sends, with its targets disguised.
pub(super) struct TargetFilter<R> {
    reader: R,
    unread: BytesMut,
    /// How many more bytes go on as they are.
    passing: usize,
    /// The frames of a head, on their way out.
    checked: Bytes,
    /// Those of a head that has not ended, and the block of fields that they hold.
    frames: Vec<u8>,
    block: Vec<u8>,
    decoder: HpackDecoder,
    /// Once one head is rewritten, the crate's table of fields is no longer the client's.
    has_rewritten: bool,
}

impl<R> TargetFilter<R> {
    /// For a connection that starts with `unread`.
    pub(super) fn new(unread: &[u8], reader: R) -> Self {
        Self {
            reader,
            unread: unread.into(),
            passing: PREFACE_LEN,
            checked: Bytes::new(),
            frames: Vec::new(),
            block: Vec::new(),
            decoder: HpackDecoder::with_limits(DEFAULT_TABLE_SIZE, MAX_BLOCK_BYTES),
            has_rewritten: false,
        }
    }

    /// Deals with the frame that `unread` starts with. Says whether enough of it was there.
    fn take_frame(&mut self) -> bool {
        let Some(&[high, middle, low, kind, ..]) = self.unread.first_chunk::<FRAME_HEAD_LEN>()
        else {
            return false;
        };
        let len = FRAME_HEAD_LEN + u32::from_be_bytes([0, high, middle, low]) as usize;
        if kind != HEADERS && self.frames.is_empty() {
            self.passing = len;
            return true;
        }
        let fits = self.frames.len() + len <= MAX_BLOCK_BYTES;
        if fits && self.unread.len() < len {
            return false;
        }
        if !fits || self.take_part_of_head(len).is_none() {
            (self.checked, self.passing) = (Bytes::from_static(&UNDECODABLE), usize::MAX);
        }
        true
    }

    /// Gives `None` if the frame breaks the protocol.
    fn take_part_of_head(&mut self, len: usize) -> Option<()> {
        let frame = self.unread.split_to(len);
        let (&[_, _, _, kind, flags, ref stream @ ..], mut payload) =
            frame.split_first_chunk::<FRAME_HEAD_LEN>()?;
        if self.frames.is_empty() {
            if flags & PADDED != 0 {
                let (&padding, rest) = payload.split_first()?;
                payload = &rest[..rest.len().checked_sub(padding.into())?];
            }
            if flags & PRIORITY != 0 {
                payload = payload.get(PRIORITY_LEN..)?;
            }
        } else if kind != CONTINUATION || self.frames[5..FRAME_HEAD_LEN] != *stream {
            return None;
        }
        self.block.extend_from_slice(payload);
        self.frames.extend_from_slice(&frame);
        if flags & END_HEADERS == 0 {
            return Some(());
        }
        let frames = std::mem::take(&mut self.frames);
        let mut fields = self.decoder.decode(&std::mem::take(&mut self.block)).ok()?;
        for field in &mut fields {
            if field.name == b":path" && field.value.iter().copied().any(is_refused) {
                (field.value, self.has_rewritten) = (disguise(&field.value), true);
            }
        }
        self.checked = if self.has_rewritten {
            write_head(fields, frames[4] & END_STREAM, *stream)
        } else {
            frames
        }
        .into();
        Some(())
    }
}

/// The frames of a head that uses no table. The crate ignores priorities, so it has none.
fn write_head(mut fields: Vec<HeaderField>, mut flags: u8, stream: [u8; 4]) -> Vec<u8> {
    for field in &mut fields {
        field.sensitive = true;
    }
    let mut encoder = HpackEncoder::new();
    encoder.set_huffman(false);
    let block = encoder.encode(&fields);
    let (mut rest, mut kind, mut frames) = (&block[..], HEADERS, Vec::new());
    loop {
        let payload;
        (payload, rest) = rest.split_at(rest.len().min(MAX_PAYLOAD_LEN));
        let [_, len @ ..] = (payload.len() as u32).to_be_bytes();
        flags |= if rest.is_empty() { END_HEADERS } else { 0 };
        frames.extend([&len[..], &[kind, flags], &stream, payload].concat());
        if rest.is_empty() {
            return frames;
        }
        (kind, flags) = (CONTINUATION, 0);
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for TargetFilter<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, start) = (self.get_mut(), out.filled().len());
        while out.remaining() > 0 {
            if !this.checked.is_empty() {
                out.put_slice(
                    &this
                        .checked
                        .split_to(this.checked.len().min(out.remaining())),
                );
            } else if this.passing > 0 && !this.unread.is_empty() {
                let len = this.passing.min(this.unread.len()).min(out.remaining());
                out.put_slice(&this.unread[..len]);
                this.unread.advance(len);
                this.passing -= len;
            } else if !this.take_frame() {
                if out.filled().len() > start {
                    break;
                }
                // The caller's buffer is lent for the read, so an idle connection needs none here.
                ready!(Pin::new(&mut this.reader).poll_read(context, out))?;
                if out.filled().len() == start {
                    break;
                }
                this.unread.extend_from_slice(&out.filled()[start..]);
                out.set_filled(start);
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    fn filtered(frames: &[u8], first_read: usize) -> Vec<u8> {
        let (input, mut output) = ([&[0; PREFACE_LEN], frames].concat(), Vec::new());
        let mut filter = TargetFilter::new(&input[..first_read], &input[first_read..]);
        filter
            .read_to_end(&mut output)
            .now_or_never()
            .unwrap()
            .unwrap();
        output.split_off(PREFACE_LEN)
    }

    fn head(target: &[u8]) -> Vec<u8> {
        let fields = vec![
            HeaderField::new(b":path", target),
            HeaderField::new(b"a", &[b'a'; 20_000]),
        ];
        write_head(fields, END_STREAM, [0, 0, 0, 1])
    }

    #[test]
    fn every_byte_is_restored() {
        let target: Vec<_> = (0..=u8::MAX).collect();
        assert_eq!(restore(str::from_utf8(&disguise(&target)).unwrap()), target);
    }

    #[test]
    fn only_targets_change_wherever_a_read_ends() {
        let data = [0, 0, 2, 0, 0, 0, 0, 0, 1, HEADERS, b'<'];
        let frames = |target: &[u8]| [&head(b"/")[..], &data, &head(target), &data].concat();
        for first_read in (0..60).chain([16_420, 20_070]) {
            assert!(filtered(&frames(b"/<\xe9"), first_read) == frames("/ļǩ".as_bytes()));
        }
    }

    #[test]
    fn a_head_without_end_is_refused_and_damaged_frames_do_no_harm() {
        let more = [0, 0, 0, CONTINUATION, 0, 0, 0, 0, 1];
        let endless = [
            &[0, 0, 0, HEADERS, 0, 0, 0, 0, 1][..],
            &more.repeat(MAX_BLOCK_BYTES),
        ]
        .concat();
        assert!(filtered(&endless, 0).starts_with(&UNDECODABLE));
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut frames = write_head(vec![HeaderField::new(b":path", b"/<a>")], 0, [0, 0, 0, 1]);
            let at = rng.usize(2..frames.len());
            frames[at] = rng.u8(..);
            // Each byte that is disguised takes two, and an index may stand for a long name.
            assert!(filtered(&frames, 0).len() < 2 * frames.len() + 40);
        }
    }
}
