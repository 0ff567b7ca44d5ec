//! What the tests ask of a client that runs as a command.

use std::process::Command;

use lab::Namespace;
use testkit::Daemon;

use crate::object::{Object, PREFIX};

/// Where a client runs, and the forwarder that it connects to.
pub(crate) struct Face {
    pub(crate) host: Namespace,
    pub(crate) uri: String,
}

/// Both commands lack their last argument, the file.
pub(crate) trait Client {
    /// It serves under [`PREFIX`], and prints the name with its version at the end of a line.
    fn producer(&self, face: &Face) -> Command;

    /// It finds the version if `name` has none.
    fn consumer(&self, face: &Face, name: &str) -> Command;

    /// Starts the producer, which may not have registered yet. Gives the versioned name too.
    fn produce(&self, face: &Face, object: &Object) -> (Daemon, String) {
        let producer = Daemon::spawn(self.producer(face).arg(object.path("sent")));
        let line = producer.wait_for_log(&format!("{PREFIX}/v="));
        (producer, line.rsplit(' ').next().unwrap().to_owned())
    }
}
