use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ndn::link::{Headers, PitToken};
use ndn::{InterestBuilder, Name};
use router_common::header::kind;
use router_common::maps::MAX_HOT_NAME_BYTES;

use super::{CLIENT_MAC, ROUTER_MAC, Rig, frame, interest, random_name};
use crate::kernel::HotMaps;

fn each(test: impl Fn(&mut Rig)) {
    Rig::each(|config, _| config.routers[0].hot_entries = Some(4), test);
}

impl Rig {
    fn maps(&mut self) -> &mut HotMaps {
        self.program.hot.as_mut().unwrap()
    }

    pub(super) fn hash(&self, name: &Name) -> u64 {
        name.steering_hash(self.routes.config().seed)
    }

    pub(super) fn hold(&mut self, name: &Name, data: &[u8], fresh_until_ns: u64) {
        let hash = self.hash(name);
        assert!(
            self.maps()
                .answer(hash, name.as_bytes(), data, fresh_until_ns)
        );
    }

    pub(super) fn is_answered(&mut self, datagram: &[u8]) -> bool {
        self.sends(&self.request(datagram)).to == self.client
    }
}

#[test]
fn data_of_any_size_goes_back_with_the_token_and_tags_that_came() {
    each(|rig| {
        let mut rng = fastrand::Rng::with_seed(3);
        for round in 0..60 {
            let name = random_name(&mut rng, [4, 30, MAX_HOT_NAME_BYTES - 8][round % 3]);
            let len = [
                rng.usize(1..=if rig.router.is_ipv4() { 1430 } else { 1190 }),
                rng.usize(205..260),
            ][round % 2];
            let data: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            rig.hold(&name, &data, u64::MAX);
            for token_len in 0..=32 {
                let token: Vec<u8> = (0..token_len).map(|_| rng.u8(..)).collect();
                let headers = Headers {
                    token: PitToken::new(&token).unwrap(),
                    ..Headers::default()
                };
                let tags = &[5, 6][..rng.usize(..3)];
                let sent = rig.sends(&frame(
                    rig.client,
                    rig.router,
                    tags,
                    &headers.frame(&interest(&name)),
                ));
                assert_eq!(
                    (sent.from, sent.to, sent.has_checksum),
                    (rig.router, rig.client, true)
                );
                assert_eq!(
                    (sent.macs, &sent.tags[..]),
                    ([CLIENT_MAC, ROUTER_MAC], tags)
                );
                assert_eq!(sent.payload, headers.frame(&data));
            }
            let hash = rig.hash(&name);
            rig.maps().remove(hash);
            assert!(!rig.is_answered(&interest(&name)));
        }
    });
}

#[test]
fn two_names_forced_to_one_hash_never_get_each_others_data() {
    each(|rig| {
        for len in [0, 3, 6, 7, 14, 15, 61] {
            let name = Name::default().with(8, &vec![b'a'; len]);
            let (hash, bytes) = (rig.hash(&name), name.as_bytes());
            let changed = (0..bytes.len())
                .step_by(1 + len / 12)
                .chain([bytes.len() - 1])
                .map(|at| {
                    let mut other = bytes.to_vec();
                    other[at] ^= 0x80;
                    other
                });
            for other in changed.chain([[bytes, &[0]].concat(), bytes[1..].to_vec()]) {
                assert!(rig.maps().answer(hash, &other, b"the other's", u64::MAX));
                assert!(!rig.is_answered(&interest(&name)), "{other:?}");
            }
            rig.hold(&name, b"its own", u64::MAX);
            assert!(rig.is_answered(&interest(&name)));
            rig.maps().remove(hash);
        }
    });
}

#[test]
fn what_needs_judging_goes_to_the_node() {
    each(|rig| {
        let name = testkit::name("/hot");
        let with = |hop_limit, must_be_fresh| {
            InterestBuilder {
                hop_limit,
                must_be_fresh,
                ..InterestBuilder::default()
            }
            .encode(&name)
        };
        rig.hold(&name, b"data", u64::MAX);
        assert!(rig.is_answered(&with(Some(1), true)));
        assert!(!rig.is_answered(&with(Some(0), false)));
        assert!(!rig.is_answered(&interest(&name.clone().with(1, &[0; 32]))));
        let mut unknown_critical = [&interest(&name)[..], &[35, 0]].concat();
        unknown_critical[1] += 2;
        assert!(!rig.is_answered(&unknown_critical));
        rig.hold(&name, b"data", 1);
        assert!(!rig.is_answered(&with(None, false)), "it is stale");
    });
}

#[test]
fn a_spread_name_reaches_every_node_and_is_sampled() {
    each(|rig| {
        let name = testkit::name("/large");
        let hash = rig.hash(&name);
        rig.maps().spread(hash);
        for _ in 0..2000 {
            assert_eq!(
                rig.sends(&rig.request(&interest(&name))).steered().0.kind,
                kind::SPREAD
            );
        }
        let shares = rig.program.tally().by_node.clone();
        assert!(
            shares.len() == 5 && shares.values().all(|&count| count < 500),
            "{shares:?}"
        );
        let mut samples = 0;
        rig.maps().take_samples(|sampled, bytes| {
            assert_eq!((sampled, bytes), (hash, name.as_bytes()));
            samples += 1;
        });
        assert!((70..190).contains(&samples), "{samples}");
    });
}

#[test]
fn an_update_never_lets_a_torn_entry_out() {
    each(|rig| {
        let (name, done) = (testkit::name("/hot"), AtomicBool::new(false));
        rig.hold(&name, &[0; 1000], u64::MAX);
        let (hash, mut maps) = (rig.hash(&name), rig.program.hot.take().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for version in 1..=200 {
                    assert!(maps.answer(
                        hash,
                        name.as_bytes(),
                        &vec![version; 1000 + usize::from(version)],
                        u64::MAX
                    ));
                }
                done.store(true, Relaxed);
            });
            while !done.load(Relaxed) {
                let data = rig.sends(&rig.request(&interest(&name))).payload;
                assert_eq!(data, vec![data[0]; 1000 + usize::from(data[0])]);
            }
        });
    });
}
