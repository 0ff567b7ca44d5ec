//! The header fields that rules set and remove.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use toml::Value;

const MAX_FIELDS: usize = 32;
const MAX_NAME_BYTES: usize = 256;
const MAX_VALUE_BYTES: usize = 4096;
/// They frame a message, say which bytes it has, or keep it from going round in circles.
const FIXED: [&str; 17] = [
    "cdn-loop",
    "connection",
    "content-length",
    "content-range",
    "expect",
    "http2-settings",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "keep-alive",
    "proxy-connection",
    "range",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fields, each with its new value, or with none if it is removed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FieldEdits(Vec<(String, Option<String>)>);

impl FieldEdits {
    /// Each name as the rule writes it, and its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        (self.0.iter()).map(|(name, value)| (name.as_str(), value.as_deref()))
    }

    /// Whether it changes nothing.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it sets or removes this field.
    #[inline]
    pub fn has(&self, name: &[u8]) -> bool {
        (self.0.iter()).any(|(own, _)| own.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The value that it gives this field.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.iter()
            .find(|edit| edit.0.eq_ignore_ascii_case(name))?
            .1
    }

    /// Adds those of a later rule.
    pub(super) fn extend(&mut self, later: &Self) {
        self.0.retain(|(name, _)| !later.has(name.as_bytes()));
        self.0.extend_from_slice(&later.0);
    }

    fn read(table: Value) -> Result<Self, String> {
        let Value::Table(table) = table else {
            return Err("this needs a table such as { X-Site = \"a\", Server = false }".to_owned());
        };
        if table.len() > MAX_FIELDS {
            return Err(format!("a rule can change at most {MAX_FIELDS} fields"));
        }
        let mut edits = Self::default();
        for (name, value) in table {
            check_name(&name)?;
            if edits.has(name.as_bytes()) {
                return Err(format!("the field {name} is here twice"));
            }
            let value =
                read_value(value).map_err(|cause| format!("the value of {name} {cause}"))?;
            edits.0.push((name, value));
        }
        Ok(edits)
    }
}

fn check_name(name: &str) -> Result<(), String> {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'+-.^_`|~".contains(&byte);
    let lower = name.to_ascii_lowercase();
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.bytes().all(is_token) {
        Err(format!("{name:?} is not the name of a field"))
    } else if FIXED.contains(&&*lower) || lower.starts_with("hashroute-") {
        Err(format!("the cache writes {name}, so no rule can change it"))
    } else {
        Ok(())
    }
}

fn read_value(value: Value) -> Result<Option<String>, String> {
    let text = match value {
        Value::Boolean(false) => return Ok(None),
        Value::String(text) => text.trim_matches([' ', '\t']).to_owned(),
        Value::Integer(number) => number.to_string(),
        _ => return Err("must be text in quotes, or false to remove it".to_owned()),
    };
    let is_variable = |word: &str| {
        let name = word.strip_prefix('$').unwrap_or_default();
        !name.is_empty() && (name.bytes()).all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    if text.len() > MAX_VALUE_BYTES {
        Err(format!("is over {MAX_VALUE_BYTES} bytes"))
    } else if text.contains(|letter: char| letter.is_control() && letter != '\t') {
        Err("has a line break or another control character".to_owned())
    } else if is_variable(&text) {
        Err(format!("is fixed text, and {text} looks like a variable"))
    } else {
        Ok(Some(text).filter(|text| !text.is_empty()))
    }
}

impl<'de> Deserialize<'de> for FieldEdits {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::read(Value::deserialize(input)?).map_err(de::Error::custom)
    }
}

impl Serialize for FieldEdits {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let edits = (self.iter()).map(|(name, value)| (name, value.unwrap_or_default()));
        edits.collect::<BTreeMap<_, _>>().serialize(out)
    }
}
