//! The short ways to write a value: one in place of a list, and `false` for none.

use std::fmt::{self, Display};
use std::ops::Deref;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const MAX_LIST_LEN: usize = 256;
const MAX_ITEM_BYTES: usize = 1024;

/// Values that are written as a list, or as the only one.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: FromStr<Err: Display>> List<T> {
    pub(crate) fn read(value: toml::Value) -> Result<Self, String> {
        let items = match value {
            toml::Value::Array(items) => items,
            toml::Value::Boolean(false) => Vec::new(),
            only => vec![only],
        };
        if items.len() > MAX_LIST_LEN {
            return Err(format!("a list can have at most {MAX_LIST_LEN} values"));
        }
        let read = |item| {
            let text = match item {
                toml::Value::String(text) => text,
                toml::Value::Integer(number) => number.to_string(),
                _ => return Err("this needs text in quotes, or a list of such".to_owned()),
            };
            if text.len() > MAX_ITEM_BYTES {
                return Err(format!("a value can have at most {MAX_ITEM_BYTES} bytes"));
            }
            text.trim().parse().map_err(|error| format!("{error}"))
        };
        items
            .into_iter()
            .map(read)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl<T: Display> Display for List<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.iter().map(T::to_string).collect::<Vec<_>>().join(", "))
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::read(toml::Value::deserialize(input)?).map_err(de::Error::custom)
    }
}

impl<T: Display> Serialize for List<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &self[..] {
            [only] => out.collect_str(only),
            all => out.collect_seq(all.iter().map(T::to_string)),
        }
    }
}

/// A value, or `false` for none.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OrFalse<T>(pub(crate) Option<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OrFalse<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(input)? {
            toml::Value::Boolean(false) => Ok(Self(None)),
            value => (T::deserialize(value).map(|value| Self(Some(value))))
                .map_err(|error| de::Error::custom(error.message())),
        }
    }
}

impl<T: Serialize> Serialize for OrFalse<T> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(value) => value.serialize(out),
            None => out.serialize_bool(false),
        }
    }
}
