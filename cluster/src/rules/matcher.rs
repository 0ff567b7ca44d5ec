//! Finds the rules that match a request, in one pass over its URL however many there are.

use std::sync::Arc;

use regex_automata::meta::{Cache, Regex};
use regex_automata::util::syntax;
use regex_automata::{Anchored, Input, MatchKind, PatternSet, nfa::thompson::WhichCaptures};
use rustc_hash::FxHashMap;

use super::{Rule, RuleSettings};
use crate::HttpUrl;

/// How many sums of rules a matcher keeps.
const MAX_REMEMBERED: usize = 1024;
const MAX_AUTOMATON_BYTES: usize = 16 << 20;

/// A file's rules, ready to be matched. Cheap to clone.
#[derive(Clone)]
pub struct RuleSet {
    rules: Arc<[Rule]>,
    /// Each has one pattern for each rule.
    urls: Regex,
    cookies: Regex,
}

/// One thread's use of a [`RuleSet`]. It allocates nothing once it has met a kind of request.
pub struct RuleMatcher {
    rules: Arc<[Rule]>,
    urls: Search,
    cookies: Search,
    has_cookie_condition: Vec<bool>,
    text: String,
    matched: Vec<usize>,
    sums: FxHashMap<Vec<usize>, Arc<RuleSettings>>,
    of_no_rule: Arc<RuleSettings>,
}

struct Search {
    regex: Regex,
    cache: Cache,
    found: PatternSet,
}

impl RuleSet {
    /// Fails if the patterns are too large together, which those of a valid file are not.
    pub fn new(rules: &[Rule]) -> Result<Self, String> {
        Ok(Self {
            urls: compile(rules.iter().map(url_regex))?,
            cookies: compile(rules.iter().map(cookie_regex))?,
            rules: rules.into(),
        })
    }

    /// A matcher for one thread.
    pub fn matcher(&self) -> RuleMatcher {
        RuleMatcher {
            rules: self.rules.clone(),
            urls: Search::new(&self.urls),
            cookies: Search::new(&self.cookies),
            has_cookie_condition: self
                .rules
                .iter()
                .map(|rule| rule.cookie.is_some())
                .collect(),
            text: String::new(),
            matched: Vec::new(),
            sums: FxHashMap::default(),
            of_no_rule: Arc::default(),
        }
    }
}

fn any_of<T>(globs: &[T], to_regex: impl Fn(&T) -> String) -> String {
    let all: Vec<_> = globs.iter().map(to_regex).collect();
    format!("(?:{})", all.join("|"))
}

/// It is for a URL's authority and path, with a space between them.
fn url_regex(rule: &Rule) -> String {
    // A name with a dot at its end is the same host to an origin.
    let authority = rule.host.as_ref().map_or("[^ ]*".to_owned(), |hosts| {
        any_of(hosts, |host| host.to_regex("", "[^ :]")) + r"\.*(?::[0-9]+)?"
    });
    let path = rule.path.as_ref().map_or(".*".to_owned(), |paths| {
        any_of(paths, |path| path.to_regex("[^/]", "."))
    });
    format!("{authority} {path}$")
}

fn cookie_regex(rule: &Rule) -> String {
    match &rule.cookie {
        Some(names) => any_of(names, |name| name.to_regex("", ".")) + "$",
        // No byte is in this class.
        None => "[a&&b]".to_owned(),
    }
}

fn compile(patterns: impl Iterator<Item = String>) -> Result<Regex, String> {
    let bytes = (syntax::Config::new().unicode(false).utf8(false)).dot_matches_new_line(true);
    let config = Regex::config()
        .match_kind(MatchKind::All)
        .which_captures(WhichCaptures::None)
        .auto_prefilter(false)
        .utf8_empty(false)
        .nfa_size_limit(Some(MAX_AUTOMATON_BYTES));
    let mut builder = Regex::builder();
    let built = (builder.syntax(bytes).configure(config)).build_many(&patterns.collect::<Vec<_>>());
    built.map_err(|_| "the rules' patterns are too long together".to_owned())
}

impl Search {
    fn new(regex: &Regex) -> Self {
        Self {
            cache: regex.create_cache(),
            found: PatternSet::new(regex.pattern_len()),
            regex: regex.clone(),
        }
    }

    /// Adds the patterns that match all of `text` to those found.
    #[inline]
    fn add(&mut self, text: &[u8]) {
        let input = Input::new(text).anchored(Anchored::Yes);
        (self.regex).which_overlapping_matches_with(&mut self.cache, &input, &mut self.found);
    }
}

impl RuleMatcher {
    /// The settings for a request with cookies of these names, which are read only if a rule asks.
    #[inline]
    pub fn settings<'a>(
        &mut self,
        url: &HttpUrl,
        cookies: impl Iterator<Item = &'a [u8]>,
    ) -> &Arc<RuleSettings> {
        if self.rules.is_empty() {
            return &self.of_no_rule;
        }
        self.find(url, cookies);
        if !self.sums.contains_key(&self.matched) {
            if self.sums.len() == MAX_REMEMBERED {
                self.sums.clear();
            }
            let sum = RuleSettings::of(&self.rules, self.matched.clone());
            self.sums.insert(self.matched.clone(), Arc::new(sum));
        }
        &self.sums[&self.matched]
    }

    fn find<'a>(&mut self, url: &HttpUrl, cookies: impl Iterator<Item = &'a [u8]>) {
        self.text.clear();
        (self.text).extend([url.authority(), " ", url.path()]);
        self.urls.found.clear();
        self.urls.add(self.text.as_bytes());
        self.matched.clear();
        let mut unread = Some(cookies);
        for rule in self.urls.found.iter() {
            if self.has_cookie_condition[rule.as_usize()] {
                if let Some(cookies) = unread.take() {
                    self.cookies.found.clear();
                    cookies.for_each(|name| self.cookies.add(name));
                }
                if !self.cookies.found.contains(rule) {
                    continue;
                }
            }
            self.matched.push(rule.as_usize());
        }
    }
}
