//! Gives a laid-out response its body.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use cache_store::now_ms;
use futures_util::stream;

use super::hit_handler::HitHandler;
use crate::fetch::refill::BodySource;
use crate::respond::{self, Layout, Part};
use crate::response::{Body, Response, Source, body_of};
use crate::store::arriving::ArrivingBody;

enum Reader {
    Text(Bytes),
    Body(HitHandler),
}

/// The response to the source's request, or `None` if its body cannot be had.
pub(super) async fn serve(
    source: BodySource,
    arriving: Option<&Arc<ArrivingBody>>,
) -> Option<Response> {
    let (request, cached) = (&source.session.request, &source.response);
    let Layout {
        status,
        headers,
        parts,
    } = respond::lay_out(request, cached, arriving.is_some(), now_ms());
    let meta = cached.meta;
    let served = |body, is_fetching| Response {
        source: Some(Box::new(Source {
            meta,
            is_fetching,
            is_hit: false,
        })),
        ..Response::new(status, headers, body)
    };
    if let ([Part::Body(bytes)], Some(whole)) = (&parts[..], &cached.body) {
        return Some(served(
            body_of(whole.slice(bytes.start as usize..bytes.end as usize)),
            false,
        ));
    }
    // Only the first part of a long body reads what is arriving, so that no later one holds that up.
    let (is_short, is_only_part) = (!cached.meta.is_sliced(), parts.len() == 1);
    let (source, mut is_first) = (Rc::new(source), true);
    let (mut readers, mut is_fetching) = (VecDeque::new(), false);
    for part in parts {
        readers.push_back(match part {
            Part::Text(text) => Reader::Text(text),
            Part::Body(bytes) => {
                let arriving = arriving.filter(|_| is_first || is_short);
                let mut reader = HitHandler::new(source.clone(), bytes, arriving, is_only_part);
                reader
                    .prepare(std::mem::take(&mut is_first))
                    .await
                    .then_some(())?;
                is_fetching |= reader.is_fetching();
                Reader::Body(reader)
            }
        });
    }
    Some(served(streamed(readers), is_fetching))
}

fn streamed(readers: VecDeque<Reader>) -> Body {
    Box::pin(stream::try_unfold(readers, async |mut readers| {
        while let Some(reader) = readers.pop_front() {
            match reader {
                Reader::Text(text) => return Ok(Some((text, readers))),
                Reader::Body(mut reader) => {
                    if let Some(piece) = reader.next().await? {
                        readers.push_front(Reader::Body(reader));
                        return Ok(Some((piece.into_bytes(), readers)));
                    }
                }
            }
        }
        Ok(None)
    }))
}
