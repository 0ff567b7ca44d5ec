//! `NDNts` in Node.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::client::{Client, Face};
use crate::cluster::{Cluster, Over};
use crate::node::{self, Node};
use crate::object::PREFIX;
use crate::{BINARY, SCRIPTS};

/// A copy of the scripts beside the packages, since Node looks for those only there.
pub(crate) struct Ndnts(TempDir);

impl Ndnts {
    pub(crate) fn find() -> Option<Self> {
        let marker = testkit::installed(BINARY, "ndnts/installed")?;
        let ndnts = testkit::has("node").then(|| Self(TempDir::new().unwrap()))?;
        let packages = marker.with_file_name("node_modules");
        symlink(packages, ndnts.path("node_modules")).unwrap();
        for script in ["command.mjs", "object.mjs", "page.mjs"] {
            fs::copy(Path::new(SCRIPTS).join(script), ndnts.path(script)).unwrap();
        }
        Some(ndnts)
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    fn command(&self, face: &Face, role: &str, name: &str) -> Command {
        let mut command = face.host.command("node");
        command.arg(self.path("command.mjs"));
        command.args([role, &face.uri, name]);
        command
    }
}

impl Client for Ndnts {
    fn producer(&self, face: &Face) -> Command {
        self.command(face, "produce", PREFIX)
    }

    fn consumer(&self, face: &Face, name: &str) -> Command {
        self.command(face, "consume", name)
    }
}

#[test]
fn it_produces_and_consumes_over_unix() {
    if let Some(ndnts) = Ndnts::find() {
        node::carries(&ndnts, Node::unix);
    }
}

#[test]
fn it_produces_and_consumes_over_tcp() {
    if let Some(ndnts) = Ndnts::find() {
        node::carries(&ndnts, Node::tcp);
    }
}

#[test]
fn it_produces_on_one_node_and_consumes_through_the_router() {
    if let Some(ndnts) = Ndnts::find().filter(|_| lab::available()) {
        Cluster::start(&ndnts, Over::Tcp).serves_twice(&ndnts);
    }
}
