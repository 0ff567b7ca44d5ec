//! Writes a request to a server, with its body as the client sends it.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::pool::Writer;
use crate::http1::framing::{self, LAST_CHUNK};
use crate::upload::Upload;

/// How long a server has to refuse a request that expects `100 Continue`, or to send that.
const CONTINUE_WAIT: Duration = Duration::from_millis(250);

/// How the sending of a request is going.
#[derive(Default)]
pub(super) struct Progress {
    /// `None` while it waits for the client.
    pub(super) written_at: Cell<Option<Instant>>,
    pub(super) may_continue: Notify,
    /// From then on the server may act, however the body ends.
    pub(super) is_head_sent: Cell<bool>,
}

/// Fails only if the client's body does.
pub(super) async fn write_request(
    mut writer: Writer,
    head: Bytes,
    upload: Option<(Rc<Upload>, bool, bool)>,
    progress: Rc<Progress>,
) -> io::Result<Option<Writer>> {
    let mut write = async |bytes: &[u8]| {
        progress.written_at.set(Some(Instant::now()));
        writer.write_all(bytes).await.is_ok() && writer.flush().await.is_ok()
    };
    let mut is_open = write(&head).await;
    progress.is_head_sent.set(is_open);
    if let Some((upload, is_chunked, expects_continue)) = upload {
        if expects_continue {
            let _ = timeout(CONTINUE_WAIT, progress.may_continue.notified()).await;
        }
        let mut index = 0;
        while is_open {
            progress.written_at.set(None);
            let Some(piece) = upload.piece(index).await? else {
                is_open = write(if is_chunked { LAST_CHUNK } else { &[] }).await;
                break;
            };
            index += 1;
            is_open = if is_chunked && !piece.is_empty() {
                write(&[framing::chunk_head(piece.len()).as_bytes(), &piece, b"\r\n"].concat())
                    .await
            } else {
                write(&piece).await
            };
        }
    }
    Ok(is_open.then_some(writer))
}
