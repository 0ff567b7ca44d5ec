//! Finds the packets in a stream, where only their own lengths part them.

use router_common::tlv::kind;

use crate::{MAX_PACKET_BYTES, Malformed};

/// The largest packet, with room for its link headers.
pub const MAX_FRAME_BYTES: usize = MAX_PACKET_BYTES + 128;

/// The packet that starts `bytes`, once all of it has come. After an error the stream is of no
/// more use, since nothing says where the next packet starts.
pub fn first_frame(bytes: &[u8]) -> Result<Option<&[u8]>, Malformed> {
    let is_packet =
        |&first: &u8| matches!(first.into(), kind::INTEREST | kind::DATA | kind::LP_PACKET);
    let len = match *bytes {
        _ if !bytes.first().is_none_or(is_packet) => return Err(Malformed),
        [_, len @ 0..=252, ..] => 2 + usize::from(len),
        [_, 253, high, low, ..] => 4 + usize::from(u16::from_be_bytes([high, low])),
        [_, 254 | 255, ..] => return Err(Malformed),
        _ => return Ok(None),
    };
    if len > MAX_FRAME_BYTES {
        return Err(Malformed);
    }
    Ok(bytes.get(..len))
}
