//! Parsers for the numbers in flags.

/// Parses a flag's number from 0 to 10¹².
pub fn amount(text: &str) -> Result<f64, String> {
    let number = text
        .trim()
        .parse()
        .ok()
        .filter(|number| (0.0..=1e12).contains(number));
    number.ok_or_else(|| "expected a number from 0 up".to_owned())
}

/// Parses a flag's share from 0 to 1, or its percentage.
pub(crate) fn share(text: &str) -> Result<f64, String> {
    let number = fraction(text).ok().filter(|&number| number <= 1.0);
    number.ok_or_else(|| "expected a share from 0 to 1, such as 0.25 or 25%".to_owned())
}

/// Parses a flag's number from 0 up, or its percentage.
pub(crate) fn fraction(text: &str) -> Result<f64, String> {
    match text.trim().strip_suffix('%') {
        Some(percent) => amount(percent).map(|percent| percent / 100.0),
        None => amount(text),
    }
}

/// Parses a flag's duration into milliseconds, which is the unit of a bare number.
pub(crate) fn milliseconds(text: &str) -> Result<f64, String> {
    let duration = || humantime::parse_duration(text).map(|time| time.as_nanos() as f64 / 1e6);
    let parsed = amount(text).or_else(|_| duration());
    parsed.map_err(|_| "expected milliseconds, or a duration such as 1.5s".to_owned())
}
