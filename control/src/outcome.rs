//! What came of asking every member to do something.

use std::collections::BTreeMap;

use serde::Serialize;

/// How something went at each member.
#[derive(Debug)]
pub struct Outcome<T> {
    /// The members that did it, and their answers.
    pub done: BTreeMap<String, T>,
    /// The members that could not be reached, or that refused.
    pub failed: Vec<Failure>,
    /// With etcd, the members that have never reported there.
    pub unstarted: Vec<String>,
}

/// A member that did not do what was asked.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    /// Its name.
    pub name: String,
    /// Why not.
    pub error: String,
}

impl<T> Default for Outcome<T> {
    fn default() -> Self {
        let (done, failed, unstarted) = Default::default();
        Self {
            done,
            failed,
            unstarted,
        }
    }
}
