//! The secret that admin requests carry.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

const VARIABLE: &str = "HASHROUTE_ADMIN_TOKEN";
const MIN_BYTES: usize = 8;
const MAX_BYTES: usize = 1024;

#[derive(Clone)]
pub(crate) struct Token(String);

impl Token {
    /// The token in the environment, or else in `file`.
    pub(crate) fn find(file: Option<&Path>) -> Result<Option<Self>> {
        if let Some(text) = std::env::var(VARIABLE).ok().filter(|text| !text.is_empty()) {
            return Self::parse(&text).context(VARIABLE).map(Some);
        }
        let read = |path: &Path| {
            let mut bytes = Vec::new();
            let most = 2 * MAX_BYTES as u64;
            File::open(path)?.take(most).read_to_end(&mut bytes)?;
            Self::parse(&String::from_utf8_lossy(&bytes))
        };
        let read = |path| read(path).with_context(|| format!("token_file {}", path.display()));
        file.map(read).transpose()
    }

    fn parse(text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        ensure!(
            (MIN_BYTES..=MAX_BYTES).contains(&text.len())
                && text.bytes().all(|byte| byte.is_ascii_graphic()),
            "a token is {MIN_BYTES} to {MAX_BYTES} ASCII characters with no spaces, saved as UTF-8"
        );
        Ok(Self(text.to_owned()))
    }

    pub(super) fn header(&self) -> String {
        format!("Bearer {}", self.0)
    }

    /// Whether an `Authorization` header holds it: as a bearer token, or as a browser's password.
    pub(super) fn is_in(&self, header: &str) -> bool {
        let is_mine = |offered: &[u8]| bool::from(offered.ct_eq(self.0.as_bytes()));
        let (scheme, value) = header.split_once(' ').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => is_mine(value.trim().as_bytes()),
            "basic" => {
                let login = BASE64_STANDARD.decode(value.trim()).unwrap_or_default();
                let password = login.splitn(2, |&byte| byte == b':').nth(1);
                password.is_some_and(is_mine)
            }
            _ => false,
        }
    }
}
