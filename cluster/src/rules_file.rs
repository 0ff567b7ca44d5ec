//! A rules file: the HTTP tables of a cluster file, for `hashroute serve`.

use std::net::Ipv4Addr;
use std::path::Path;

use serde::Deserialize;

use crate::error::KeyPath;
use crate::file::VERSION;
use crate::read::{checked, in_file, parse, text_of};
use crate::{Config, ConfigError, HttpSettings, Node, Origin, OriginUrl, Size};

/// Stands for the origin of a rules file that leaves it to the flag.
const FLAG_ORIGIN: &str = "http://--http-origin/";
const OF_CLUSTERS: [&str; 3] = ["node", "router", "allow"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RulesFile {
    version: Option<u32>,
    #[serde(default)]
    http: HttpSettings,
    #[serde(default)]
    origin: Vec<Origin>,
}

impl Config {
    /// A file of one node that keeps only the keys that have no default.
    pub fn of_one_node(name: &str, store: &Path, capacity: Size) -> Self {
        let mut config = Self::new(vec![std::net::IpAddr::from(Ipv4Addr::LOCALHOST).into()]);
        let listen = (Ipv4Addr::LOCALHOST, 1).into();
        config.nodes = vec![Node::new(name, listen, store.to_owned(), capacity)];
        config
    }

    /// Takes `[http]` and the origins from a rules file, lets `add_flags` add to them, and validates it all.
    pub fn with_rules(
        mut self,
        path: &Path,
        add_flags: impl FnOnce(&mut Self),
    ) -> Result<Self, ConfigError> {
        in_file(path, |bytes| {
            let text = text_of(bytes)?;
            let offset = |key| Some((key, KeyPath::top(key).offset(&text)?));
            if let Some((key, offset)) = OF_CLUSTERS.into_iter().find_map(offset) {
                let cause = format!(
                    "{key} belongs in a cluster file, for `hashroute node`; a rules file has only [http] and [[origin]]"
                );
                return Err(ConfigError::at(text.as_bytes(), Some(offset), cause));
            }
            let file: RulesFile = parse(&text)?;
            self.version = file.version.unwrap_or(VERSION);
            (self.http, self.origins) = (file.http, file.origin);
            add_flags(&mut self);
            if !self.serves_http() {
                return Err(ConfigError::new(
                    "there is no HTTP origin; add an [[origin]], or --http-origin",
                ));
            }
            checked(self, &text)
        })
    }

    /// A rules file as `serve` would run it, for the commands that only read it.
    pub fn load_rules(path: &Path) -> Result<Self, ConfigError> {
        Self::of_one_node("local", Path::new("store"), Size(1 << 30)).with_rules(path, |config| {
            if !config.serves_http() {
                let url = FLAG_ORIGIN.parse().map(OriginUrl::Http);
                config.origins.extend(url.map(|url| Origin::new("/", url)));
            }
        })
    }

    /// Whether a file has HTTP tables, and nothing that only a cluster file has.
    pub fn is_rules_file(path: &Path) -> bool {
        let look = |bytes: &[u8]| {
            let text = text_of(bytes)?;
            // By lines, so that a file with a slip in it is still known for what it is.
            let has = |key: &str| {
                let starts = text
                    .lines()
                    .map(|line| line.trim_start_matches([' ', '\t', '[']));
                (starts.filter_map(|line| line.strip_prefix(key)))
                    .any(|rest| rest.trim_start().starts_with([']', '.', '=']))
            };
            Ok((has("http") || has("origin")) && !OF_CLUSTERS.into_iter().any(has))
        };
        in_file(path, look).unwrap_or(false)
    }
}
