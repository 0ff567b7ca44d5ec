//! python-ndn: its own tools, which use `ndn.appv2`, and a script on `ndn.app`.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use testkit::succeeds;

use crate::client::{Client, Face};
use crate::cluster::{Cluster, Over};
use crate::node::{self, Node};
use crate::object::{Object, PREFIX};
use crate::{BINARY, SCRIPTS};

struct Tools {
    programs: PathBuf,
    /// Keeps the user's `client.conf` out.
    home: TempDir,
}

impl Tools {
    fn find() -> Option<Self> {
        let tools = testkit::installed(BINARY, "python-ndn/bin/pyndntools")?;
        Some(Self {
            programs: tools.parent()?.into(),
            home: TempDir::new().unwrap(),
        })
    }

    fn command(&self, face: &Face, program: &str, arguments: &[&str]) -> Command {
        let mut command = face.host.command(self.programs.join(program));
        command
            .args(arguments)
            .env("NDN_CLIENT_TRANSPORT", &face.uri)
            .env("HOME", self.home.path())
            .env("PYTHONUNBUFFERED", "1");
        command
    }
}

impl Client for Tools {
    fn producer(&self, face: &Face) -> Command {
        self.command(face, "pyndntools", &["putchunks", PREFIX])
    }

    fn consumer(&self, face: &Face, name: &str) -> Command {
        self.command(face, "pyndntools", &["catchunks", name, "-o"])
    }
}

/// It signs commands in the older format, where the tools use that of packet format 0.3.
struct FirstApp(Tools);

impl FirstApp {
    fn command(&self, face: &Face, role: &str, name: &str) -> Command {
        let mut command = self.0.command(face, "python", &[]);
        command.arg(Path::new(SCRIPTS).join("first_app.py"));
        command.args([role, name]);
        command
    }
}

impl Client for FirstApp {
    fn producer(&self, face: &Face) -> Command {
        self.command(face, "produce", PREFIX)
    }

    fn consumer(&self, face: &Face, name: &str) -> Command {
        self.command(face, "consume", name)
    }
}

#[test]
fn its_tools_produce_and_consume_over_unix() {
    if let Some(tools) = Tools::find() {
        node::carries(&tools, Node::unix);
    }
}

#[test]
fn its_first_api_produces_and_consumes_over_unix() {
    if let Some(tools) = Tools::find() {
        node::carries(&FirstApp(tools), Node::unix);
    }
}

#[test]
fn pynfdc_shows_the_status_and_a_producers_route_and_face() {
    let Some(tools) = Tools::find() else {
        return;
    };
    let (object, node) = (Object::new(), Node::start());
    let _producer = tools.produce(&node.unix(), &object);
    node.wait_for_prefixes(1);
    let pynfdc = |words: &[&str]| succeeds(&mut tools.command(&node.unix(), "pynfdc", words));

    let status = pynfdc(&["status"]);
    assert!(status.contains("nFibEntries"), "{status}");

    // It is listed in the FIB, and then in the RIB.
    let routes = pynfdc(&["route", PREFIX]);
    let ids = routes.split("FaceID=").skip(1);
    let ids: Vec<_> = ids.filter_map(|rest| rest.split(' ').next()).collect();
    assert!(ids.len() == 2 && ids[0] == ids[1], "{routes}");

    // Its columns run together after a long id.
    let faces = pynfdc(&["face"]);
    let is_producer = |line: &str| line.starts_with(ids[0]) && line.contains(&node.unix().uri);
    assert!(faces.lines().any(is_producer), "{faces}");
}

#[test]
fn it_produces_on_one_node_and_consumes_through_the_router() {
    let Some(tools) = Tools::find().filter(|_| lab::available()) else {
        return;
    };
    let cluster = Cluster::start(&tools, Over::Unix);
    cluster.serves_twice(&tools);
    let router = cluster.lab.address("r1").to_string();
    let get = ["get", PREFIX, "--server", &router, "-o"];
    cluster.object.is_fetched_by(cluster.lab.command(&get));
}
