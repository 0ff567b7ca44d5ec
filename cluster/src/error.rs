//! What is wrong with a cluster file, and where.

use std::fmt;

use toml::de::{DeTable, DeValue};

/// A cluster file that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    /// The file's name, if it has one.
    pub file: Option<String>,
    /// The line, from 1.
    pub line: Option<usize>,
    /// The cause, and the cure if one is known.
    pub cause: String,
}

/// A key's place in the document: `node`, then 2, then `weight`, say.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyPath {
    pub(crate) table: &'static str,
    pub(crate) index: usize,
    pub(crate) key: &'static str,
}

impl KeyPath {
    pub(crate) fn top(table: &'static str) -> Self {
        Self {
            table,
            index: 0,
            key: "",
        }
    }

    /// The offset of the key, or else of the nearest thing around it.
    pub(crate) fn offset(self, text: &str) -> Option<usize> {
        let document = DeTable::parse(text).ok()?;
        let mut names = self.table.split('.');
        let mut value = document.get_ref().get(names.next()?)?;
        for name in names {
            value = value.get_ref().get(name)?;
        }
        if let DeValue::Array(items) = value.get_ref() {
            value = items.get(self.index).unwrap_or(value);
        }
        if let DeValue::Table(table) = value.get_ref() {
            value = table.get(self.key).unwrap_or(value);
        }
        Some(value.span().start)
    }
}

impl ConfigError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            cause: cause.into(),
        }
    }

    pub(crate) fn at(text: &[u8], offset: Option<usize>, cause: impl Into<String>) -> Self {
        let line = offset.map(|offset| {
            text[..offset.min(text.len())]
                .split(|&byte| byte == b'\n')
                .count()
        });
        Self {
            line,
            ..Self::new(cause)
        }
    }

    pub(crate) fn from_toml(text: &str, error: &toml::de::Error) -> Self {
        let offset = error.span().map(|span| span.start);
        let message = error.message();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let rest_of_line = offset
            .and_then(|offset| text.get(offset..)?.lines().next())
            .unwrap_or_default();
        let cause = match quoted.next() {
            Some(key) if message.starts_with("unknown field") => match closest(key, quoted.clone()) {
                Some(known) => format!("unknown key {key:?}; did you mean {known:?}?"),
                None => format!("unknown key {key:?}; the keys here are {}", quoted.collect::<Vec<_>>().join(", ")),
            },
            Some(key) if message.starts_with("missing field") => format!("the key {key:?} is missing"),
            _ if rest_of_line.contains(['“', '”', '‘', '’']) => "curly quotes are not TOML; type straight ones".to_owned(),
            _ if rest_of_line.contains('\u{a0}') => "there is a no-break space here; type a plain one".to_owned(),
            _ if text.trim_start().starts_with("```") => "the ``` lines around the file are Markdown; delete them".to_owned(),
            _ if message.starts_with("invalid type: string") && ["expected u", "expected f", "expected a bool"].iter().any(|kind| message.contains(kind)) => {
                "this needs a number, or true or false, without quotes".to_owned()
            }
            _ if message.contains("socket address") => {
                "this needs an IP address and a port, as in \"198.18.0.2:6363\" or \"[2001:db8::2]:6363\"".to_owned()
            }
            _ if message.contains("map, expected a sequence") => {
                "this table can repeat, so its heading needs double brackets, as in [[node]]".to_owned()
            }
            _ => message.to_owned(),
        };
        Self::at(text.as_bytes(), offset, cause)
    }
}

/// The known word that `typed` is most likely a slip for.
pub(crate) fn closest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(100).collect::<String>().to_lowercase();
    let scored = known.map(|word| (strsim::jaro_winkler(&typed, &word.to_lowercase()), word));
    scored
        .filter(|&(score, _)| score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, word)| word)
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{file}:{line}: ")?,
            (Some(file), None) => write!(out, "{file}: ")?,
            (None, Some(line)) => write!(out, "line {line}: ")?,
            (None, None) => {}
        }
        out.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}
