//! From a file's bytes to a valid [`Config`], and back.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;

use crate::error::KeyPath;
use crate::file::VERSION;
use crate::{Config, ConfigError, validate};

/// The largest cluster file.
pub const MAX_FILE_BYTES: u64 = 128 << 20;

impl Config {
    /// Reads and validates a cluster file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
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
            .and_then(|bytes| Self::from_bytes(&bytes))
            .map_err(|error| ConfigError {
                file: Some(path.display().to_string()),
                ..error
            })
    }

    /// Parses and validates a cluster file in UTF-8 or UTF-16.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ConfigError> {
        let text = decode(bytes)?;
        let text = if text.contains('\r') {
            text.replace("\r\n", "\n").replace('\r', "\n").into()
        } else {
            text
        };
        let config: Self = toml::from_str(&text).map_err(|error| {
            other_version(&text).unwrap_or_else(|| ConfigError::from_toml(&text, &error))
        })?;
        match validate::check(&config) {
            Ok(()) => Ok(config),
            Err((key_path, cause)) => Err(ConfigError::at(
                text.as_bytes(),
                key_path.offset(&text),
                cause,
            )),
        }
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
