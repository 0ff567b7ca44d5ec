//! The access log, in the combined format. A thread of its own writes it, so no request waits for it.

use std::fs::File;
use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use http::{StatusCode, Version};

use crate::semantics::headers::Fields;

const BATCH_BYTES: usize = 64 << 10;
/// With this many batches waiting for the disk, further lines are dropped and counted.
const MAX_BATCHES: usize = 256;

pub(crate) type Batch = (PathBuf, Vec<u8>);

pub(crate) fn open(path: &Path) -> Result<File> {
    let file = File::options().append(true).create(true).open(path);
    file.with_context(|| format!("cannot write the access log {}", path.display()))
}

pub(crate) fn channel() -> (SyncSender<Batch>, Receiver<Batch>) {
    sync_channel(MAX_BATCHES)
}

/// Opens the file anew for each batch, so that rotating it needs no signal.
pub(crate) fn write_batches(batches: Receiver<Batch>) {
    for (path, lines) in batches {
        if let Err(error) = open(&path).and_then(|mut file| Ok(file.write_all(&lines)?)) {
            tracing::warn!("lines of the access log are lost: {error:#}");
        }
    }
}

/// One request and its outcome.
pub(crate) struct Line<'a, F: ?Sized> {
    pub(crate) client: IpAddr,
    pub(crate) method: &'a str,
    /// The whole URL, so that a plan made from the log pins what the cluster hashes.
    pub(crate) url: &'a str,
    pub(crate) version: Version,
    pub(crate) fields: &'a F,
    pub(crate) status: StatusCode,
    pub(crate) bytes: u64,
}

/// One thread's lines that are not yet written.
pub(crate) struct Log {
    writer: SyncSender<Batch>,
    text: Vec<u8>,
    lines: u64,
    /// A second since 1970, and how it is written.
    time: (u64, String),
}

impl Log {
    pub(crate) fn new(writer: SyncSender<Batch>) -> Self {
        Self {
            writer,
            text: Vec::new(),
            lines: 0,
            time: (0, String::new()),
        }
    }

    /// Adds a line. Says whether a batch is full.
    pub(crate) fn add(&mut self, line: &Line<'_, impl Fields + ?Sized>) -> bool {
        let second = cache_store::now_ms() / 1000;
        if self.time.0 != second {
            let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second));
            let day = date[5..16].replace(' ', "/");
            self.time = (second, format!("{day}:{} +0000", &date[17..25]));
        }
        let out = &mut self.text;
        let _ = write!(
            out,
            "{} - - [{}] \"{} ",
            line.client, self.time.1, line.method
        );
        escape(out, line.url.as_bytes());
        let _ = write!(
            out,
            " {:?}\" {} {}",
            line.version,
            line.status.as_str(),
            line.bytes
        );
        for name in ["referer", "user-agent"] {
            out.extend(b" \"");
            escape(out, line.fields.lines(name).next().unwrap_or(b"-"));
            out.push(b'"');
        }
        out.push(b'\n');
        self.lines += 1;
        out.len() >= BATCH_BYTES
    }

    /// Hands the lines to the writer, and gives the number that it had no room for.
    pub(crate) fn flush(&mut self, path: Option<&Path>) -> u64 {
        let (text, lines) = (
            std::mem::take(&mut self.text),
            std::mem::take(&mut self.lines),
        );
        match path {
            Some(path) if lines > 0 && self.writer.try_send((path.into(), text)).is_err() => lines,
            _ => 0,
        }
    }
}

fn escape(out: &mut Vec<u8>, text: &[u8]) {
    for &byte in text {
        if matches!(byte, ..b' ' | b'"' | b'\\' | 0x7f..) {
            let _ = write!(out, "\\x{byte:02X}");
        } else {
            out.push(byte);
        }
    }
}
