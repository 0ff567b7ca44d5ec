//! What a request is stored and steered by.

use cluster::HttpUrl;

/// A URL's key in the store, and its steering hash.
#[derive(Clone)]
pub(crate) struct CacheKey {
    pub(crate) bytes: Vec<u8>,
    pub(crate) hash: u64,
}

impl CacheKey {
    pub(crate) fn new(url: &HttpUrl, seed: u64) -> Self {
        Self {
            bytes: of(url),
            hash: url.steering_hash(seed),
        }
    }
}

pub(crate) fn of(url: &HttpUrl) -> Vec<u8> {
    let mut key = Vec::with_capacity(1 + url.as_str().len());
    write(&mut key, url);
    key
}

#[inline]
pub(crate) fn write(key: &mut Vec<u8>, url: &HttpUrl) {
    key.clear();
    key.push(cache_node::namespace::HTTP);
    key.extend_from_slice(url.as_str().as_bytes());
}
