//! One `hashroute serve` between a client and an origin that the test plays.

use std::net::SocketAddr;
use std::process::Command;

use ndn::link::{Headers, nack};
use tempfile::TempDir;
use testkit::{Admin, Daemon, Packet, Peer, free_address};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_hashroute");
pub(crate) const HOUR_MS: Option<u64> = Some(3_600_000);

pub(crate) fn hashroute(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env_remove("HASHROUTE_CONFIG");
    command
}

/// A TLV element.
pub(crate) fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    let number = |number: u16| match number.to_be_bytes() {
        [0, small @ ..253] => vec![small],
        [high, low] => vec![253, high, low],
    };
    [&number(kind), &number(value.len() as u16), value].concat()
}

/// The Nack that says that there is no route.
pub(crate) fn refusal(interest: &[u8]) -> Vec<u8> {
    let headers = Headers {
        nack: Some(nack::NO_ROUTE),
        ..Headers::default()
    };
    headers.frame(interest)
}

pub(crate) struct Rig {
    pub(crate) daemon: Daemon,
    pub(crate) node: SocketAddr,
    pub(crate) admin: Admin,
    pub(crate) client: Peer,
    pub(crate) origin: Peer,
    pub(crate) command: Command,
    _store: TempDir,
}

impl Rig {
    /// A node of two shards. `edit` can add to its command, or give it another `--ndn-listen`.
    pub(crate) fn new(edit: impl FnOnce(&mut Command, SocketAddr)) -> Self {
        let (store, origin) = (TempDir::new().unwrap(), Peer::default());
        let (node, admin) = (free_address(), Admin(free_address()));
        let mut command = hashroute(&["serve", "--threads=2", "--capacity=32MiB"]);
        command.arg("--store").arg(store.path());
        command.arg(format!("--admin-listen={}", admin.0));
        command.arg(format!("--ndn-origin=udp://{}", origin.address()));
        edit(&mut command, node);
        if !command.get_args().any(|word| word == "--ndn-listen") {
            command.arg(format!("--ndn-listen={node}"));
        }
        Self {
            daemon: Daemon::start(&mut command),
            client: Peer::default(),
            node,
            admin,
            origin,
            command,
            _store: store,
        }
    }

    /// The origin must be asked, and answers with `data`. Gives what the client then gets.
    #[track_caller]
    pub(crate) fn miss(&self, interest: &[u8], data: &[u8]) -> Packet {
        self.client.send(self.node, interest);
        self.origin.send(self.origin.receive().from, data);
        let reply = self.client.receive();
        self.settle();
        reply
    }

    /// The answer must come with no help from the origin.
    #[track_caller]
    pub(crate) fn hit(&self, interest: &[u8]) -> Packet {
        self.client.ask(self.node, interest)
    }

    /// Waits until no Interest is pending.
    #[track_caller]
    pub(crate) fn settle(&self) {
        self.admin.wait_for_metric("ndn_pending", 0);
    }
}

/// Runs a test on `io_uring`, and again on the plain fallback.
pub(crate) fn on_both(test: impl Fn(&mut Rig)) {
    on_both_with(|_, _| (), test);
}

pub(crate) fn on_both_with(edit: impl Fn(&mut Command, SocketAddr), test: impl Fn(&mut Rig)) {
    for io_uring in [true, false] {
        let mut rig = Rig::new(|command, node| {
            edit(command, node);
            if !io_uring {
                command.env("HASHROUTE_NO_IO_URING", "1");
            }
        });
        let has_io_uring = rig.admin.metric("ndn_io_uring") == 1;
        assert!(io_uring || !has_io_uring);
        if !io_uring || testkit::available("io_uring", has_io_uring) {
            test(&mut rig);
            assert!(!rig.daemon.log().contains("panicked"));
        }
    }
}
