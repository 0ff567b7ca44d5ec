//! Reading the cluster file, however it was saved, and saying what is wrong with it.

use std::sync::Arc;

use cluster::{Config, MAX_FILE_BYTES, Members, NodeView, Routes};

const FILE: &str = r#"version = 1
allow = ["198.18.0.0/24"]

[[origin]]
prefix = "/"
url = "udp://198.18.0.1:7000"

[[router]]
name = "r1"
interface = "eth0"
listen = "198.18.0.2:6363"

[[node]] # café
name = "n1"
listen = "198.18.0.11:6363"
store = "/var/cache/hashroute/n1"
capacity = "64MiB"

[[node]]
name = "n2"
listen = "198.18.0.12:6363"
store = "/var/cache/hashroute/n2"
capacity = "1GiB"
weight = 2
pins = ["/a"]
"#;

fn read(text: &str) -> Config {
    Config::from_bytes(text.as_bytes()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[test]
fn every_ordinary_spelling_reads_the_same() {
    let clean = read(FILE);
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    for text in [
        &windows,
        &clean.to_toml().unwrap(),
        &FILE.replace('\n', "\r"),
        &FILE.replace('\n', " \t\n\n  "),
        &FILE.replace('"', "'"),
        &FILE.replace("\"64MiB\"", "67108864"),
        &FILE.replace("64MiB", " 64 mib"),
        &FILE.replace("udp://", "UDP4://"),
        &FILE.replace("weight = 2", "weight = 2.0"),
        &format!("strategy = \"Symmetric\"\nreply = \"DIRECT\"\n{FILE}"),
    ] {
        assert_eq!(read(text), clean, "{text}");
    }
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        for text in [&windows, FILE] {
            let bytes: Vec<_> = text.encode_utf16().flat_map(unit).collect();
            assert_eq!(Config::from_bytes(&bytes).unwrap(), clean);
        }
    }
    let latin1: Vec<_> = FILE.chars().map(|letter| letter as u8).collect();
    let error = Config::from_bytes(&latin1).unwrap_err().to_string();
    assert!(error.starts_with("line 13: ") && error.contains("save the file as UTF-8"));
}

#[test]
fn a_slip_gets_its_line_its_cause_and_a_suggestion() {
    for (right, wrong, line, cause) in [
        ("weight", "wieght", 24, "did you mean \"weight\"?"),
        ("allow", "Allow", 2, "did you mean \"allow\"?"),
        ("[[router]]", "[[routers]]", 8, "did you mean \"router\"?"),
        ("weight", "zzz", 24, "the keys here are name, listen"),
        ("[[router]]", "[router]", 8, "double brackets"),
        ("capacity = \"1GiB\"\n", "", 19, "\"capacity\" is missing"),
        ("\"eth0\"", "“eth0”", 10, "curly quotes"),
        ("weight = 2", "weight =\u{a0}2", 24, "no-break space"),
        ("version = 1", "version = 2\nnew_key = 1", 1, "is version 2"),
        ("0/24", "0/33", 2, "is not a network"),
        ("[\"198.18.0.0/24\"]", "[]", 2, "entries of \"allow\""),
        ("udp://", "tcp://", 6, "must start with udp://"),
        ("0.1:7000", "0.2:6363", 6, "would loop"),
        ("\"/\"", "\"video\"", 5, "must start with /"),
        ("0.12:6363", "0.12", 21, "an IP address and a port"),
        ("0.12:6363", "0.11:6363", 21, "n1 listens on"),
        ("198.18.0.12", "0.0.0.0", 21, "cannot be 0.0.0.0"),
        ("198.18.0.12", "[2001:db8::1]", 21, "different IP versions"),
        ("\"n2\"", "\"r1\"", 20, "two members are named"),
        ("\"n2\"", "\"../n2\"", 20, "letters, digits"),
        ("1GiB", "1 gigglebyte", 23, "is not a size"),
        ("1GiB", "1KiB", 23, "at least 1MiB"),
        ("weight = 2", "weight = 0", 24, "drained = true"),
        ("weight = 2", "weight = \"2\"", 24, "without quotes"),
        ("version", "```toml\nversion", 1, "Markdown"),
        ("weight = 2", "weight = nan", 24, "weight must be"),
        ("weight = 2", "parent = \"N1\"", 24, "did you mean \"n1\"?"),
        (
            "weight = 2",
            "parent = \"n2\"",
            24,
            "never reaches the origin",
        ),
        ("weight = 2", "threads = 0", 24, "threads must be"),
        (
            "\"64MiB\"",
            "\"64MiB\"\npins = [\"/a\"]",
            26,
            "pinned to n1 too",
        ),
        (
            "version = 1",
            "version = 1\nstrategy = \"symetric\"",
            2,
            "symmetric",
        ),
        (
            "version = 1",
            "version = 1\nhealth.fall = 0",
            2,
            "1 to 1000",
        ),
        ("version = 1", "version = 1\nhandover = 10", 2, "\"10m\""),
    ] {
        let error = Config::from_bytes(FILE.replace(right, wrong).as_bytes()).unwrap_err();
        assert!(
            error.line == Some(line) && error.cause.contains(cause),
            "{wrong}: {error}"
        );
    }
}

#[test]
fn an_oversized_or_endless_file_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(MAX_FILE_BYTES + 1).unwrap();
    for path in [file.path(), "/dev/zero".as_ref()] {
        let error = Config::load(path).unwrap_err().to_string();
        assert_eq!(
            error,
            format!("{}: a cluster file is at most 128 MiB", path.display())
        );
    }
}

#[test]
fn a_mutated_file_is_refused_or_can_be_run() {
    let mut rng = fastrand::Rng::with_seed(1);
    let files =
        std::iter::repeat_with(|| Config::from_bytes(&testkit::mutate(FILE.as_bytes(), &mut rng)));
    let valid: Vec<_> = files.take(3000).flatten().collect();
    assert!(valid.len() > 50);
    for config in valid.into_iter().take(100) {
        assert_eq!(read(&config.to_toml().unwrap()), config);
        assert!(Members::new(&config).has_ip(config.nodes[0].listen.ip()));
        let view = NodeView::new(Routes::new(Arc::new(config)), 0);
        assert!(view.routes().home(0, rng.u64(..)).is_some());
    }
}

#[test]
fn a_reload_is_refused_only_by_the_member_that_would_have_to_restart() {
    let refusers = |right, wrong| {
        let next = read(&FILE.replace(right, wrong));
        ["r1", "n1", "n2"].map(|name| read(FILE).check_reload(&next, name).is_err())
    };
    assert_eq!(refusers("weight = 2", "weight = 3"), [false; 3]);
    assert_eq!(refusers("1GiB", "2GiB"), [false, false, true]);
    let socket = "weight = 2\nndn_socket = \"/run/nfd/nfd.sock\"";
    assert_eq!(
        refusers("weight = 2", socket)
            .iter()
            .filter(|&&one| one)
            .count(),
        1
    );
    assert_eq!(refusers("eth0", "eth1"), [true, false, false]);
    assert_eq!(refusers("\"n1\"", "\"n3\""), [false, true, false]);
    assert_eq!(refusers("version", "seed = 1\nversion"), [true; 3]);
}

#[test]
fn a_file_needs_an_origin_only_if_no_producer_can_register() {
    let error = |keys: &str| {
        let node = "name = 'n'\nlisten = '127.0.0.1:1'\nstore = '/s'\ncapacity = '1GiB'";
        let text = format!("version = 1\nallow = ['127.0.0.1']\n[[node]]\n{node}\n{keys}");
        (Config::from_bytes(text.as_bytes()).err()).map_or(String::new(), |error| error.to_string())
    };
    assert!(error("").contains("entries of \"origin\""));
    assert_eq!(error("ndn_socket = '/run/nfd/nfd.sock'"), "");
    assert_eq!(error("ndn_websocket = '0.0.0.0:9696'"), "");
    assert!(error(&format!("ndn_socket = '/{}'", "a".repeat(107))).contains("1 to 107 bytes"));
    let both = "ndn_tcp = '0.0.0.0:6363'\nndn_websocket = '0.0.0.0:6363'";
    assert!(error(both).contains("ndn_tcp has this address too"));
}

#[test]
fn the_manual_describes_every_key_and_its_example_is_valid() {
    let manual = std::fs::read_to_string(testkit::checkout().join("docs/cluster-file.md")).unwrap();
    let example = manual
        .split("```")
        .nth(1)
        .unwrap()
        .trim_start_matches("toml");
    read(example);
    let tables = [
        "[[origin]]",
        "[[router]]",
        "[[node]]",
        "[[cluster]]",
        "[health]",
        "[admin]",
        "[tuning]",
    ];
    let with_slip = tables.map(|table| format!("{example}{table}\nzzz = 1"));
    for text in with_slip.into_iter().chain([format!("zzz = 1{example}")]) {
        let cause = Config::from_bytes(text.as_bytes()).unwrap_err().cause;
        for key in cause
            .split_once("the keys here are ")
            .unwrap()
            .1
            .split(", ")
        {
            let is_described = [format!("`{key}`"), format!("[{key}]")]
                .iter()
                .any(|form| manual.contains(form));
            assert!(is_described, "docs/cluster-file.md does not describe {key}");
        }
    }
}

#[test]
fn routers_share_a_listen_address_only_if_each_has_its_own() {
    let with = |first: &str, second: &str| {
        let key = |ip: &str| {
            if ip.is_empty() {
                String::new()
            } else {
                format!("address = \"{ip}\"\n")
            }
        };
        let listen = "listen = \"198.18.0.2:6363\"\n";
        let other = format!(
            "[[router]]\nname = \"r2\"\ninterface = \"eth0\"\n{listen}{}",
            key(second)
        );
        Config::from_bytes(
            FILE.replace(listen, &format!("{listen}{}{other}", key(first)))
                .as_bytes(),
        )
    };
    let config = with("198.18.0.11", "198.18.0.12").unwrap();
    assert_eq!(read(&config.to_toml().unwrap()), config);
    let members = Members::new(&config);
    let sender = |address: &str| members.sender(address.parse().unwrap());
    assert_eq!(
        sender("198.18.0.12:61007"),
        Some(cluster::Sender::Router(1))
    );
    assert_eq!(sender("198.18.0.12:6363"), Some(cluster::Sender::Node(1)));
    assert_eq!(sender("198.18.0.2:61007"), None);
    for (first, second, line, cause) in [
        ("", "", 15, "give each router an address of its own"),
        (
            "198.18.0.11",
            "",
            16,
            "give each router an address of its own",
        ),
        (
            "198.18.0.11",
            "198.18.0.11",
            17,
            "r1 has this IP address too",
        ),
        (
            "198.18.0.11",
            "198.18.0.2",
            17,
            "cannot be r2's own address",
        ),
        ("198.18.0.11", "2001:db8::1", 17, "different IP versions"),
        ("0.0.0.0", "198.18.0.12", 12, "cannot be 0.0.0.0"),
        ("198.18.0.11:6363", "198.18.0.12", 12, "IP address"),
    ] {
        let error = with(first, second).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("line {line}: ")) && error.contains(cause),
            "{error}"
        );
    }
}
