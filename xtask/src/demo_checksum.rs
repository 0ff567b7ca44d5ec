//! Shows that the demo fetched what it published.

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

pub(crate) fn compare(file: &str, published: &[u8], fetched: &[u8]) -> Result<()> {
    let digest = Sha256::digest(fetched);
    ensure!(
        digest == Sha256::digest(published),
        "{file} came back different"
    );
    println!(
        "  {file:<16}{:>10} bytes, checksums equal (SHA-256 {digest:.16x})",
        fetched.len()
    );
    Ok(())
}
