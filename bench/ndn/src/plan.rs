//! Which contenders are measured, how often, and on which cores.

pub(crate) struct Plan {
    pub(crate) rounds: usize,
    pub(crate) only: String,
    pub(crate) load_core: usize,
    pub(crate) measured_core: usize,
}
