//! Reads the secret file. No message quotes any of it.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::keyring::{Credential, Keyring};
use crate::secret::Secret;

const MAX_FILE_BYTES: u64 = 16 << 10;
const MAX_LINES: usize = 4;
/// 128 bits, if they are hexadecimal.
const MIN_CHARACTERS: usize = 32;
const MAKE_ONE: &str = "make one with `head -c 32 /dev/urandom | base64`";

/// Whether any user of this machine may read or change the file.
pub fn is_open_to_all(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.mode() & 0o006 != 0)
}

impl Keyring {
    /// Reads the file that `secret_file` names, if it names one.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else {
            return Ok(Self::default());
        };
        let read = || {
            // Opening a pipe would block.
            ensure!(path.metadata()?.is_file(), "it is not a regular file");
            let mut bytes = Vec::new();
            (File::open(path)?.take(MAX_FILE_BYTES + 1)).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over 16 KiB");
            Self::parse(&bytes)
        };
        read().with_context(|| format!("secret_file {}", path.display()))
    }

    /// Reads the bytes of such a file.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = cluster::text_of(bytes)
            .map_err(|_| anyhow::anyhow!("it is not text in UTF-8 or UTF-16; {MAKE_ONE}"))?;
        let (mut credentials, mut secrets) = (Vec::new(), Vec::new());
        // Files that are joined bring their byte order marks along.
        let is_blank = |one: char| one.is_whitespace() || matches!(one, '\u{feff}' | '\u{200b}');
        for (line, number) in text.lines().zip(1..) {
            let line = line.trim_matches(is_blank);
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let secret = secret_in(line).with_context(|| format!("line {number}"))?;
            let credential = (secret.as_ref())
                .map_or(Credential::Plain, |one| Credential::Secret(one.fingerprint));
            if !credentials.contains(&credential) {
                credentials.push(credential);
                secrets.extend(secret);
            }
            ensure!(
                credentials.len() <= MAX_LINES,
                "line {number}: there may be {MAX_LINES} entries at most; delete those that no member sends with"
            );
        }
        ensure!(!credentials.is_empty(), "it holds no secret; {MAKE_ONE}");
        Ok(Self {
            credentials,
            secrets,
        })
    }
}

/// `None` for `plain`.
fn secret_in(line: &str) -> Result<Option<Secret>> {
    if line.eq_ignore_ascii_case("plain") {
        return Ok(None);
    }
    let is_stray = |one: char| !one.is_ascii_alphanumeric() && !"+/=-_".contains(one);
    if let Some(at) = line.chars().position(is_stray) {
        bail!(
            "character {} cannot be in a secret, which stands alone on its line, without quotes, and has only letters, digits and +/=-_",
            at + 1
        );
    }
    ensure!(
        line.len() >= MIN_CHARACTERS,
        "this is neither `plain` nor a secret, which has at least {MIN_CHARACTERS} characters; {MAKE_ONE}"
    );
    Ok(Some(Secret::new(line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: &str = "q1Zr8mV0c2Jd7hXw4nLk9sTy3uBe6gPa5fRi+oC/NzE=";
    const OTHER: &str = "00112233445566778899aabbccddeeff";

    fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Credential>, String> {
        let keyring = Keyring::parse(bytes.as_ref());
        (keyring.map(|keyring| keyring.credentials)).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = read(format!("{ONE}\nplain\n{OTHER}")).unwrap();
        assert_eq!((clean.len(), clean[1]), (3, Credential::Plain));
        assert_ne!(clean[0], clean[2]);
        for text in [
            format!("\u{feff}{ONE}\r\nPlain\r\n{OTHER}\r\n"),
            format!("\n\n  {ONE}\t\n\n# until Monday\nplain\u{a0}\n\u{feff}{OTHER}\n{ONE}\n\n"),
            format!("{ONE}\rplain\r{OTHER}\r"),
        ] {
            assert_eq!(read(&text).unwrap(), clean);
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                let wide: Vec<_> = text.encode_utf16().flat_map(unit).collect();
                assert_eq!(read(wide).unwrap(), clean);
            }
        }
    }

    #[test]
    fn an_error_names_the_line_and_the_cause() {
        let five: Vec<_> = (0..5).map(|number| format!("{OTHER}{number}")).collect();
        for (text, cause) in [
            ("\n# none\n".to_owned(), "holds no secret"),
            (format!("{ONE}\n{}", &OTHER[1..]), "line 2: this is neither"),
            (format!("\"{ONE}\""), "line 1: character 1 cannot"),
            (format!("plain {ONE}"), "line 1: character 6 cannot"),
            (five.join("\n"), "line 5: there may be 4"),
        ] {
            let error = read(&text).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
        assert!(read([0x9c; 32]).unwrap_err().contains("not text"));
        let folder = tempfile::tempdir().unwrap();
        let error = Keyring::load(Some(folder.path())).err().unwrap();
        assert!(format!("{error:#}").contains("not a regular file"));
    }

    #[test]
    fn damage_is_never_quoted_and_never_reads_as_plain() {
        let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..2000 {
            match read(testkit::mutate(format!("{ONE}\n").as_bytes(), &mut random)) {
                Ok(credentials) => assert!(!credentials.contains(&Credential::Plain)),
                Err(error) => {
                    let mut parts = (0..ONE.len() - 4).map(|at| &ONE[at..at + 4]);
                    assert!(!parts.any(|part| error.contains(part)), "{error}");
                    refused += 1;
                }
            }
        }
        assert!((100..1900).contains(&refused), "{refused}");
    }
}
