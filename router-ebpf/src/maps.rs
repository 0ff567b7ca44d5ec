//! The maps, and one run's view of them.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, HashMap, PerCpuArray, PerCpuHashMap, RingBuf, SockMap, XskMap};
use aya_ebpf::macros::btf_map;
use router_common::hash::mix;
use router_common::ip::Words;
use router_common::maps::{Counters, HotEntry, Sample, Settings, Table, Tables};
use router_common::reason::Reason;
use router_common::table::Line;
use router_common::tunnel::Spilt;

/// More than any NDN packet under our headers.
pub const MAX_DATAGRAM_BYTES: usize = 9216;
const MAPPED: usize = BPF_F_MMAPABLE as usize;

/// The loader fills this in and freezes it, so the verifier cuts out what it turns off.
#[unsafe(no_mangle)]
// SAFETY: the settings are plain numbers.
pub static SETTINGS: Settings = unsafe { core::mem::zeroed() };

/// Reads one setting.
macro_rules! setting {
    ($($field:tt)+) => {{
        let field = &raw const $crate::maps::SETTINGS.$($field)+;
        // SAFETY: the pointer is into a static. Volatile, since the compiler believes it is zero.
        unsafe { field.read_volatile() }
    }};
}
pub(crate) use setting;

#[btf_map]
static TABLES: Array<Tables, 1, MAPPED> = Array::new();
#[btf_map]
static COUNTERS: PerCpuArray<Counters, 1> = PerCpuArray::new();

/// The requests, and the probes, that have been redirected to `XSKS`.
#[btf_map]
pub static REDIRECTED: PerCpuArray<u64, 2> = PerCpuArray::new();
/// The packets before which the driver left too little room. The router's process logs them.
#[btf_map]
pub static NO_HEADROOM: PerCpuArray<u64, 1> = PerCpuArray::new();
/// Holds a payload while it moves.
#[btf_map]
pub static SCRATCH: PerCpuArray<[u8; MAX_DATAGRAM_BYTES], 1> = PerCpuArray::new();

/// The connection that a node's tunnel is delivering to, and its listeners: plain, and for TLS.
#[btf_map]
pub static EXPECTED: PerCpuArray<Expected, 1> = PerCpuArray::new();
#[btf_map]
pub static LISTENERS: SockMap<2> = SockMap::new();

// The loader sizes the rest.
#[btf_map]
pub static PINS: Array<Line, 1, MAPPED> = Array::new();
#[btf_map]
pub static HOT_INDEX: Array<Line, 1, MAPPED> = Array::new();
#[btf_map]
pub static HOT_ENTRIES: Array<HotEntry, 1, MAPPED> = Array::new();
#[btf_map]
pub static RATES: Array<u64, 1> = Array::new();
#[btf_map]
pub static SAMPLES: RingBuf<Sample, 4096> = RingBuf::new();
#[btf_map]
pub static XSKS: XskMap<1> = XskMap::new();
/// TCP segments for the process.
#[btf_map]
pub static SPILT: RingBuf<Spilt, 4096> = RingBuf::new();
/// The members that a node's tunnel hears, each with the segments that its kernel has steered here.
#[btf_map]
pub static ARRIVALS: PerCpuHashMap<Words, u64, 1> = PerCpuHashMap::new();
/// The addresses that those segments may be for.
#[btf_map]
pub static SERVICES: HashMap<Words, u8, 1> = HashMap::new();

/// The connection whose segment this CPU is delivering.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Expected {
    /// The last four bytes of the client's address, and its port, as they are sent.
    pub client: u32,
    pub client_port: u16,
    pub service_port: u16,
    pub listener: u32,
}

/// The live table and this CPU's counters.
pub struct State {
    /// Which of the two tables it is.
    pub half: usize,
    pub table: &'static Table,
    pub counters: &'static mut Counters,
    /// See [`Tables::zero`].
    pub unknown_zero: usize,
}

impl State {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        let tables = TABLES.get(0)?;
        // SAFETY: a reference is valid to read. Volatile, so that a run sees only one table.
        let half = unsafe { (&raw const tables.live).read_volatile() } as usize & 1;
        Some(Self {
            half,
            table: &tables.tables[half],
            // SAFETY: the value is this CPU's own, and a run is not preempted.
            counters: unsafe { &mut *COUNTERS.get_ptr_mut(0)? },
            unknown_zero: tables.zero as usize,
        })
    }

    #[inline(always)]
    pub fn count(&mut self, reason: Reason) {
        self.counters.by_reason[reason as usize] += 1;
    }

    #[inline(always)]
    pub fn random(&mut self) -> u64 {
        self.counters.random += 1;
        mix(self.counters.random)
    }
}
