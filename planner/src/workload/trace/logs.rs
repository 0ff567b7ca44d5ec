//! One line of a web server's or a proxy's log, and the times in logs.

use std::time::UNIX_EPOCH;

use super::record::{MAX_SIZE, Record};

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

pub(super) struct Line<'a> {
    pub(super) record: Record<'a>,
    /// Whether it is a GET answered with a whole object.
    pub(super) cacheable: bool,
}

pub(super) fn is_cacheable(method: &str, status: &str) -> bool {
    method.eq_ignore_ascii_case("GET") && matches!(status, "200" | "203")
}

/// `HOST IDENT USER [TIME] "METHOD TARGET VERSION" STATUS SIZE`, and anything after.
pub(super) fn access(text: &str) -> Option<Line<'_>> {
    let (before, rest) = text.split_once(" [")?;
    let (time, rest) = rest.split_once("] \"")?;
    let mut quotes = rest.match_indices("\" ").map(|(at, _)| at);
    let end = quotes.find(|&at| !rest[..at].ends_with('\\'))?;
    let mut request = rest[..end].split(' ');
    let (method, name) = (request.next()?, request.next().unwrap_or_default());
    let mut after = rest[end + 1..].split_ascii_whitespace();
    let (status, size) = (after.next()?, after.next()?);
    // Some servers put their own name first.
    let client = before.split_ascii_whitespace().rev().take(3).last()?;
    let size = if size == "-" { 0 } else { size.parse().ok()? };
    line(method, status, name, client, size, access_time(time)?)
}

/// `TIME ELAPSED CLIENT RESULT/STATUS SIZE METHOD URL`, and anything after.
pub(super) fn squid(text: &str) -> Option<Line<'_>> {
    let mut fields = text.split_ascii_whitespace();
    let time = fields
        .next()?
        .parse()
        .ok()
        .filter(|time: &f64| (0.0..1e11).contains(time))?;
    let client = fields.nth(1)?;
    let (_, status) = fields.next()?.split_once('/')?;
    let size = fields.next()?.parse().ok()?;
    line(fields.next()?, status, fields.next()?, client, size, time)
}

fn line<'a>(
    method: &str,
    status: &str,
    name: &'a str,
    client: &'a str,
    size: u64,
    time: f64,
) -> Option<Line<'a>> {
    let valid =
        status.len() == 3 && status.bytes().all(|byte| byte.is_ascii_digit()) && size <= MAX_SIZE;
    valid.then(|| Line {
        record: Record {
            name,
            client: Some(client),
            size: Some(size.max(1)),
            time: Some(time),
            count: 1.0,
        },
        cacheable: is_cacheable(method, status) && !name.is_empty(),
    })
}

/// `10/Oct/2000:13:55:36 -0700`, or ISO 8601.
fn access_time(text: &str) -> Option<f64> {
    let Some((day, rest)) = text.split_once('/') else {
        return iso_time(text);
    };
    let (month, rest) = rest.split_once('/')?;
    let month = 1 + MONTHS
        .iter()
        .position(|name| name.eq_ignore_ascii_case(month))?;
    let (year, clock) = rest.split_once(':')?;
    iso_time(&format!("{year}-{month:02}-{day:0>2} {clock}"))
}

/// Seconds since 1970 for `2000-10-10T13:55:36.5-07:00`. The seconds and the zone may be left out.
pub(super) fn iso_time(text: &str) -> Option<f64> {
    let (date, rest) = (text.get(..10)?, text.get(11..)?);
    let (clock, zone) = rest.split_at(rest.find([' ', '+', '-', 'Z', 'z']).unwrap_or(rest.len()));
    let offset = match zone.trim().replace(':', "").as_str() {
        "" | "Z" | "z" | "UTC" | "GMT" => 0,
        zone if zone.len() == 5 => zone.parse::<i32>().ok()?,
        _ => return None,
    };
    let seconds = if clock.len() == 5 { ":00" } else { "" };
    let local = humantime::parse_rfc3339_weak(&format!("{date} {clock}{seconds}")).ok()?;
    let local = local.duration_since(UNIX_EPOCH).ok()?.as_secs_f64();
    Some(local - f64::from(offset / 100 * 3600 + offset % 100 * 60))
}
