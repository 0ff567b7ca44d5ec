//! What a trusted proxy's fields say of its client.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::semantics::fields::split_once;
use crate::semantics::headers::{Fields, Headers, is_named};

/// A client that is named by no address must not get the rights of its proxy.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Client {
    pub(crate) address: IpAddr,
    pub(crate) is_secure: bool,
    /// The list that named it, and how many members at its end are the client and trusted proxies.
    named_by: Option<(&'static str, usize)>,
}

impl Client {
    pub(crate) fn direct(address: IpAddr, is_secure: bool) -> Self {
        Self {
            address,
            is_secure,
            named_by: None,
        }
    }

    /// The client of this one, which is a trusted proxy.
    pub(crate) fn behind(
        self,
        fields: &(impl Fields + ?Sized),
        is_trusted: impl Fn(IpAddr) -> bool,
    ) -> Self {
        let lists = ["X-Forwarded-For", "Forwarded"].into_iter();
        let mut lists = lists.map(|name| (name, last_first(fields, name)));
        let (mut client, mut scheme, mut hops) = (self, None, 0);
        if let Some((name, members)) = lists.find(|(_, members)| !members.is_empty()) {
            let is_standard = name == "Forwarded";
            for (index, &member) in members.iter().enumerate() {
                let node = if is_standard {
                    parameter(member, "for")
                } else {
                    Some(member)
                };
                client.address = node.and_then(address).unwrap_or(UNKNOWN);
                scheme = is_standard.then(|| parameter(member, "proto")).flatten();
                (client.named_by, hops) = (Some((name, index + 1)), index);
                if client.address == UNKNOWN || !is_trusted(client.address) {
                    break;
                }
            }
        }
        // Some proxies add to this, and some pass on or replace its only member.
        let listed = || {
            last_first(fields, "x-forwarded-proto")
                .into_iter()
                .take(hops + 1)
                .next_back()
        };
        if let Some(scheme) = scheme.or_else(listed) {
            client.is_secure = is_named(scheme, "https") || is_named(scheme, "wss");
        }
        client
    }

    /// Leaves the list that named it as it was before the first trusted proxy, so that the member
    /// which this node adds is the client's and the last.
    pub(crate) fn remove_own_hops(self, headers: &mut Headers) {
        let Some((name, own)) = self.named_by else {
            return;
        };
        let mut earlier = last_first(&*headers, name).split_off(own);
        earlier.reverse();
        match earlier.join(&b", "[..]) {
            rest if rest.is_empty() => headers.remove(name),
            rest => headers.set(name, rest),
        }
    }
}

/// Read from the end, so that a quote which the client left open swallows nothing of a proxy's.
fn split_backward(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let parts = text.rsplit(move |&byte| {
        is_quoted ^= byte == b'"';
        byte == separator && !is_quoted
    });
    parts
        .map(<[u8]>::trim_ascii)
        .filter(|part| !part.is_empty())
}

fn last_first<'a>(fields: &'a (impl Fields + ?Sized), name: &'static str) -> Vec<&'a [u8]> {
    let mut members = Vec::new();
    for line in fields.lines(name) {
        members.splice(..0, split_backward(line, b','));
    }
    members
}

fn parameter<'a>(member: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut pairs = split_backward(member, b';').filter_map(|pair| split_once(pair, b'='));
    let ([b'"', value @ .., b'"'] | value) = pairs.find(|pair| is_named(pair.0, name))?.1;
    Some(value)
}

fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?;
    let with_port = || node.parse().map(|both: SocketAddr| both.ip());
    let address = node
        .trim_matches(['[', ']'])
        .parse()
        .or_else(|_| with_port());
    address.ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client_of(headers: &Headers) -> Client {
        let proxy = Client::direct([10, 0, 0, 1].into(), false);
        proxy.behind(headers, |address| address.to_string().starts_with("10."))
    }

    #[test]
    fn the_client_is_the_last_that_is_no_trusted_proxy() {
        for (fields, address, is_secure) in [
            ("", "10.0.0.1", false),
            ("X-Forwarded-Proto: HTTPS", "10.0.0.1", true),
            (
                "X-Forwarded-For: 1.1.1.1, 2.2.2.2:80\nX-Forwarded-For: 10.0.0.2",
                "2.2.2.2",
                false,
            ),
            (
                "X-Forwarded-For: 10.0.0.3,10.0.0.2\nX-Forwarded-Proto: https, http",
                "10.0.0.3",
                true,
            ),
            (
                "X-Forwarded-For: ::ffff:2.2.2.2\nX-Forwarded-Proto: https, http",
                "2.2.2.2",
                false,
            ),
            ("X-Forwarded-For: 10.0.0.9, unknown", "0.0.0.0", false),
            (
                "X-Forwarded-For: 2.2.2.2\nForwarded: for=3.3.3.3;proto=https",
                "2.2.2.2",
                false,
            ),
            (
                "Forwarded: For=\"[::2]:80\";Proto=https, for=10.0.0.2;proto=http",
                "::2",
                true,
            ),
            (
                "Forwarded: for=2.2.2.2;host=\"a,for=10.0.0.2;b\"",
                "2.2.2.2",
                false,
            ),
        ] {
            let client = client_of(&Headers::of(fields));
            assert_eq!(
                (&*client.address.to_string(), client.is_secure),
                (address, is_secure)
            );
        }
    }

    #[test]
    fn nothing_that_a_client_sends_changes_what_its_proxy_has_added() {
        let pieces = [
            "\"",
            ",",
            ";",
            "for=",
            "10.0.0.2",
            "\\",
            " ",
            "proto=https",
            "\nForwarded: ",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let own: String = (0..6).filter_map(|_| random.choice(pieces)).collect();
            let mut headers = Headers::of(&format!("Forwarded: {own}, for=2.2.2.2;proto=http"));
            let client = client_of(&headers);
            assert_eq!(
                (client.address, client.is_secure),
                ([2, 2, 2, 2].into(), false),
                "{own}"
            );
            client.remove_own_hops(&mut headers);
            assert!(
                headers
                    .lines("forwarded")
                    .all(|line| !line.ends_with(b"proto=http"))
            );
        }
    }
}
