//! Checks AWS Signature Version 4 as a bucket does, but for the time.

use sha2::{Digest, Sha256};

use crate::origin::{hex, sha256, target};
use crate::wire::Message;

/// For keys no longer than a block.
fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    let padded = |pad: u8| -> Vec<u8> {
        let bytes = key.iter().copied().chain(std::iter::repeat(0));
        bytes.take(64).map(|byte| byte ^ pad).collect()
    };
    let inner = Sha256::digest([&padded(0x36), text.as_bytes()].concat());
    Sha256::digest([&padded(0x5c), &inner[..]].concat()).to_vec()
}

/// Whether `request` is signed, in `Authorization` or its query, with the secret `KEY-secret`.
pub(crate) fn is_signed(request: &Message) -> bool {
    let ((path, query), authorization) = (target(request), request.field("authorization"));
    let mut parameters: Vec<_> = query.split('&').collect();
    let part = |name: &str| {
        let in_query = parameters.iter().map(|pair| pair.strip_prefix("X-Amz-"));
        let mut pairs = authorization.split([' ', ',']).chain(in_query.flatten());
        let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        value.map(|value| value.replace("%2F", "/"))
    };
    let [Some(credential), Some(names), Some(signature)] =
        ["Credential", "SignedHeaders", "Signature"].map(part)
    else {
        return false;
    };
    let (date, payload) = match part("Date") {
        Some(date) => (date, "UNSIGNED-PAYLOAD".into()),
        None => (
            request.field("x-amz-date"),
            request.field("x-amz-content-sha256"),
        ),
    };
    parameters.retain(|pair| !pair.starts_with("X-Amz-Signature="));
    parameters.sort_unstable();
    let fields = names.split(';');
    let fields: Vec<_> = fields
        .map(|name| format!("{name}:{}\n", request.field(name)))
        .collect();
    let (method, query, fields) = (request.word(0), parameters.join("&"), fields.concat());
    let canonical = [method, path, &query, &fields, &names, &payload].join("\n");

    let (key, scope) = credential.split_once('/').unwrap();
    let text = format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n{}", sha256(canonical));
    let secret = format!("AWS4{key}-secret").into_bytes();
    let steps = scope.split('/').chain([text.as_str()]);
    hex(&steps.fold(secret, |key, step| hmac(&key, step))) == signature
}
