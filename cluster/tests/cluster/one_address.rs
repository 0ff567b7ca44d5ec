//! The `http` and `https` of routers.

use cluster::Config;

/// The file that the manual gives.
fn recipe() -> String {
    let page = include_str!("../../../docs/one-address.md");
    let (_, rest) = page.split_once("```toml\n").unwrap();
    rest.split_once("```").unwrap().0.to_owned()
}

fn read(text: &str) -> Result<Config, String> {
    Config::from_bytes(text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn the_recipe_is_valid_and_a_change_of_the_address_needs_only_the_routers_restart() {
    let config = read(&recipe()).unwrap();
    assert_eq!(read(&config.to_toml().unwrap()).unwrap(), config);
    assert!(
        config
            .clear_relay_warning()
            .unwrap()
            .contains("r1 over TLS")
    );
    let moved = read(&recipe().replace(":80\"", ":8080\"")).unwrap();
    assert!(
        config
            .check_reload(&moved, "r1")
            .unwrap_err()
            .contains("http")
    );
    assert_eq!(config.check_reload(&moved, "n1"), Ok(()));
}

#[test]
fn an_address_that_cannot_work_is_refused_with_its_line_and_cause() {
    let (http, line) = ("http = \"198.18.0.2:80\"", "\nhttp = ");
    let second = "[[router]]\nname = \"r2\"\ninterface = \"eth0\"\nlisten = \"198.18.0.3:6363\"\n";
    let beside = "listen = \"198.18.0.2:6400\"\nhttp = \"0.0.0.0:80\"";
    let line = recipe().split_once(line).unwrap().0.lines().count() + 1;
    for (from, to, later, cause) in [
        (http, "http = \"0.0.0.0:80\"", 0, "cannot be 0.0.0.0:80"),
        (http, "http = \"198.18.0.2:0\"", 0, "cannot be 198.18.0.2:0"),
        (http, "http = \"198.18.0.2\"", 0, "an IP address and a port"),
        (
            http,
            "http = \"[2001:db8::2]:80\"",
            0,
            "different IP versions",
        ),
        (http, "http = \"198.18.0.2:443\"", 1, "both http and https"),
        (
            "http://198.18.0.1:9000",
            "udp://198.18.0.1:7000",
            0,
            "needs an origin",
        ),
        (
            "listen = \"198.18.0.11:6363\"",
            beside,
            0,
            "n1 listens on 198.18.0.2:80 too",
        ),
        (
            "[[node]]",
            &format!("{second}{http}\n[[node]]"),
            7,
            "give each router an address",
        ),
    ] {
        let error = read(&recipe().replacen(from, to, 1)).unwrap_err();
        let place = format!("line {}: ", line + later);
        assert!(
            error.starts_with(&place) && error.contains(cause),
            "{error}"
        );
    }
    let mut config = read(&recipe()).unwrap();
    config.http.certificates.clear();
    assert!(
        config
            .validate()
            .unwrap_err()
            .to_string()
            .contains("https needs an [[http.certificate]]")
    );
}
