//! Data goes stale in live nodes, as it never does in the simulator.

use testkit::{Peer, data, interest, interest_with};

use crate::cases::Case;
use crate::unreliable::Cluster;

#[test]
fn a_stale_copy_is_replaced_where_it_is() {
    for name in ["lcd", "big, dCLIMB"] {
        let cluster = Cluster::of(Case::named(name));
        let (origin, client) = (Peer::at(cluster.origin), Peer::default());
        let edge = cluster.config.nodes[6].listen;
        let fetch = |interest: &[u8], data: &[u8]| {
            client.send(edge, interest);
            origin.send(origin.receive().from, data);
            assert_eq!(client.receive().wire, data);
        };
        let old = data("/news", None, &[0; 7000]);
        fetch(&interest("/news"), &old);
        for _ in 0..2 {
            assert_eq!(client.ask(edge, &interest("/news")).wire, old);
        }
        // The edge is left with no room for a second copy.
        for other in (0..100).map(|number| format!("/other/{number}")) {
            fetch(&interest(&other), &data(&other, None, &[0; 7000]));
        }
        let new = data("/news", Some(3_600_000), &[1; 7000]);
        fetch(
            &interest_with("/news", |ask| ask.must_be_fresh = true),
            &new,
        );
        assert!(client.ask(edge, &interest("/news")).wire == new, "{name}");
    }
}
