//! The objects of the model, whose every byte says where it came from.

use std::fmt;

pub(super) const OBJECTS: usize = 8;
/// The prefixes that divide the objects among them.
pub(super) const FOLDERS: [&str; 2] = ["/even/", "/odd/"];
/// A body is one line of this length, over and over. Ranges keep to whole lines.
pub(super) const LINE: usize = 32;

pub(super) fn path(object: usize) -> String {
    format!("{}{object}", FOLDERS[object % FOLDERS.len()])
}

pub(super) fn url(object: usize) -> String {
    format!("http://a.test{}", path(object))
}

/// The first three are stored in three slices each.
pub(super) fn lines(object: usize) -> usize {
    if object < 3 { 9000 } else { 20 }
}

/// What the origin tells caches about a public reply. Two objects keep revalidation going.
pub(super) fn public_fields(object: usize) -> &'static str {
    match object {
        2 => "Cache-Control: max-age=1",
        3 => "Cache-Control: max-age=1, stale-while-revalidate=600",
        _ => "Cache-Control: max-age=600",
    }
}

/// A client for whom the origin makes replies that nobody else may see.
pub(super) struct User {
    pub(super) name: &'static str,
    /// The request's field that holds the name.
    pub(super) field: &'static str,
    /// What the origin tells caches about those replies.
    pub(super) reply_fields: &'static str,
}

/// One for each reason not to share a reply.
pub(super) const USERS: [User; 4] = [
    User {
        name: "private",
        field: "Cookie",
        reply_fields: "Cache-Control: private, max-age=600",
    },
    User {
        name: "no-store",
        field: "Authorization",
        reply_fields: "Cache-Control: no-store",
    },
    User {
        name: "authorized",
        field: "Authorization",
        reply_fields: "Cache-Control: max-age=600",
    },
    User {
        name: "guessed",
        field: "Cookie",
        reply_fields: "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT",
    },
];

/// What one line of a body says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp {
    pub(super) object: usize,
    pub(super) version: u64,
    /// The name of the user that it was made for, unless it is public.
    pub(super) user: Option<&'static str>,
}

impl Stamp {
    pub(super) fn body(self, lines: usize) -> String {
        format!("{:1$}\n", format!("{self:?}"), LINE - 1).repeat(lines)
    }

    /// The stamp of each run of equal lines, or `None` if the origin never wrote some line.
    pub(super) fn all_in(body: &[u8]) -> Option<Vec<Self>> {
        let mut lines: Vec<_> = body.chunks_exact(LINE).collect();
        lines.dedup();
        lines.into_iter().map(Self::parse).collect()
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(line).ok()?.split_whitespace();
        let (target, version, name) = (words.next()?, words.next()?, words.next()?);
        let stamp = Self {
            object: (0..OBJECTS).find(|&object| path(object) == target)?,
            version: version.strip_prefix('v')?.parse().ok()?,
            user: USERS.iter().map(|user| user.name).find(|&it| it == name),
        };
        (stamp.body(1).as_bytes() == line).then_some(stamp)
    }
}

impl fmt::Debug for Stamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.unwrap_or("public");
        write!(out, "{} v{} {user}", path(self.object), self.version)
    }
}
