//! Reads and writes packets on a WebSocket, one in each binary message.

use std::time::Duration;

use futures_util::{Sink, SinkExt, Stream, StreamExt};
use ndn::stream::{MAX_FRAME_BYTES, first_frame};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::handshake::server::Request;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_hdr_async_with_config};

use super::ingress::Ingress;
use super::locality;
use crate::applications::Connection;
use crate::counters::Counter;

const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
const BUFFER_BYTES: usize = 32 << 10;

/// Gives the socket, and whether its request is one that a local application could have made.
#[allow(
    clippy::result_large_err,
    reason = "the library chooses the callback's type"
)]
pub(super) async fn accept(stream: TcpStream) -> Option<(WebSocketStream<TcpStream>, bool)> {
    let config = WebSocketConfig::default()
        .read_buffer_size(BUFFER_BYTES)
        .write_buffer_size(BUFFER_BYTES)
        // Bounds the pongs of a peer that pings and does not read.
        .max_write_buffer_size(4 * BUFFER_BYTES)
        .max_frame_size(Some(MAX_FRAME_BYTES))
        .max_message_size(Some(MAX_FRAME_BYTES));
    let mut may_be_local = false;
    let inspect = |request: &Request, response| {
        may_be_local = locality::is_local_request(request);
        Ok(response)
    };
    let handshake = accept_hdr_async_with_config(stream, inspect, Some(config));
    let socket = tokio::time::timeout(HANDSHAKE_PATIENCE, handshake).await;
    Some((socket.ok()?.ok()?, may_be_local))
}

/// Serves until either end closes, or the peer breaks the protocol.
pub(super) async fn serve(mut ingress: Ingress, socket: WebSocketStream<TcpStream>) {
    let (connection, (writer, reader)) = (ingress.connection(), socket.split());
    tokio::select! {
        () = read(&mut ingress, reader) => {}
        _ = write(&connection, writer) => {}
    }
}

async fn read(
    ingress: &mut Ingress,
    mut reader: impl Stream<Item = Result<Message, Error>> + Unpin,
) {
    while let Some(message) = reader.next().await {
        match message {
            Ok(Message::Binary(frame)) if !ingress.receive(&frame).await => return,
            Ok(Message::Text(_)) => ingress.count(Counter::Malformed),
            Ok(_) => {}
            Err(Error::Capacity(_) | Error::Utf8(_)) => return ingress.count(Counter::Malformed),
            Err(_) => return,
        }
    }
}

async fn write(
    connection: &Connection,
    mut writer: impl Sink<Message, Error = Error> + Unpin,
) -> Result<(), Error> {
    loop {
        let frames = connection.next_frames().await;
        let mut rest = &frames[..];
        while let Ok(Some(frame)) = first_frame(rest) {
            writer.feed(Message::binary(frame.to_vec())).await?;
            connection.note_written(frame.len());
            rest = &rest[frame.len()..];
        }
        writer.flush().await?;
    }
}
