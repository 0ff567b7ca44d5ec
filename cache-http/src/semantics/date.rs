//! Dates, read as leniently as RFC 9111 asks of a cache.

use std::time::UNIX_EPOCH;

use super::headers::Headers;

const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];

/// The date in the field with this name, in milliseconds since 1970.
pub(crate) fn date_ms(headers: &Headers, name: &str) -> Option<u64> {
    let text = str::from_utf8(headers.get(name)?).ok()?;
    let time = httpdate::parse_http_date(text).ok().or_else(|| {
        // Letter case does not count, and neither does a weekday that does not fit the date.
        let (weekday, rest) = text.split_at(text.find([',', ' '])?);
        let rest = in_usual_case(rest);
        let is_short = weekday.len() == 3;
        WEEKDAYS.iter().find_map(|&day| {
            let day = if is_short { &day[..3] } else { day };
            httpdate::parse_http_date(&format!("{day}{rest}")).ok()
        })
    })?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64)
}

/// A date's only words after the weekday are its month and its zone.
fn in_usual_case(text: &str) -> String {
    let mut text = text.to_ascii_lowercase().replace("gmt", "GMT");
    if let Some(month) = text.find(|letter: char| letter.is_ascii_lowercase()) {
        text[month..=month].make_ascii_uppercase();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::{Headers, date_ms};

    #[test]
    fn letter_case_and_the_weekday_do_not_count_but_the_form_does() {
        let read = |text| date_ms(&Headers::of(&format!("Expires: {text}")), "expires");
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "SUN, 06 NOV 1994 08:49:37 gMT",
            "Mon, 06 Nov 1994 08:49:37 GMT",
            "sunday, 06-nov-94 08:49:37 gmt",
            "Thu nov  6 08:49:37 1994",
        ] {
            assert_eq!(read(text), Some(784_111_777_000), "{text}");
        }
        for text in [
            "0",
            "",
            "é é",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun 06 Nov 1994 08:49:37 GMT",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
