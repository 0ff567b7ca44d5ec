//! Real sealers on a network that the test carries by hand, with a clock that it sets.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use cluster::{Node, Size};

use super::*;
use crate::keyring::keyring;

#[derive(Clone)]
struct Datagram {
    from: usize,
    to: usize,
    bytes: Vec<u8>,
}

struct Network {
    members: Vec<Sealer>,
    under_way: Arc<Mutex<VecDeque<Datagram>>>,
    /// All that has been carried.
    capture: Vec<Datagram>,
    now: Instant,
}

fn address(member: usize) -> SocketAddr {
    ([127, 0, 0, 1], member as u16).into()
}

fn message(text: &str) -> Vec<u8> {
    [Header::new(kind::PEER, 7 << 24).as_bytes(), text.as_bytes()].concat()
}

impl Network {
    fn new(letters: &str) -> Self {
        let mut network = Self {
            members: Vec::new(),
            under_way: Arc::default(),
            capture: Vec::new(),
            now: Instant::now(),
        };
        network.members = (0..3)
            .map(|member| network.start(member, letters))
            .collect();
        network
    }

    fn start(&self, from: usize, letters: &str) -> Sealer {
        let node = |at| Node::new("n", address(at), "".into(), Size(0));
        let config = Config {
            nodes: (0..3).map(node).collect(),
            ..Config::default()
        };
        let sealer = Sealer::new(Secrets::new(keyring(letters)), address(from), &config);
        let under_way = self.under_way.clone();
        let _ = sealer.transmit.set(Box::new(move |to, bytes| {
            let (to, bytes) = (to.port().into(), bytes.to_vec());
            under_way.lock().push_back(Datagram { from, to, bytes });
        }));
        sealer
    }

    fn send(&self, from: usize, to: usize, text: &str) {
        let mut bytes = message(text);
        if self.members[from].seal_at(address(to), &mut bytes, || self.now) {
            self.under_way
                .lock()
                .push_back(Datagram { from, to, bytes });
        }
    }

    fn deliver(&self, Datagram { from, to, bytes }: &Datagram) -> Result<Option<Vec<u8>>, Refusal> {
        let mut opened = Vec::new();
        let outcome = self.members[*to].open_at(address(*from), bytes, &mut opened, || self.now);
        outcome.map(|taken| taken.map(<[u8]>::to_vec))
    }

    fn next(&self) -> Option<Datagram> {
        self.under_way.lock().pop_front()
    }

    /// Carries all that is sent, and gives the messages that are taken.
    fn settle(&mut self) -> Vec<Vec<u8>> {
        let mut taken = Vec::new();
        while let Some(datagram) = self.next() {
            taken.extend(self.deliver(&datagram).ok().flatten());
            self.capture.push(datagram);
        }
        taken
    }

    #[track_caller]
    fn pass(&mut self, from: usize, to: usize) {
        self.now += Duration::from_millis(100);
        self.send(from, to, "a private word");
        assert_eq!(self.settle(), [message("a private word")]);
    }
}

#[test]
fn a_message_opens_once_and_only_between_its_two_members() {
    let mut network = Network::new("a");
    for (from, to) in [(0, 1), (0, 2), (2, 1), (1, 0)] {
        network.pass(from, to);
    }
    network.send(0, 1, "a private word");
    let sent = network.next().unwrap();
    assert_eq!(
        sent.bytes.len(),
        message("a private word").len() + SEAL_BYTES
    );
    assert!(!sent.bytes.windows(7).any(|part| part == b"private"));
    for (from, to) in [(0, 2), (2, 1), (1, 0)] {
        let diverted = Datagram {
            from,
            to,
            ..sent.clone()
        };
        assert_eq!(network.deliver(&diverted), Err(Refusal::UnknownSession));
    }
    assert_eq!(network.deliver(&sent), Ok(Some(message("a private word"))));
    assert_eq!(network.deliver(&sent), Err(Refusal::Replayed));
}

#[test]
fn no_damaged_datagram_is_taken() {
    let (mut network, mut random) = (Network::new("a"), fastrand::Rng::with_seed(1));
    network.pass(0, 1);
    network.send(0, 1, "not yet delivered");
    let unseen = network.next().unwrap();
    for original in network.capture.iter().chain([&unseen]) {
        for _ in 0..1000 {
            let bytes = testkit::mutate(&original.bytes, &mut random);
            if bytes != original.bytes {
                assert!(network.deliver(&Datagram { bytes, ..*original }).is_err());
            }
        }
    }
    assert_eq!(
        network.deliver(&unseen),
        Ok(Some(message("not yet delivered")))
    );
}

#[test]
fn another_secret_or_none_is_refused_and_named() {
    for (letters, refusal) in [("b", Refusal::BadSeal), ("-", Refusal::Unsealed)] {
        let mut network = Network::new("a");
        network.members[0] = network.start(0, letters);
        network.send(0, 1, "forged");
        assert!(network.settle().is_empty());
        assert_eq!(network.members[1].refused(refusal), 1);
        assert_eq!(network.members[1].unproven(), [address(0)]);
    }
}

#[test]
fn a_session_ends_with_its_secret_and_with_its_time() {
    let ends: [fn(&mut Network); 2] = [
        |network| network.members[1].secrets.replace(keyring("b")),
        |network| network.now += inbound::LIFETIME,
    ];
    for end in ends {
        let mut network = Network::new("ab");
        network.pass(0, 1);
        network.send(0, 1, "held back");
        end(&mut network);
        assert!(network.settle().is_empty());
    }
}

#[test]
fn nothing_is_lost_to_renewals_or_to_a_member_that_restarts_and_speaks_first() {
    let mut network = Network::new("a");
    for round in 0..1500 {
        if round == 1000 {
            network.members[0] = network.start(0, "a");
        }
        network.pass(0, 1);
        network.pass(1, 0);
    }
}

#[test]
fn a_sender_learns_from_one_lost_message_that_its_receiver_has_restarted() {
    let mut network = Network::new("a");
    network.pass(0, 1);
    network.members[1] = network.start(1, "a");
    network.send(0, 1, "lost");
    assert!(network.settle().is_empty());
    network.pass(0, 1);
}

#[test]
fn a_burst_survives_each_step_of_turning_on_rotating_and_turning_off() {
    let mut network = Network::new("-");
    for letters in ["-a", "a-", "a", "ab", "ba", "b", "b-", "-b", "-"] {
        for member in 0..2 {
            network.members[member].secrets.replace(keyring(letters));
            network.now += Duration::from_millis(100);
            (0..200).for_each(|turn| network.send(turn % 2, 1 - turn % 2, "load"));
            assert_eq!(network.settle().len(), 200, "{letters} at {member}");
        }
    }
}

#[test]
fn replays_neither_deliver_twice_nor_stop_a_message() {
    for seed in 0..8 {
        let (mut network, mut random) = (Network::new("a"), fastrand::Rng::with_seed(seed));
        let (mut taken, mut seals) = (HashSet::new(), HashSet::new());
        for number in 0..400 {
            let from = random.usize(..3);
            let to = (from + random.usize(1..3)) % 3;
            network.now += Duration::from_millis(random.u64(20..900));
            if random.u8(..40) == 0 {
                network.members[from] = network.start(from, "a");
                (1..3).for_each(|other| network.pass(from, (from + other) % 3));
            }
            network.send(from, to, &number.to_string());
            while let Some(datagram) = network.next() {
                for _ in 0..network.capture.len().min(2) {
                    let old = &network.capture[random.usize(..network.capture.len())];
                    let before = network.under_way.lock().len();
                    assert!(!matches!(network.deliver(old), Ok(Some(_))), "seed {seed}");
                    // Replaying on each answer to a replay would never end.
                    let answers = network.under_way.lock().split_off(before);
                    for answer in answers {
                        assert!(!matches!(network.deliver(&answer), Ok(Some(_))));
                    }
                }
                if let Ok(Some(message)) = network.deliver(&datagram) {
                    assert!(taken.insert(message), "seed {seed}");
                    let sealed = Sealed::parse(&datagram.bytes).unwrap();
                    assert!(seals.insert((sealed.id.of_sender, sealed.sequence)));
                }
                network.capture.push(datagram);
            }
            assert!(
                taken.contains(&message(&number.to_string())),
                "seed {seed}: {number}"
            );
        }
    }
}

#[test]
fn every_kind_needs_a_seal_but_for_those_listed() {
    let is_open = |kind: &u8| !needs_seal(Header::new(*kind, 0).as_bytes());
    let open: Vec<_> = (0..=u8::MAX).filter(is_open).collect();
    assert_eq!(
        open,
        [
            kind::REQUEST,
            kind::SPREAD,
            kind::FRAME,
            kind::TRIAL,
            kind::SEGMENT
        ]
    );
}
