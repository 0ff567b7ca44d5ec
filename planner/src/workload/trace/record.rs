//! A request as a log gives it, whatever the format.

/// The largest object: 1 TiB.
pub(super) const MAX_SIZE: u64 = 1 << 40;

/// One request of a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a> {
    /// The URL, path or name, as written.
    pub name: &'a str,
    /// Who asked.
    pub client: Option<&'a str>,
    /// Bytes, at least 1. Only in a table of counts may some records have a size and others not.
    pub size: Option<u64>,
    /// Seconds since any fixed moment.
    pub time: Option<f64>,
    /// How many requests it stands for: 1, unless the table has a `count` column.
    pub count: f64,
}

impl Record<'_> {
    /// The object's key in a simulation.
    pub fn key(&self) -> u64 {
        crate::names::hash(self.name)
    }
}
