//! Asks the network stack whether a connection is open on this machine.

use aya_ebpf::bindings::{BPF_F_CURRENT_NETNS, BPF_TCP_LISTEN};
use aya_ebpf::helpers::{bpf_sk_release, bpf_skc_lookup_tcp, bpf_tcp_check_syncookie};
use router_common::ip::{self, ip_bytes};
use router_common::tcp::{Segment, TCP_BYTES, flag};

use crate::buffer::Buffer;

/// The kernel's `bpf_sock_tuple` for one version of IP.
#[repr(C)]
struct Tuple<Address> {
    addresses: [Address; 2],
    ports: [u16; 2],
}

#[repr(align(8))]
struct Aligned<T>(T);

/// Whether a socket has the connection, or a listener has answered its SYN with a cookie.
#[inline(always)]
pub fn is_open<const V6: bool>(buffer: &impl Buffer, segment: &Segment, ip_at: usize) -> bool {
    let flow = segment.flow;
    let (ends, ports) = (
        [flow.client, flow.service],
        [flow.client_port, flow.service_port],
    );
    macro_rules! look_up {
        ($addresses:expr) => {{
            let mut tuple = Tuple {
                addresses: $addresses,
                ports,
            };
            let (context, len) = (buffer.context(), size_of_val(&tuple) as u32);
            // SAFETY: the context is valid, and the tuple has that length.
            unsafe {
                bpf_skc_lookup_tcp(
                    context,
                    (&raw mut tuple).cast(),
                    len,
                    BPF_F_CURRENT_NETNS as u64,
                    0,
                )
            }
        }};
    }
    let socket = if V6 {
        look_up!(bytemuck::cast::<_, [[u32; 4]; 2]>(ends))
    } else {
        look_up!([ip::unmapped(ends[0]), ip::unmapped(ends[1])])
    };
    if socket.is_null() {
        return false;
    }
    let has_cookie = || {
        let (mut headers, ip_len) = (Aligned([0; ip_bytes(true) + TCP_BYTES]), ip_bytes(V6));
        buffer.load(ip_at, &mut headers.0, ip_len + TCP_BYTES)?;
        let (ip, tcp) = (headers.0.as_mut_ptr(), headers.0[ip_len..].as_mut_ptr());
        // SAFETY: the socket is held, and both headers have these lengths.
        Some(unsafe {
            bpf_tcp_check_syncookie(
                socket.cast(),
                ip.cast(),
                ip_len as u32,
                tcp.cast(),
                TCP_BYTES as u32,
            )
        })
    };
    // SAFETY: the socket is held until it is released below.
    let is_listener = unsafe { (*socket).state } == BPF_TCP_LISTEN;
    let is_open = !is_listener || (segment.flags & flag::ACK != 0 && has_cookie() == Some(0));
    // SAFETY: it is not used again.
    unsafe { bpf_sk_release(socket.cast()) };
    is_open
}
