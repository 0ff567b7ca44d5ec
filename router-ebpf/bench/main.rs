//! The benchmarks' programs: an empty one, and a load generator.
#![no_std]
#![no_main]

mod layout;
#[path = "../src/object.rs"]
mod object;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::{
    bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::macros::{btf_map, xdp};
use aya_ebpf::programs::XdpContext;

use crate::layout::{FRAME_BYTES, Load, SEED_BYTES};

#[btf_map]
static LOAD: Array<Load, 1, { BPF_F_MMAPABLE as usize }> = Array::new();
#[btf_map]
static REQUESTS: Array<[u8; FRAME_BYTES], 1, { BPF_F_MMAPABLE as usize }> = Array::new();

#[xdp]
#[inline(always)]
fn empty(_context: XdpContext) -> u32 {
    XDP_TX
}

/// Checks each answer, and sends its frame back as the next request.
#[xdp]
#[inline(always)]
fn generate(context: XdpContext) -> u32 {
    let Some(load) = LOAD.get_ptr_mut(0) else {
        return XDP_PASS;
    };
    // SAFETY: the pointer is to a live map value, and one thread runs this program.
    let load = unsafe { &mut *load };
    let len = (context.data_end() - context.data()) as u64;
    if len == load.answer_bytes {
        check(&context, load);
    } else if len != SEED_BYTES {
        return XDP_PASS;
    }
    ask_next(&context, load, len).map_or(XDP_DROP, |()| XDP_TX)
}

#[inline(always)]
fn check(context: &XdpContext, load: &mut Load) {
    let word = |at: u64| {
        let mut word = u32::MAX;
        // SAFETY: `word` has four bytes.
        unsafe { bpf_xdp_load_bytes(context.ctx, at as u32, (&raw mut word).cast(), 4) };
        u32::from_be(word)
    };
    let index = word(load.index_at[0]);
    load.wrong += u64::from(u64::from(index) >= load.requests || index != word(load.index_at[1]));
    load.answered += 1;
}

#[inline(always)]
fn ask_next(context: &XdpContext, load: &mut Load, len: u64) -> Option<()> {
    if load.is_running == 0 {
        return None;
    }
    let request = REQUESTS.get_ptr_mut(load.sent.checked_rem(load.requests)? as u32)?;
    load.sent += 1;
    // The verifier wants a length from 1 to the buffer's.
    let request_bytes = (load.request_bytes.wrapping_sub(1) as u32 % FRAME_BYTES as u32) + 1;
    let excess = (len - load.added_bytes) as i32 - request_bytes as i32;
    // SAFETY: the context is valid, and the request has that many bytes.
    unsafe {
        bpf_xdp_adjust_head(context.ctx, load.added_bytes as i32);
        bpf_xdp_adjust_tail(context.ctx, -excess);
        bpf_xdp_store_bytes(context.ctx, 0, request.cast(), request_bytes);
    }
    Some(())
}
