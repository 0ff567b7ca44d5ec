//! Every strategy on live nodes: beside the simulator, over a bad network, and from plan to demand.

mod agreement;
mod cases;
mod faults;
mod loop_closes;
mod replaying;
mod stale;
mod unreliable;

const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
