//! Which contenders are measured, how often, and on which cores.

use std::path::PathBuf;

pub(crate) struct Plan {
    pub(crate) rounds: usize,
    pub(crate) only: String,
    pub(crate) baseline: Option<PathBuf>,
    pub(crate) load_core: usize,
    pub(crate) measured_core: usize,
}
