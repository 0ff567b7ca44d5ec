//! Names, packets, link fragments and the publisher.

mod names;
mod packets;
mod publisher;
mod reassembly;
