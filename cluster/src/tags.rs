//! The tags by which HTTP responses are purged.

const MAX_TAGS: usize = 256;
const MAX_TAG_BYTES: usize = 1024;

/// The tags in a field's value. Some fields have spaces between them, and some commas.
#[inline]
pub fn tags_in(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = value.split(|&byte| byte == b',' || byte.is_ascii_whitespace());
    words.filter(|word| !word.is_empty())
}

/// The tags that these values name for one purge.
pub fn tags_to_purge<'a>(values: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, String> {
    let tags: Vec<_> = values.flat_map(tags_in).take(MAX_TAGS + 1).collect();
    if !(1..=MAX_TAGS).contains(&tags.len()) {
        Err(format!("a purge by tag names 1 to {MAX_TAGS} tags"))
    } else if tags.iter().any(|tag| tag.len() > MAX_TAG_BYTES) {
        Err(format!("a tag is at most {MAX_TAG_BYTES} bytes"))
    } else {
        Ok(tags.into_iter().map(<[u8]>::to_vec).collect())
    }
}
