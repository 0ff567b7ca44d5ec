//! From a file's bytes to a valid [`Config`], and back.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::error::KeyPath;
use crate::file::VERSION;
use crate::{Config, ConfigError, rules, validate};

/// The largest cluster file.
pub const MAX_FILE_BYTES: u64 = 128 << 20;

impl Config {
    /// Reads and validates a cluster file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        in_file(path, Self::from_bytes)
    }

    /// Parses and validates a cluster file in UTF-8 or UTF-16.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = text_of(bytes)?;
        checked(parse(&text)?, &text)
    }

    /// Validates a file that was built in memory.
    pub fn validate(&self) -> Result<(), ConfigError> {
        validate::check(self).map_err(|(_, cause)| ConfigError::new(cause))
    }

    /// The file as text.
    pub fn to_toml(&self) -> Result<String, ConfigError> {
        toml::to_string(self).map_err(|error| ConfigError::new(error.to_string()))
    }
}

/// Gives `interpret` a file's bytes, and names the file in any error.
pub(crate) fn in_file<T>(
    path: &Path,
    interpret: impl FnOnce(&[u8]) -> Result<T, ConfigError>,
) -> Result<T, ConfigError> {
    let read = || {
        let file = File::open(path)?;
        let mut bytes = Vec::new();
        let too_large = file.metadata()?.len() > MAX_FILE_BYTES
            || file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES;
        if too_large {
            Err(std::io::Error::other("a cluster file is at most 128 MiB"))
        } else {
            Ok(bytes)
        }
    };
    read()
        .map_err(|error| ConfigError::new(error.to_string()))
        .and_then(|bytes| interpret(&bytes))
        .map_err(|error| ConfigError {
            file: Some(path.display().to_string()),
            ..error
        })
}

/// A file's text, from UTF-8 or UTF-16 and with any line ends.
pub fn text_of(bytes: &[u8]) -> Result<Cow<'_, str>, ConfigError> {
    let text = decode(bytes)?;
    Ok(if text.contains('\r') {
        text.replace("\r\n", "\n").replace('\r', "\n").into()
    } else {
        text
    })
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, ConfigError> {
    toml::from_str(text).map_err(|error| {
        other_version(text).unwrap_or_else(|| ConfigError::from_toml(text, &error))
    })
}

/// Validates what was read from `text`.
pub(crate) fn checked(mut config: Config, text: &str) -> Result<Config, ConfigError> {
    rules::number_lines(&mut config.http.rules, text);
    match validate::check(&config) {
        Ok(()) => Ok(config),
        Err((at, cause)) => Err(ConfigError::at(text.as_bytes(), at.offset(text), cause)),
    }
}

/// A newer file's unknown keys are not the user's slips, so its version is the error to report.
fn other_version(text: &str) -> Option<ConfigError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Versioned { version } = toml::from_str(text).ok()?;
    let offset = KeyPath::top("version").offset(text);
    (version != VERSION)
        .then(|| ConfigError::at(text.as_bytes(), offset, validate::wrong_version(version)))
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, ConfigError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok();
        let text = text.filter(|text| odd.is_empty() && !text.contains('\0'));
        text.map(Cow::Owned)
            .ok_or_else(|| ConfigError::new("this is neither UTF-8 nor UTF-16; save it as UTF-8"))
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(|text| text.trim_start_matches('\u{feff}').into())
            .map_err(|error| {
                ConfigError::at(
                    bytes,
                    Some(error.valid_up_to()),
                    "this line is in a legacy encoding; save the file as UTF-8",
                )
            }),
    }
}
