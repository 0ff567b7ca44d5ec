//! Names and their URI form.

use fastrand::Rng;
use ndn::Name;
use ndn::name::{components, prefixes, split_digest};
use testkit::name;

pub(crate) fn random_name(rng: &mut Rng) -> Name {
    (0..rng.usize(1..6)).fold(Name::default(), |name, _| {
        let kind = rng
            .choice([8, 8, 8, 1, 2, 32, 50, 54, 253, 65_535])
            .unwrap();
        let len = rng.choice([0, 1, 2, 3, 8, 252, 253]).filter(|_| kind > 2);
        let mut value = vec![b'.'; len.unwrap_or(32)];
        if rng.u8(..4) > 0 {
            rng.fill(&mut value);
        }
        name.with(kind, &value)
    })
}

#[test]
fn uris_mean_what_the_specification_says() {
    let cases: [(&str, &[u8]); 9] = [
        ("/", b""),
        ("ndn:/a//b/", b"\x08\x01a\x08\x01b"),
        ("/a%2fb%3D", b"\x08\x04a/b="),
        ("/...", b"\x08\x00"),
        ("/.....", b"\x08\x02.."),
        ("/8=a", b"\x08\x01a"),
        ("/32=metadata", b"\x20\x08metadata"),
        ("/v=1/seg=256", b"\x36\x01\x01\x32\x02\x01\x00"),
        ("/300=é", b"\xfd\x01\x2c\x02\xc3\xa9"),
    ];
    for (text, bytes) in cases {
        assert_eq!(name(text).as_bytes(), bytes, "{text}");
    }
}

#[test]
fn a_slip_in_a_uri_is_named() {
    for (text, cause) in [
        ("a/b", "start with /"),
        ("/a/..", "three more dots"),
        ("/seg=x", "a number must follow"),
        ("/key=value", "%3D"),
        ("/0=a", "no component type"),
        ("/1=short", "32 bytes"),
        ("/sha256digest=ab", "64 hex digits"),
        (
            &format!("/sha256digest={}", "é".repeat(32)),
            "64 hex digits",
        ),
        (&"/long".repeat(2000), "longer than a packet"),
    ] {
        let error = text.parse::<Name>().unwrap_err().to_string();
        assert!(error.contains(cause) && error.len() < 300, "{error}");
    }
}

#[test]
fn any_name_reads_back_from_its_uri() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..3000 {
        let original = random_name(&mut rng);
        let (text, bytes) = (original.to_string(), original.as_bytes());
        assert!(text.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(name(&text), original);
        assert_eq!(prefixes(bytes).count(), components(bytes).count() + 1);
        assert!(prefixes(bytes).all(|prefix| Name::from_bytes(prefix).is_ok()));
    }
}

#[test]
fn only_a_trailing_implicit_digest_is_left_out_of_the_hash() {
    let (plain, digest) = (name("/a/b"), [7; 32]);
    let full = plain.clone().with(1, &digest);
    assert_eq!(
        split_digest(full.as_bytes()),
        (plain.as_bytes(), Some(&digest))
    );
    assert_eq!(full.steering_hash(3), plain.steering_hash(3));
    assert_ne!(plain.steering_hash(4), plain.steering_hash(3));
    let lookalike = plain.clone().with(8, full.as_bytes());
    for other in [lookalike, plain.with(2, &digest), full.with(8, b"c")] {
        assert_eq!(split_digest(other.as_bytes()), (other.as_bytes(), None));
    }
}
