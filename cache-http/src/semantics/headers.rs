//! A message's fields, in the order and letter case that they came in.

use bytes::Bytes;

/// The fields of a message, however they were parsed.
pub(crate) trait Fields {
    /// The value of each line with this name, in any letter case.
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]>;
}

impl Fields for [httparse::Header<'_>] {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        self.iter()
            .filter(move |field| field.name.eq_ignore_ascii_case(name))
            .map(|field| field.value)
    }
}

/// Names and values. A parser has checked them, or we made them of checked parts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Headers(Vec<(Bytes, Bytes)>);

impl Fields for Headers {
    fn lines(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named = self.iter().filter(move |field| is_named(field.0, name));
        named.map(|field| field.1)
    }
}

pub(crate) fn is_named(own: &[u8], name: &str) -> bool {
    own.eq_ignore_ascii_case(name.as_bytes())
}

impl Headers {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// The first line with this name.
    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        let field = self.iter().find(|field| is_named(field.0, name));
        field.map(|field| field.1)
    }

    pub(crate) fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// Leaves one line with this name, in the place and the spelling of the first if there is one.
    pub(crate) fn set(&mut self, name: &'static str, value: impl Into<Bytes>) {
        let mut value = Some(value.into());
        self.0.retain_mut(|(own, old)| {
            !is_named(own, name) || value.take().map(|value| *old = value).is_some()
        });
        self.0.extend(value.map(|value| (name.into(), value)));
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.retain(|field| !is_named(&field.0, name));
    }

    /// Takes out the lines whose names match.
    pub(crate) fn extract(&mut self, mut matches: impl FnMut(&[u8]) -> bool) -> Self {
        Self(self.0.extract_if(.., |field| matches(&field.0)).collect())
    }

    pub(crate) fn append(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    /// Adds `member` to a list, leaving one line, since many programs read only the first.
    pub(crate) fn extend_list(&mut self, name: &'static str, member: &str) {
        let mut lines: Vec<_> = self.lines(name).collect();
        lines.push(member.as_bytes());
        let joined = lines.join(&b", "[..]);
        self.set(name, joined);
    }

    /// Appends them as HTTP/1.1 writes them.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (name, value) in self.iter() {
            for part in [name, b": ", value, b"\r\n"] {
                out.extend_from_slice(part);
            }
        }
    }

    /// Reads what [`Self::write`] wrote.
    pub(crate) fn read(text: &Bytes) -> Self {
        let field = |line: &[u8]| {
            let (name, rest) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            Some((text.slice_ref(name), text.slice_ref(rest[1..].trim_ascii())))
        };
        text.split(|&byte| byte == b'\n')
            .filter_map(field)
            .collect()
    }

    #[cfg(test)]
    pub(crate) fn of(lines: &str) -> Self {
        Self::read(&lines.to_owned().into())
    }
}

impl FromIterator<(Bytes, Bytes)> for Headers {
    fn from_iter<T: IntoIterator<Item = (Bytes, Bytes)>>(fields: T) -> Self {
        Self(fields.into_iter().collect())
    }
}
