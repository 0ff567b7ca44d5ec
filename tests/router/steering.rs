//! Requests from real sockets, through XDP and through the slow path.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use cluster::{ReplyMode, XdpMode};
use lab::Family;
use ndn::link::{Headers, PitToken};
use sha2::{Digest, Sha256};
use testkit::{Origin, Peer, Signal, interest, succeeds};

use crate::support::Rig;

#[test]
fn both_reply_modes_work_in_both_families_without_the_routers_process() {
    for (family, reply) in [
        (Family::V4, ReplyMode::Direct),
        (Family::V4, ReplyMode::ViaRouter),
        (Family::V6, ReplyMode::Direct),
        (Family::V6, ReplyMode::ViaRouter),
    ] {
        let Some(mut rig) = Rig::new(family, |config| config.reply = reply) else {
            return;
        };
        rig.hosts.set_mtu(1420).unwrap();
        rig.start_all();
        rig.wait_for_next_hops();
        assert!(rig.is_attached("native"));
        let before = rig.in_kernel("r1", "steered");
        rig.running["r1"].signal(Signal::SIGSTOP);
        for size in [10, 1300, 8000] {
            assert_eq!(rig.fetch_many(&format!("/bytes/{size}"), 10).len(), 10);
            assert_eq!(rig.fetch_many(&format!("/bytes/{size}"), 10).len(), 0);
        }
        rig.running["r1"].signal(Signal::SIGCONT);
        assert_eq!(rig.in_kernel("r1", "steered"), before + 60);
        assert_eq!(
            rig.in_kernel("r1", "replied") >= 60,
            reply == ReplyMode::ViaRouter
        );
    }
}

#[test]
fn a_thousand_names_go_evenly_to_the_nodes_that_which_names_and_to_their_shards() {
    let two_shards = |config: &mut cluster::Config| {
        config
            .nodes
            .iter_mut()
            .for_each(|node| node.threads = Some(2));
    };
    let Some(rig) = Rig::start(Family::V4, two_shards) else {
        return;
    };
    rig.fetch_many("/a/b", 1000);
    let names: Vec<_> = (0..1000).map(|item| format!("/a/b/{item}")).collect();
    let homes = succeeds(rig.command(&["which"]).args(names));
    for (node, steered) in ["n1", "n2", "n3"].into_iter().zip(rig.steered()) {
        let expected = homes.lines().filter(|line| line.ends_with(node)).count() as u64;
        assert_eq!(
            (steered, rig.events(node, "requests")),
            (expected, expected)
        );
        assert!((280..390).contains(&steered));
        for shard in 0..2 {
            let share = rig.metric(
                node,
                &format!("ndn_shard_requests_total{{shard=\"{shard}\"}}"),
            );
            assert!(
                share > steered * 4 / 10,
                "{node} {shard}: {share} of {steered}"
            );
        }
    }
}

#[test]
fn any_state_of_the_checksum_is_served() {
    let Some(rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    rig.wait_for_next_hops();
    let before = rig.in_kernel("r1", "steered");
    for offload in ["on", "off"] {
        rig.client
            .run(&format!("ethtool -K eth0 tx {offload}"))
            .unwrap();
        rig.fetch_many(&format!("/offload/{offload}"), 5);
    }
    let socket = rig.client.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let on = 1_i32;
    // SAFETY: the pointer and length are those of `on`.
    let status = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NO_CHECK,
            (&raw const on).cast(),
            4,
        )
    };
    assert_eq!(status, 0);
    Peer::from(socket).fetch(rig.router, "/no/checksum");
    assert_eq!(rig.in_kernel("r1", "steered"), before + 11);
}

#[test]
fn what_xdp_cannot_take_reaches_the_same_node_by_the_slow_path() {
    let Some(rig) = Rig::start(Family::V4, |_| ()) else {
        return;
    };
    rig.wait_for_next_hops();
    let with_parameters = |prefix: &str, total: usize| {
        let named = |digest: &[u8]| testkit::name(prefix).with(2, digest).to_string();
        let len = total - 6 - interest(&named(&[0; 32])).len();
        let parameters = [&[36, 253][..], &(len as u16).to_be_bytes(), &vec![0; len]].concat();
        let text = named(&Sha256::digest(&parameters));
        let head = [[5, 253], (total as u16 - 4).to_be_bytes()].concat();
        let packet = [&head, &interest(&text)[2..], &parameters].concat();
        (text, vec![packet])
    };
    let (fills, exceeds) = (
        with_parameters("/fills", 1472),
        with_parameters("/exceeds", 4000),
    );
    let token = Headers {
        token: PitToken::new(b"t").unwrap(),
        ..Headers::default()
    };
    let long = format!("/{}", "x".repeat(1100));
    for (text, datagrams, reason) in [
        (&fills.0[..], fills.1, "no_room"),
        (&exceeds.0, exceeds.1, "ip_fragment"),
        (&long, vec![interest(&long)], "over_bound"),
        (
            "/pieces",
            token.fragments(&interest("/pieces"), 100, 5).collect(),
            "link_fragment",
        ),
    ] {
        rig.fetch_eventually("/warm");
        let (home, slow) = (rig.home(text), rig.on_slow_path("r1", "steered"));
        let (before, passed) = (rig.events(&home, "requests"), rig.in_kernel("r1", reason));
        for datagram in &datagrams {
            rig.peer.send(rig.router, datagram);
        }
        let reply = rig.peer.receive();
        assert_eq!(
            (reply.from, reply.frame().payload),
            (rig.router, &Origin::data(text)[..])
        );
        assert_eq!(rig.events(&home, "requests"), before + 1, "{reason}");
        assert_eq!(rig.on_slow_path("r1", "steered"), slow + 1, "{reason}");
        assert!(rig.in_kernel("r1", reason) > passed, "{reason}");
    }
}

#[test]
fn strangers_get_nothing_from_either_path() {
    for xdp in [XdpMode::Auto, XdpMode::Off] {
        let Some(rig) = Rig::start(Family::V4, |config| config.routers[0].xdp = xdp) else {
            return;
        };
        let ip = Family::V4.ip(1);
        let stranger = rig.hosts.get(ip).enter(|| Peer::at((ip, 0).into()));
        let header = router_common::header::Header::new(router_common::header::kind::REPLY, 0);
        stranger.send(rig.router, &interest("/a"));
        stranger.send(
            rig.router,
            &[header.with_client(rig.peer.address()).as_bytes(), b"forged"].concat(),
        );
        let count = |reason| rig.in_kernel("r1", reason) + rig.on_slow_path("r1", reason);
        testkit::wait_until("both to be dropped", || {
            count("not_allowed") + count("not_a_member") == 2
        });
        assert!(stranger.is_silent() && rig.peer.is_silent());
        rig.fetch("/bytes/8000");
    }
}

#[test]
fn without_privileges_everything_takes_the_slow_path_with_one_warning() {
    let Some(mut rig) = Rig::new(Family::V4, |_| ()) else {
        return;
    };
    for member in ["n1", "n2", "n3", "r1"] {
        let privileged = rig.member_command(member);
        let mut command = rig.host(member).command("setpriv");
        command.args(["--bounding-set=-all", "--inh-caps=-all"]);
        command
            .arg(privileged.get_program())
            .args(privileged.get_args());
        command.arg("--config").arg(rig.path("cluster.toml"));
        rig.running
            .insert(member.into(), testkit::Daemon::start(&mut command));
    }
    assert_eq!(rig.fetch_many("/bytes/8000", 20).len(), 20);
    assert_eq!(rig.on_slow_path("r1", "steered"), 20);
    let log = rig.running["r1"].log();
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("WARN")).collect();
    assert!(
        matches!(warnings[..], [one] if one.contains("slow path") && one.contains("CAP_BPF")),
        "{log}"
    );
}
