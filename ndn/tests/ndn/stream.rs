use fastrand::Rng;
use ndn::link::Headers;
use ndn::stream::{MAX_FRAME_BYTES, first_frame};
use testkit::{data, interest, mutate};

#[test]
fn a_packet_is_found_only_once_all_of_it_has_come() {
    let mut rng = Rng::with_seed(1);
    for round in 0..300 {
        let marked = Headers {
            congestion_mark: true,
            ..Headers::default()
        };
        let reply = data("/a", None, &vec![7; rng.usize(..[400, 8700][round % 2])]);
        let packet = [interest("/a"), marked.frame(&reply), reply][round % 3].clone();
        let stream = [&packet[..], b"next"].concat();
        for len in (0..5).chain([rng.usize(..packet.len()), packet.len() - 1]) {
            assert_eq!(first_frame(&stream[..len]), Ok(None));
        }
        assert_eq!(first_frame(&stream), Ok(Some(&packet[..])));
        // Whatever comes, a full buffer gives a packet or an error, and never a wait.
        let mut spoilt = mutate(&stream[..8], &mut rng);
        spoilt.resize(MAX_FRAME_BYTES, 0);
        assert_ne!(first_frame(&spoilt), Ok(None));
    }
}
