//! Serves a folder's files as versioned, segmented objects.
//!
//! The file `a/b.txt` is `PREFIX/a/b.txt/v=VERSION/seg=N`, and `PREFIX/a/b.txt/32=metadata` names
//! its current version, which is its modification time in microseconds.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::net::UdpSocket;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use crate::link::{Headers, LpPacket, nack};
use crate::tlv::{self, kind};
use crate::{DataBuilder, Interest, MAX_PACKET_BYTES, Name, name};

/// The keyword component that asks for an object's current version.
pub(crate) const METADATA: &[u8] = b"metadata";
const METADATA_FRESHNESS_MS: u64 = 10;

/// A folder being served.
#[derive(Debug)]
pub struct Publisher {
    root: PathBuf,
    prefix: Name,
    segment_bytes: u64,
    freshness_ms: u64,
}

struct Version {
    file: File,
    number: u64,
    bytes: u64,
}

impl Publisher {
    /// Serves the files under `folder` as names under `prefix`.
    pub fn new(
        folder: &Path,
        prefix: Name,
        segment_bytes: u64,
        freshness_ms: u64,
    ) -> io::Result<Self> {
        let root = folder.canonicalize()?;
        if !root.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        Ok(Self {
            root,
            prefix,
            segment_bytes: segment_bytes.max(1),
            freshness_ms,
        })
    }

    /// Answers Interests until the socket fails.
    pub fn serve(&self, socket: &UdpSocket) -> io::Error {
        let mut buffer = vec![0; 2 * MAX_PACKET_BYTES];
        loop {
            match socket.recv_from(&mut buffer) {
                Ok((len, from)) => {
                    if let Some(reply) = self.reply(&buffer[..len]) {
                        // A reply that cannot be sent is a lost packet, and is asked for again.
                        let _ = socket.send_to(&reply, from);
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return error,
            }
        }
    }

    /// The datagram that answers `datagram`: Data, or a Nack if there is no such name.
    pub fn reply(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        let lp_packet = LpPacket::parse(datagram)
            .ok()
            .filter(|lp_packet| lp_packet.headers.nack.is_none())?;
        let interest = Interest::parse(lp_packet.payload).ok()?;
        let headers = Headers {
            token: lp_packet.headers.token,
            ..Headers::default()
        };
        Some(
            match self
                .data(&interest)
                .filter(|data| data.len() <= MAX_PACKET_BYTES)
            {
                Some(data) => headers.frame(&data),
                None => Headers {
                    nack: Some(nack::NO_ROUTE),
                    ..headers
                }
                .frame(interest.wire),
            },
        )
    }

    fn data(&self, interest: &Interest<'_>) -> Option<Vec<u8>> {
        let mut components =
            name::components(interest.name.strip_prefix(self.prefix.as_bytes())?).peekable();
        let (mut object, mut path) = (self.prefix.clone(), self.root.clone());
        while let Some((kind, value)) =
            components.next_if(|&(kind, _)| kind == kind::GENERIC_COMPONENT)
        {
            // This keeps out `..` and hidden files alike.
            if value.first().is_none_or(|&first| first == b'.') || value.contains(&b'/') {
                return None;
            }
            path.push(OsStr::from_bytes(value));
            object = object.with(kind, value);
        }
        let version = self.open(&path)?;
        let versioned = object
            .clone()
            .with_number(kind::VERSION_COMPONENT, version.number);
        let data = if components.next() == Some((kind::KEYWORD_COMPONENT, METADATA)) {
            let name = object
                .with(kind::KEYWORD_COMPONENT, METADATA)
                .with_number(kind::VERSION_COMPONENT, version.number)
                .with_number(kind::SEGMENT_COMPONENT, 0);
            DataBuilder {
                freshness_ms: Some(METADATA_FRESHNESS_MS),
                final_segment: Some(0),
            }
            .encode(&name, &tlv::wrap(kind::NAME, versioned.as_bytes()))
        } else {
            let segment = components
                .next()
                .map_or(Ok(0), |(_, value)| tlv::integer(value))
                .ok()?;
            self.segment(&version, versioned, segment)?
        };
        interest
            .matches(&crate::Data::parse(&data).ok()?)
            .then_some(data)
    }

    fn open(&self, path: &Path) -> Option<Version> {
        let path = path
            .canonicalize()
            .ok()
            .filter(|path| path.starts_with(&self.root) && path.is_file())?;
        let file = File::open(path).ok()?;
        let metadata = file.metadata().ok()?;
        let modified = metadata
            .modified()
            .ok()?
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Some(Version {
            file,
            number: modified.as_micros() as u64,
            bytes: metadata.len(),
        })
    }

    fn segment(&self, version: &Version, versioned: Name, segment: u64) -> Option<Vec<u8>> {
        let last = version.bytes.saturating_sub(1) / self.segment_bytes;
        let offset = (segment <= last).then(|| segment * self.segment_bytes)?;
        let mut content = vec![0; self.segment_bytes.min(version.bytes - offset) as usize];
        version.file.read_exact_at(&mut content, offset).ok()?;
        let builder = DataBuilder {
            freshness_ms: Some(self.freshness_ms),
            final_segment: Some(last),
        };
        Some(builder.encode(
            &versioned.with_number(kind::SEGMENT_COMPONENT, segment),
            &content,
        ))
    }
}
