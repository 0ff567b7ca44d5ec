//! Patterns of hosts, paths and names, in which a star stands for any text.

use std::fmt::{self, Write};
use std::ops::Deref;
use std::str::FromStr;

use crate::HttpUrl;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Glob {
    text: String,
    tokens: Vec<Token>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token {
    Byte(u8),
    /// Any text without a slash.
    InSegment,
    Anything,
}

impl Token {
    fn is_star(self) -> bool {
        !matches!(self, Self::Byte(_))
    }

    /// Whether it can stand for whatever `other` does.
    fn takes(self, other: Self) -> bool {
        match self {
            Self::Byte(_) => self == other,
            Self::InSegment => !matches!(other, Self::Byte(b'/') | Self::Anything),
            Self::Anything => true,
        }
    }
}

impl Glob {
    /// One in which `*` is any text.
    pub(super) fn of_name(text: &str) -> Self {
        Self::new(text, Token::Anything)
    }

    /// One in which `*` stops at a slash, and `**` does not.
    pub(super) fn of_path(text: &str) -> Self {
        Self::new(text, Token::InSegment)
    }

    /// All paths that start with `prefix`, whose own stars are plain text.
    pub(super) fn starting_with(prefix: &str) -> Self {
        let tokens = prefix.bytes().map(Token::Byte).chain([Token::Anything]);
        Self {
            text: format!("{prefix}**"),
            tokens: tokens.collect(),
        }
    }

    fn new(text: &str, star: Token) -> Self {
        let mut tokens = Vec::<Token>::new();
        for byte in text.bytes() {
            match (byte, tokens.last_mut()) {
                (b'*', Some(last)) if last.is_star() => *last = Token::Anything,
                (b'*', _) => tokens.push(star),
                _ => tokens.push(Token::Byte(byte)),
            }
        }
        let text = text.to_owned();
        Self { text, tokens }
    }

    /// The same as a regular expression, in which each star is a run of bytes of one of these classes.
    pub(super) fn to_regex(&self, in_segment: &str, anything: &str) -> String {
        let mut regex = String::new();
        for token in &self.tokens {
            let _ = match token {
                Token::Byte(byte) => write!(regex, r"\x{byte:02x}"),
                Token::InSegment => write!(regex, "{in_segment}*"),
                Token::Anything => write!(regex, "{anything}*"),
            };
        }
        regex
    }

    /// Whether it is certain to match all that `other` does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.lines_up(other, false)
    }

    /// Whether some text matches both.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.lines_up(other, true)
    }

    /// Walks both from their starts. Our stars take the other's tokens, and if `is_mutual` its stars ours.
    fn lines_up(&self, other: &Self, is_mutual: bool) -> bool {
        let (ours, theirs) = (&self.tokens, &other.tokens);
        let mut reached = vec![false; theirs.len() + 1];
        reached[0] = true;
        for own in ours.iter().copied().map(Some).chain([None]) {
            let mut next = vec![false; reached.len()];
            for at in 0..reached.len() {
                if !reached[at] {
                    continue;
                }
                next[at] |= own.is_some_and(Token::is_star);
                let Some(&their) = theirs.get(at) else {
                    continue;
                };
                let is_their_star = is_mutual && their.is_star();
                reached[at + 1] |=
                    is_their_star || own.is_some_and(|own| own.is_star() && own.takes(their));
                next[at + 1] |= own == Some(their);
                next[at] |= is_their_star && own.is_some_and(|own| their.takes(own));
            }
            if own.is_none() || !next.contains(&true) {
                return own.is_none() && reached[theirs.len()];
            }
            reached = next;
        }
        false
    }
}

macro_rules! kind_of_glob {
    ($($name:ident),*) => {$(
        #[derive(Clone, Debug, PartialEq)]
        pub(super) struct $name(Glob);

        impl Deref for $name {
            type Target = Glob;

            fn deref(&self) -> &Glob {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str(&self.0.text)
            }
        }
    )*};
}

kind_of_glob!(HostGlob, PathGlob, NameGlob);

impl FromStr for HostGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let host = text.trim_end_matches('.').to_ascii_lowercase();
        if !HttpUrl::is_host(&host.replace('*', "a")) {
            return Err(format!(
                "the host {text:?} must be like a.test or *.a.test, in ASCII and with no scheme or port"
            ));
        }
        if let Some(domain) = host.strip_prefix('.') {
            return Err(format!("for {text:?}, write [{domain:?}, \"*{host}\"]"));
        }
        Ok(Self(Glob::of_name(&host)))
    }
}

impl FromStr for PathGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |cause| Err(format!("the path {text:?} {cause}"));
        if text.contains(['\\', '|', '{']) || text.starts_with(['^', '~']) || text.ends_with('$') {
            wrong("can have only * and ** as wildcards; for alternatives, write a list")
        } else if text.contains(['?', '#']) {
            wrong("cannot hold a query or a fragment")
        } else if !text.starts_with(['/', '*']) {
            wrong("must start with / or **")
        } else {
            match HttpUrl::with_normal_escapes(text) {
                Some(path) => Ok(Self(Glob::of_path(&path))),
                None => wrong("must write % as %25"),
            }
        }
    }
}

impl PathGlob {
    /// Whether any path in normal form matches.
    pub(super) fn can_match(&self) -> bool {
        let has_dots = self
            .0
            .text
            .split('/')
            .any(|part| matches!(part, "." | ".."));
        !has_dots && self.overlaps(&Glob::starting_with("/"))
    }
}

impl FromStr for NameGlob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_odd = |letter: char| !letter.is_ascii_graphic() || "=&;,#|^\\".contains(letter);
        if text.is_empty() || text.contains(is_odd) || text.starts_with('?') {
            return Err(format!(
                "{text:?} must be one name in ASCII, with no value and only * as a wildcard; for several, write a list"
            ));
        }
        Ok(Self(Glob::of_name(text)))
    }
}

impl NameGlob {
    #[inline]
    pub(super) fn matches(&self, name: &str) -> bool {
        // Byte by byte, since names are short and most differ at once.
        let is_same = |&(own, other): &(u8, u8)| own == other && own != b'*';
        let pairs = self.0.text.bytes().zip(name.bytes());
        let same = pairs.take_while(is_same).count();
        let (pattern, name) = (&self.0.text[same..], &name[same..]);
        let Some(rest) = pattern.strip_prefix('*') else {
            return pattern.is_empty() && name.is_empty();
        };
        rest.is_empty() || Self::matches_after_star(rest, name)
    }

    fn matches_after_star(rest: &str, name: &str) -> bool {
        let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
        name.strip_suffix(last).is_some_and(|inner| {
            let mut parts = middle.split_terminator('*');
            (parts.try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))).is_some()
        })
    }

    pub(super) fn matches_all(&self) -> bool {
        self.0.tokens == [Token::Anything]
    }
}
