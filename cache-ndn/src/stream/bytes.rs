//! Reads and writes packets on a Unix or TCP connection.

use std::io;

use ndn::stream::first_frame;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::ingress::Ingress;
use crate::applications::Connection;
use crate::counters::Counter;

const READ_BYTES: usize = 32 << 10;

/// Serves until either end closes, or the peer sends what is no packet.
pub(super) async fn serve(
    mut ingress: Ingress,
    reader: impl AsyncRead + Unpin,
    writer: impl AsyncWrite + Unpin,
) {
    let connection = ingress.connection();
    let write = async {
        let _ = write(&connection, writer).await;
        // What it sent before it closed is still to be read.
        std::future::pending::<()>().await;
    };
    tokio::select! {
        _ = read(&mut ingress, reader) => {}
        () = write => {}
    }
}

async fn read(ingress: &mut Ingress, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(READ_BYTES);
    while reader.read_buf(&mut buffer).await? > 0 {
        let mut rest = &buffer[..];
        loop {
            match first_frame(rest) {
                Ok(Some(frame)) if ingress.receive(frame).await => rest = &rest[frame.len()..],
                Ok(Some(_)) => return Ok(()),
                Ok(None) => break,
                Err(malformed) => {
                    ingress.count(malformed.into());
                    return Ok(());
                }
            }
        }
        buffer.drain(..buffer.len() - rest.len());
    }
    if !buffer.is_empty() {
        ingress.count(Counter::Malformed);
    }
    Ok(())
}

async fn write(connection: &Connection, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
    loop {
        for part in connection.next_frames().await.chunks(2 * READ_BYTES) {
            writer.write_all(part).await?;
            connection.note_written(part.len());
        }
    }
}
