//! Who may register.

use std::fs::{Permissions, set_permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use lab::Namespace;
use nix::unistd::{Uid, geteuid, setfsuid};
use testkit::{Daemon, interest};
use tungstenite::{ClientRequestBuilder, Message};

use crate::application::{Application, Node, command, packet, prefix, status_of};
use crate::support::BINARY;

#[test]
fn a_page_may_register_only_if_it_is_this_machines_own() {
    let node = Node::start(&[]);
    for (field, value, status) in [
        ("User-Agent", "no browser", 200),
        ("Origin", "http://localhost:8080", 200),
        ("Origin", "http://127.0.0.1:8080", 200),
        ("Origin", "https://[::1]", 200),
        ("Origin", "https://a.test", 403),
        ("Origin", "http://localhost.a.test", 403),
        ("Origin", "null", 403),
        ("X-Forwarded-For", "198.18.0.9", 403),
    ] {
        let url = format!("ws://{}/ws/", node.websocket).parse().unwrap();
        let request = ClientRequestBuilder::new(url).with_header(field, value);
        let (mut page, _) = tungstenite::connect(request).unwrap();
        let register = command("/localhop/nfd/rib/register", &prefix("/a"));
        page.send(Message::binary(register)).unwrap();
        let answer = packet(page.read().unwrap().into_data().into());
        assert_eq!(status_of(&answer), status, "{field}: {value}");
    }
}

#[test]
fn a_user_on_loopback_may_register_only_if_the_sockets_permissions_say_so() {
    if !testkit::available("root", geteuid().is_root()) {
        return;
    }
    let node = Node::start(&[]);
    let as_nobody = || {
        // A socket belongs to the file-system user of the thread that makes it.
        let own = setfsuid(Uid::from_raw(65_534));
        let mut application = Application::tcp(node.tcp);
        setfsuid(own);
        application.try_register("/a")
    };
    assert_eq!(Application::tcp(node.tcp).try_register("/a"), 200);
    for (folder, socket, status) in [
        (0o755, 0o660, 403),
        (0o755, 0o666, 200),
        (0o750, 0o666, 403),
    ] {
        set_permissions(node.folder.path(), Permissions::from_mode(folder)).unwrap();
        set_permissions(&node.socket, Permissions::from_mode(socket)).unwrap();
        assert_eq!(as_nobody(), status, "{folder:o} {socket:o}");
    }
}

#[test]
fn another_machine_may_consume_if_it_is_allowed_and_never_register() {
    if !lab::available() {
        return;
    }
    let (host, other) = (Namespace::new().unwrap(), Namespace::new().unwrap());
    host.connect("near", &other, "far").unwrap();
    host.run("ip address add 198.18.0.1/24 dev near").unwrap();
    let (folder, mut serve) = (tempfile::tempdir().unwrap(), host.command(BINARY));
    serve.args([
        "serve",
        "--ndn-tcp=[::]:6363",
        "--allow=198.18.0.2",
        "--capacity=8MiB",
    ]);
    let _node = Daemon::start(serve.arg("--store").arg(folder.path()));
    let address = |ip: [u8; 4]| SocketAddr::from((ip, 6363));
    let from = |last: u8| {
        let script = format!("ip address flush dev far\nip address add 198.18.0.{last}/24 dev far");
        other.run(&script).unwrap();
        other.enter(|| Application::tcp(address([198, 18, 0, 1])))
    };
    assert!(from(3).is_closed());
    let mut producer = host
        .enter(|| Application::tcp(address([127, 0, 0, 1])))
        .serving("/");
    let mut remote = from(2);
    assert_eq!(remote.try_register("/a"), 403);
    remote.send(&[interest("/localhost/a"), interest("/a")].concat());
    producer.produce("/a");
    assert_eq!(remote.receive().wire, testkit::Origin::data("/a"));
    assert!(producer.is_silent());
}
