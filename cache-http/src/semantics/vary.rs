//! Which variant of a response a request selects.

use http::HeaderName;

use super::fields::{as_cgi_reads, elements, list};
use super::headers::{Fields, Headers};

/// The fields that a response varies by: in lower case, sorted, and joined by commas.
pub(crate) fn names(response: &Headers) -> String {
    let lower = |name| String::from_utf8_lossy(name).to_ascii_lowercase();
    let mut names: Vec<_> = list(response, "vary").map(lower).collect();
    names.sort_unstable();
    names.dedup();
    names.join(",")
}

/// Whether `Vary` holds only names of fields.
pub(crate) fn can_be_matched(response: &Headers) -> bool {
    list(response, "vary").all(|name| name != b"*" && HeaderName::from_bytes(name).is_ok())
}

/// Whether the request has a field that an origin may take for one of those, under another spelling.
pub(crate) fn is_evaded(response: &Headers, request: &Headers) -> bool {
    list(response, "vary").any(|name| {
        request.iter().any(|(own, _)| {
            own.len() == name.len()
                && !own.eq_ignore_ascii_case(name)
                && as_cgi_reads(own) == as_cgi_reads(name)
        })
    })
}

/// Appends the request's values of `names`, so that two requests append the same only if they match.
pub(crate) fn write_selection(out: &mut Vec<u8>, names: &str, request: &(impl Fields + ?Sized)) {
    for name in names.split_terminator(',') {
        // No field's value can hold CR, LF or NUL.
        out.push(b'\n');
        out.extend(request.lines(name).next().map(|_| b'='));
        // Nothing says that the field is a list, so an empty member may matter.
        let all = request.lines(name).flat_map(elements);
        match name {
            "accept-encoding" | "accept-language" => write_set(out, all),
            // These are no lists, so a space beside a comma may matter.
            "cookie" | "authorization" | "user-agent" | "referer" | "origin" => {
                write_each(out, request.lines(name));
            }
            _ => write_each(out, all),
        }
    }
}

fn write_each<'a>(out: &mut Vec<u8>, items: impl Iterator<Item = &'a [u8]>) {
    for item in items {
        out.extend_from_slice(item);
        out.push(b'\r');
    }
}

/// For lists whose order and letter case mean nothing. Only the first few members are sorted, so
/// that a hit allocates nothing.
fn write_set<'a>(out: &mut Vec<u8>, mut items: impl Iterator<Item = &'a [u8]>) {
    let (start, mut first) = (out.len(), [&[][..]; 16]);
    let count = first
        .iter_mut()
        .zip(&mut items)
        .map(|(place, item)| *place = item)
        .count();
    let lower = |item: &'a [u8]| item.iter().map(u8::to_ascii_lowercase);
    first[..count].sort_unstable_by(|one, other| lower(one).cmp(lower(other)));
    write_each(out, first[..count].iter().copied().chain(items));
    out[start..].make_ascii_lowercase();
}

/// What [`write_selection`] writes.
pub(crate) fn selection(names: &str, request: &Headers) -> Vec<u8> {
    let mut selection = Vec::new();
    write_selection(&mut selection, names, request);
    selection
}

#[cfg(test)]
mod tests {
    use crate::semantics::headers::Headers;

    #[test]
    fn requests_match_only_if_their_fields_mean_the_same() {
        let select = |lines| super::selection("a,accept-encoding,b", &Headers::of(lines));
        assert_eq!(select("a: 1, 2"), select("a: 1\na: 2\nc: 3"));
        assert_eq!(
            select("accept-encoding: br,GZIP"),
            select("accept-encoding: gzip, br")
        );
        let distinct = [
            "",
            "a: ",
            "a: 1",
            "b: 1",
            "a: 1,2",
            "a: 2,1",
            "a: 1,",
            "a: ,1",
            "a: \na: 1,2",
            "a: \"1, 2\"",
            "a: \"1,2\"",
        ];
        let selections: std::collections::HashSet<_> = distinct.into_iter().map(select).collect();
        assert_eq!(selections.len(), distinct.len());
    }
}
