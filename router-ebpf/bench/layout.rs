//! What the benchmark's generator and its process share.

/// The longest request.
pub const FRAME_BYTES: usize = 128;
/// A frame of this length joins the load. It is large so that the kernel gives it a whole page,
/// as a NIC's driver would.
pub const SEED_BYTES: u64 = 1514;

/// The load, and what has come of it.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Load {
    /// While this is 0, answers lead to no new requests.
    pub is_running: u64,
    pub requests: u64,
    pub request_bytes: u64,
    /// A frame of this length is an answer. It must hold one request's index at both offsets.
    pub answer_bytes: u64,
    pub index_at: [u64; 2],
    /// The bytes that the far side adds to the front of a frame.
    pub added_bytes: u64,
    pub sent: u64,
    pub answered: u64,
    pub wrong: u64,
}
