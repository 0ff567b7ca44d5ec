//! Finds the rules that match a request, at a cost that does not grow with their number.

use std::sync::Arc;

use regex_automata::hybrid::dfa::DFA;
use rustc_hash::FxHashMap;

use super::automaton::{Automaton, SetId, compile};
use super::{Rule, RuleSettings};
use crate::HttpUrl;

/// How many sets of rules, and sums of them, a matcher keeps.
const MAX_REMEMBERED: usize = 4096;

/// A file's rules, ready to be matched.
pub struct RuleSet {
    rules: Arc<[Rule]>,
    /// Each has one pattern for each rule.
    urls: DFA,
    cookies: DFA,
}

/// One thread's use of a [`RuleSet`]. It allocates nothing once it has met a kind of request.
pub struct RuleMatcher {
    rules: Arc<[Rule]>,
    urls: Automaton,
    cookies: Automaton,
    /// For each set of `urls`, whether any of its rules has a condition on cookies.
    asks_for_cookies: Vec<bool>,
    /// The set that the URL matches, and then those that the cookies do.
    found: Vec<SetId>,
    sums: FxHashMap<Vec<SetId>, Arc<RuleSettings>>,
    of_no_rule: Arc<RuleSettings>,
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
            urls: Automaton::new(&self.urls),
            cookies: Automaton::new(&self.cookies),
            asks_for_cookies: Vec::new(),
            found: Vec::new(),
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

impl RuleMatcher {
    /// The settings for a request with cookies of these names, which are read only if a rule asks.
    #[inline]
    pub fn settings<'a>(
        &mut self,
        url: &HttpUrl,
        cookies: impl Iterator<Item = &'a [u8]>,
    ) -> Arc<RuleSettings> {
        if self.rules.is_empty() {
            return self.of_no_rule.clone();
        }
        if self.sums.len() + self.urls.sets_known() + self.cookies.sets_known() > MAX_REMEMBERED {
            self.forget();
        }
        let text = [url.authority(), " ", url.path()].map(str::as_bytes);
        let Some(by_url) = self.urls.find(&text) else {
            return self.of_no_rule.clone();
        };
        if by_url == self.asks_for_cookies.len() {
            let asks = |&rule: &usize| self.rules[rule].cookie.is_some();
            (self.asks_for_cookies).push(self.urls.set(by_url).iter().any(asks));
        }
        self.found.clear();
        self.found.push(by_url);
        if self.asks_for_cookies[by_url] {
            cookies.for_each(|name| {
                let set = self.cookies.find(&[name]);
                let new = set.filter(|set| !self.found[1..].contains(set));
                self.found.extend(new);
            });
        }
        (self.sums.get(&self.found).cloned()).unwrap_or_else(|| self.add_up())
    }

    #[cold]
    fn add_up(&mut self) -> Arc<RuleSettings> {
        let has_its_cookie = |rule: &usize| {
            let has_rule = |&set: &SetId| self.cookies.set(set).binary_search(rule).is_ok();
            self.rules[*rule].cookie.is_none() || self.found[1..].iter().any(has_rule)
        };
        let matched = self
            .urls
            .set(self.found[0])
            .iter()
            .copied()
            .filter(has_its_cookie);
        let sum = Arc::new(RuleSettings::of(&self.rules, matched.collect()));
        self.sums.insert(self.found.clone(), sum.clone());
        sum
    }

    #[cold]
    fn forget(&mut self) {
        self.urls.forget_sets();
        self.cookies.forget_sets();
        self.asks_for_cookies.clear();
        self.sums.clear();
    }
}
