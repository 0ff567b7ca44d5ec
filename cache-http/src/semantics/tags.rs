//! The tags that an origin gives a response, for purging it by.

use cluster::tags_in;

use super::fields::split_once;
use super::headers::{Headers, is_named};

pub(crate) const TAG_FIELDS: [&str; 3] = ["Surrogate-Key", "Cache-Tag", "xkey"];

pub(crate) fn is_tag_field(name: &[u8]) -> bool {
    TAG_FIELDS.iter().any(|own| is_named(name, own))
}

pub(crate) fn of(response: &Headers) -> impl Iterator<Item = &[u8]> {
    let fields = response.iter().filter(|field| is_tag_field(field.0));
    fields.flat_map(|field| tags_in(field.1))
}

/// The same, of fields as HTTP/1.1 writes them.
pub(crate) fn of_written(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    let fields = (head.split(|&byte| byte == b'\n')).filter_map(|line| split_once(line, b':'));
    (fields.filter(|field| is_tag_field(field.0))).flat_map(|field| tags_in(field.1))
}
