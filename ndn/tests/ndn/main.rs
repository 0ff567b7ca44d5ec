//! Names, packets, link fragments, the publisher and the fetcher.

mod fetch;
mod names;
mod packets;
mod publisher;
mod reassembly;
mod stream;
