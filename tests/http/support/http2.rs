//! HTTP/2 by hand, since client libraries refuse some of what tests must send.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use compcol::hpack::{HeaderField, HpackDecoder, HpackEncoder};

use super::{Client, Message};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const GO_AWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const WINDOW: [u8; 4] = [0x40, 0, 0, 0];

/// One connection, with one request at a time.
pub(crate) struct Http2Client {
    socket: TcpStream,
    encoder: HpackEncoder,
    decoder: HpackDecoder,
    next_stream: u32,
    /// So much of each body is read at about half a megabyte a second.
    pub(crate) slow_bytes: usize,
}

impl Http2Client {
    pub(crate) fn new(address: SocketAddr) -> Self {
        Self::over(Client::new(address))
    }

    pub(crate) fn over(connection: Client) -> Self {
        let mut client = Self {
            socket: connection.0.into_inner(),
            encoder: HpackEncoder::new(),
            decoder: HpackDecoder::default(),
            next_stream: 1,
            slow_bytes: 0,
        };
        client.socket.set_nodelay(true).unwrap();
        client
            .socket
            .write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            .unwrap();
        client.send(SETTINGS, 0, 0, &[&[0, 4][..], &WINDOW].concat());
        client.send(WINDOW_UPDATE, 0, 0, &WINDOW);
        client
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let len = (payload.len() as u32).to_be_bytes();
        let frame = [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        self.socket.write_all(&frame).unwrap();
    }

    /// The final response, as HTTP/1 would write it.
    pub(crate) fn ask(
        &mut self,
        method: &str,
        host: &str,
        target: &[u8],
        fields: &str,
        body: &[u8],
    ) -> Message {
        let pseudo = [
            (":method", method.as_bytes()),
            (":scheme", b"http"),
            (":authority", host.as_bytes()),
            (":path", target),
        ];
        let plain = fields.lines().map(|line| line.split_once(": ").unwrap());
        let fields: Vec<_> = (pseudo.into_iter())
            .chain(plain.map(|(name, value)| (name, value.as_bytes())))
            .map(|(name, value)| HeaderField::new(name.to_lowercase().as_bytes(), value))
            .collect();
        let (block, stream) = (self.encoder.encode(&fields), self.next_stream);
        self.next_stream += 2;
        self.send(
            HEADERS,
            END_HEADERS | u8::from(body.is_empty()),
            stream,
            &block,
        );
        if !body.is_empty() {
            self.send(DATA, END_STREAM, stream, body);
        }
        self.response(stream)
    }

    fn response(&mut self, own_stream: u32) -> Message {
        let mut response = Message::default();
        loop {
            let mut head = [0; 9];
            self.socket.read_exact(&mut head).unwrap();
            let [high, middle, low, kind, flags, stream @ ..] = head;
            let mut payload = vec![0; u32::from_be_bytes([0, high, middle, low]) as usize];
            self.socket.read_exact(&mut payload).unwrap();
            match kind {
                GO_AWAY => panic!("the connection ended: {payload:?}"),
                SETTINGS if flags == 0 => self.send(SETTINGS, 1, 0, &[]),
                _ if u32::from_be_bytes(stream) != own_stream => continue,
                RESET => return response,
                DATA => {
                    if response.body.len() < self.slow_bytes {
                        thread::sleep(Duration::from_micros(2 * payload.len() as u64));
                    }
                    response.body.extend(payload);
                }
                HEADERS => response.head = self.read_head(&payload),
                _ => {}
            }
            if kind <= HEADERS && flags & END_STREAM != 0 {
                response.is_whole = true;
                return response;
            }
        }
    }

    fn read_head(&mut self, block: &[u8]) -> String {
        let mut head = String::new();
        for HeaderField { name, value, .. } in self.decoder.decode(block).unwrap() {
            let (name, value) = (
                String::from_utf8_lossy(&name),
                String::from_utf8_lossy(&value),
            );
            let _ = write!(head, "{name}: {value}\r\n");
        }
        head.replacen(":status:", "HTTP/2", 1)
    }
}
