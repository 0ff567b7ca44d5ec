//! Reads text as people save it: gzipped or not, in UTF-8 or UTF-16, with any line ending.

mod table;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

pub(crate) use table::{Header, Row, number};

/// The longest line, or CSV record, in bytes.
pub(crate) const MAX_LINE: usize = 64 * 1024;

pub(crate) type Text = Box<dyn BufRead + Send>;

/// Opens a file, undoing gzip and UTF-16 and dropping a byte-order mark.
pub(crate) fn open(path: &Path) -> Result<Text> {
    let mut bytes: Text = Box::new(BufReader::new(File::open(path)?));
    if bytes.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        bytes = Box::new(BufReader::new(MultiGzDecoder::new(bytes)));
    }
    let encoding = match bytes.fill_buf()? {
        [b'P', b'K', 3, 4, ..] => {
            bail!("this is a zip archive or a workbook; save it as CSV or text")
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', b'X', ..]
        | [b'B', b'Z', b'h', _, b'1', ..] => {
            bail!("only gzip compression is read; unpack this file first")
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("this is UTF-32; save it as UTF-8")
        }
        [1..=127, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, ..] => Some(UTF_16BE),
        _ => None,
    };
    let decoder = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(bytes);
    Ok(Box::new(BufReader::with_capacity(MAX_LINE, decoder)))
}

/// The whole of a file of at most `most_mib` MiB.
pub(crate) fn read_all(path: &Path, most_mib: u64) -> Result<String> {
    let mut bytes = Vec::new();
    open(path)?
        .take((most_mib << 20) + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= most_mib << 20,
        "it is over {most_mib} MiB"
    );
    let mut text = String::new();
    decode(&bytes, &mut text);
    Ok(text)
}

/// Text that is not UTF-8 is read as Windows-1252. That may misspell a name, but never merges two.
fn decode(bytes: &[u8], text: &mut String) {
    text.clear();
    match std::str::from_utf8(bytes) {
        Ok(valid) => text.push_str(valid),
        Err(_) => text.push_str(&WINDOWS_1252.decode_without_bom_handling(bytes).0),
    }
}

/// The numbered lines of a text, one in memory at a time.
pub(crate) struct Lines<R> {
    reader: R,
    bytes: Vec<u8>,
    line: String,
    number: u64,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(reader: R) -> Self {
        Self {
            reader,
            bytes: Vec::new(),
            line: String::new(),
            number: 0,
            after_cr: false,
        }
    }

    /// The present line, trimmed of spaces, of a stray byte-order mark and of DOS's end of file.
    pub(crate) fn text(&self) -> &str {
        let padding =
            |c: char| c != '\t' && (c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a'));
        self.line.trim_matches(padding)
    }

    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    /// Moves to the next line that is neither blank nor a `#` comment. False at the end.
    pub(crate) fn advance(&mut self) -> Result<bool> {
        while self.advance_raw()? {
            let text = self.text().trim_start();
            if !text.is_empty() && !text.starts_with('#') {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn advance_raw(&mut self) -> Result<bool> {
        self.bytes.clear();
        self.number += 1;
        loop {
            let chunk = self.reader.fill_buf();
            let chunk = chunk.with_context(|| format!("line {}", self.number))?;
            if chunk.is_empty() {
                if self.bytes.is_empty() {
                    return Ok(false);
                }
                break;
            }
            if std::mem::take(&mut self.after_cr) && chunk[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', chunk);
            let length = end.unwrap_or(chunk.len());
            let fits = self.bytes.len() + length <= MAX_LINE;
            ensure!(fits, "line {} is over {MAX_LINE} bytes", self.number);
            self.bytes.extend_from_slice(&chunk[..length]);
            self.after_cr = chunk.get(length) == Some(&b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        decode(&self.bytes, &mut self.line);
        Ok(true)
    }
}
