//! The hit path allocates nothing.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cache_ndn::Server;
use cache_node::Node;
use cluster::{Config, OriginUrl, Size};
use cluster_secret::Secrets;
use ndn::link::{Headers, PitToken};
use testkit::{Origin, Peer, WatchedAllocator, free_address, interest};

const NAMES: usize = 50;
const HITS: usize = 5000;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

fn is_shard() -> bool {
    let mut name = [0_u8; 16];
    // SAFETY: the call writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name.starts_with(b"ndn-")
}

#[global_allocator]
static ALLOCATOR: WatchedAllocator =
    WatchedAllocator(|| _ = ALLOCATIONS.fetch_add(is_shard().into(), Relaxed));

#[test]
fn a_hit_allocates_nothing() {
    let (origin, store, listen) = (
        Origin::default(),
        tempfile::tempdir().unwrap(),
        free_address(),
    );
    let mut config = Config::new(vec![listen.ip().into()]);
    config.origins = vec![cluster::Origin::new("/", OriginUrl::Udp(origin.address))];
    config.nodes = vec![cluster::Node::new(
        "n1",
        listen,
        store.path().into(),
        Size(8 << 20),
    )];
    let mut node = Node::open(config.into(), "n1", Secrets::default()).unwrap();
    let _server = Server::start(node.core().clone()).unwrap();
    node.start_monitor().unwrap();
    let (client, headers) = (
        Peer::default(),
        Headers {
            token: PitToken::new(b"token").unwrap(),
            ..Headers::default()
        },
    );
    let ask = |requests: usize| {
        let before = ALLOCATIONS.load(Relaxed);
        for item in 0..requests {
            let name = format!("/bytes/1000/{}", item % NAMES);
            let reply = client.ask(listen, &headers.frame(&interest(&name)));
            assert_eq!(reply.frame().payload, Origin::data(&name));
        }
        ALLOCATIONS.load(Relaxed) - before
    };
    assert!(ask(NAMES) > 0, "misses do allocate, so the count works");
    // Once the store has written them, and every buffer has its size.
    testkit::wait_until("a round with no allocation", || ask(4 * NAMES) == 0);
    assert_eq!(ask(HITS), 0);
    assert_eq!(origin.take_asked().len(), NAMES);
}
