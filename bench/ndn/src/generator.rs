//! A load made and checked by an XDP program, which turns each answer into the next request.

#[allow(unreachable_pub, reason = "the XDP crate shares this file")]
#[path = "../../../router-ebpf/bench/layout.rs"]
mod layout;

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use aya::maps::Map;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use memmap2::{MmapMut, MmapOptions};

use self::layout::{FRAME_BYTES, Load, SEED_BYTES};
use crate::catalogue::HEADERS_BYTES;
use crate::client::Count;

/// Made by `cargo xtask build-ebpf`.
static OBJECT: &[u8] = aya::include_bytes_aligned!("../load.bpf.o");
/// The requests in flight: a veth's ring holds 256.
const WINDOW: u64 = 192;
/// Requests still unanswered after this are lost.
const PATIENCE: Duration = Duration::from_millis(100);

/// The benchmark's object, with room for this many requests.
pub(crate) fn object(requests: usize) -> Result<Ebpf> {
    Ok(EbpfLoader::new()
        .btf(None)
        .map_max_entries("REQUESTS", requests as u32)
        .load(OBJECT)?)
}

/// One of its programs, loaded.
pub(crate) fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let program = datapath::object::program::<Xdp>(ebpf, name)?;
    if program.fd().is_err() {
        program.load()?;
    }
    Ok(program)
}

fn map(ebpf: &Ebpf, name: &str, len: usize) -> Result<MmapMut> {
    let Some(Map::Array(map)) = ebpf.map(name) else {
        bail!("no array {name}");
    };
    // SAFETY: the map has this length for good, and is read here only between runs.
    Ok(unsafe { MmapOptions::new().len(len).map_mut(&map.fd().as_fd()) }?)
}

/// What a right answer looks like.
#[derive(Clone, Copy)]
pub(crate) struct Answer {
    pub(crate) frame_bytes: usize,
    /// Two places that hold a request's index.
    pub(crate) index_at: [usize; 2],
    /// The bytes that are added to the front of the request's own frame, if it is reused.
    pub(crate) added_bytes: usize,
}

pub(crate) struct Generator {
    _ebpf: Ebpf,
    load: MmapMut,
    /// Sends from the far side, to start the load.
    seeder: UdpSocket,
}

impl Generator {
    /// Sends these frames in turn on an interface of the calling thread's namespace.
    pub(crate) fn new(
        ifindex: u32,
        seeder: UdpSocket,
        frames: &[Vec<u8>],
        answer: Answer,
    ) -> Result<Self> {
        let mut ebpf = object(frames.len())?;
        let mut requests = map(&ebpf, "REQUESTS", frames.len() * FRAME_BYTES)?;
        for (request, frame) in requests.chunks_mut(FRAME_BYTES).zip(frames) {
            request[..frame.len()].copy_from_slice(frame);
        }
        program(&mut ebpf, "generate")?.attach_to_if_index(ifindex, XdpMode::Driver)?;
        let load = map(&ebpf, "LOAD", size_of::<Load>())?;
        let mut generator = Self {
            _ebpf: ebpf,
            load,
            seeder,
        };
        let load = generator.load();
        (load.requests, load.added_bytes) = (frames.len() as u64, answer.added_bytes as u64);
        (load.request_bytes, load.answer_bytes) =
            (frames[0].len() as u64, answer.frame_bytes as u64);
        load.index_at = answer.index_at.map(|at| at as u64);
        Ok(generator)
    }

    fn load(&mut self) -> &mut Load {
        bytemuck::from_bytes_mut(std::hint::black_box(&mut self.load))
    }

    /// Keeps a window of requests in flight for `time`.
    pub(crate) fn run(&mut self, time: Duration) -> Result<Count> {
        let load = self.load();
        // The count goes on from the last run, so that all the frames get their turn.
        let first = load.sent;
        (load.answered, load.is_running) = (first, 1);
        for _ in 0..WINDOW {
            self.seeder
                .send(&[0; SEED_BYTES as usize - HEADERS_BYTES])?;
        }
        sleep(time);
        self.load().is_running = 0;
        let ended = Instant::now();
        while self.load().answered < self.load().sent && ended.elapsed() < PATIENCE {
            sleep(Duration::from_micros(100));
        }
        let load = self.load();
        ensure!(load.wrong == 0, "{} answers were wrong", load.wrong);
        ensure!(load.answered > first, "nothing was answered");
        Ok(Count {
            answered: load.answered - first,
            lost: load.sent.saturating_sub(load.answered),
        })
    }
}
