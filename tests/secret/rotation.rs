//! Changing the secrets of a cluster that is serving.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cluster_secret::{Keyring, Refusal, Service};
use rustls::{ClientConnection, StreamOwned};
use testkit::wait_until;

use crate::rig::{FILE, OTHER, Rig, SECRET};

const ITEMS: u64 = 60;

/// Ends the load even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

type Ask = Box<dyn FnMut(u64) + Send>;

/// NDN and HTTP clients at each member, which send each request once and check its answer.
fn clients(rig: &Rig) -> Vec<Ask> {
    let mut clients = Vec::<Ask>::new();
    for member in rig.members() {
        let (client, address) = (rig.ndn_client(), rig.address(&member));
        clients.push(Box::new(move |item| {
            client.fetch(address, &format!("/load/bytes/{}/{item}", item * 100));
        }));
    }
    for node in &rig.config().nodes {
        let mut client = rig.http_client(&node.name);
        clients.push(Box::new(move |item| {
            let path = format!("/load/{item}");
            assert_eq!(
                client.ask(&format!("GET {path}"), "").response().text(),
                path
            );
        }));
    }
    clients
}

#[test]
fn it_is_turned_on_rotated_and_turned_off_under_load_with_nothing_lost() {
    let Some(mut rig) = Rig::start(2, None, |_| ()) else {
        return;
    };
    let (mut clients, is_stopped) = (clients(&rig), &AtomicBool::new(false));
    for ask in &mut clients {
        (0..ITEMS).for_each(ask);
    }
    let stored = || rig.metric("n1", "store_entries") + rig.metric("n2", "store_entries");
    wait_until("all to be stored", || stored() >= 2 * ITEMS);
    let fetched = rig.http_origin.count();
    rig.ndn_origin.take_asked();
    let counts: Vec<_> = clients.iter().map(|_| AtomicU64::new(0)).collect();
    let wait_for_load = || {
        for count in &counts {
            let wanted = count.load(Relaxed) + 5;
            wait_until("each client to be answered", || {
                count.load(Relaxed) > wanted
            });
        }
    };
    std::thread::scope(|scope| {
        let _stop = Stop(is_stopped);
        for (mut ask, count) in clients.into_iter().zip(&counts) {
            scope.spawn(move || {
                while !is_stopped.load(Relaxed) {
                    ask(count.fetch_add(1, Relaxed) % ITEMS);
                    std::thread::sleep(Duration::from_millis(2));
                }
            });
        }
        rig.edit(|config| config.secret_file = Some(FILE.into()))
            .unwrap();
        for lines in [
            &["plain", SECRET][..],
            &[SECRET, "plain"],
            &[SECRET],
            &[SECRET, OTHER],
            &[OTHER, SECRET],
            &[OTHER],
            &[OTHER, "plain"],
            &["plain", OTHER],
            &["plain"],
        ] {
            for member in rig.members() {
                rig.change_secrets(&member, lines);
                wait_for_load();
            }
        }
    });
    for member in rig.members() {
        let log = rig.running[&member].log();
        assert_eq!(rig.refused(&member, &Refusal::ALL), 0, "{member}");
        for unwanted in ["is down", "up=false", SECRET, OTHER] {
            assert!(!log.contains(unwanted), "{log}");
        }
    }
    // The origin stands in for a failed relay, so the clients would not show one.
    for node in ["n1", "n2"] {
        let events = |event| rig.metric(node, &format!("http_events_total{{event=\"{event}\"}}"));
        assert!(events("member_requests") > 0);
        assert_eq!(events("member_failures"), 0);
    }
    assert_eq!(
        (rig.http_origin.count(), rig.ndn_origin.take_asked().len()),
        (fetched, 0)
    );
    assert_eq!(rig.metric("r1", "xdp_attached{mode=\"native\"}"), 1);
}

#[test]
fn connections_end_with_what_they_were_made_under() {
    // So that only the change can end them in time.
    let patient = |config: &mut cluster::Config| {
        let hour = cluster::TimeSpan(Duration::from_hours(1));
        (config.http.header_timeout, config.http.client_timeout) = (hour, hour);
    };
    let Some(rig) = Rig::start(2, Some(&format!("{SECRET}\n{OTHER}\nplain")), patient) else {
        return;
    };
    let address = rig.address("n1");
    let connect = || {
        rig.host("n2")
            .enter(|| TcpStream::connect(address).unwrap())
    };
    let with_secret = |secret: &str| {
        let config = Keyring::parse(secret.as_bytes())
            .unwrap()
            .tls_client(Service::Node(address));
        let connection = ClientConnection::new(config.unwrap(), address.ip().into()).unwrap();
        let mut stream = StreamOwned::new(connection, connect());
        stream.write_all(b"GET").unwrap();
        stream.sock
    };
    let mut plain = connect();
    plain.write_all(b"GET").unwrap();
    let sockets = [plain, with_secret(OTHER), with_secret(SECRET)];
    let is_open = |socket: &TcpStream| {
        socket.set_nonblocking(true).unwrap();
        (socket.peek(&mut [0])).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    for (lines, open) in [
        (&[SECRET, OTHER][..], [false, true, true]),
        (&[SECRET], [false, false, true]),
    ] {
        rig.change_secrets("n1", lines);
        wait_until("one to be closed", || {
            sockets.each_ref().map(is_open) == open
        });
    }
}
