//! Matches a text against many patterns in one pass, and numbers the sets of those that match.

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::{start, syntax};
use regex_automata::{Anchored, MatchKind};
use rustc_hash::FxHashMap;

const MAX_NFA_BYTES: usize = 16 << 20;
const NEVER_GIVES_UP: &str = "it is built to clear its cache as often as it must";

/// The place of a set in [`Automaton::set`].
pub(super) type SetId = usize;

/// One thread's use of a DFA, whose states are made as texts lead to them.
pub(super) struct Automaton {
    dfa: DFA,
    cache: Cache,
    /// How often the cache had been cleared when `ends` was. Each time, states get other ids.
    clear_count: usize,
    ends: FxHashMap<LazyStateID, SetId>,
    sets: Vec<Vec<usize>>,
}

/// Each pattern is of bytes, and must end with `$`.
pub(super) fn compile(patterns: impl Iterator<Item = String>) -> Result<DFA, String> {
    let bytes = (syntax::Config::new().unicode(false).utf8(false)).dot_matches_new_line(true);
    let nfa = (thompson::Config::new().utf8(false))
        .which_captures(WhichCaptures::None)
        .nfa_size_limit(Some(MAX_NFA_BYTES));
    let all = DFA::config()
        .match_kind(MatchKind::All)
        .skip_cache_capacity_check(true);
    let built = DFA::builder()
        .syntax(bytes)
        .thompson(nfa)
        .configure(all)
        .build_many(&patterns.collect::<Vec<_>>());
    built.map_err(|_| "the rules' patterns are too long together".to_owned())
}

impl Automaton {
    pub(super) fn new(dfa: &DFA) -> Self {
        Self {
            cache: dfa.create_cache(),
            dfa: dfa.clone(),
            clear_count: 0,
            ends: FxHashMap::default(),
            sets: Vec::new(),
        }
    }

    /// The patterns that match the text which `parts` make up, unless none does.
    #[inline]
    pub(super) fn find(&mut self, parts: &[&[u8]]) -> Option<SetId> {
        let (dfa, cache) = (&self.dfa, &mut self.cache);
        let from_start = start::Config::new().anchored(Anchored::Yes);
        let mut state = dfa.start_state(cache, &from_start).expect(NEVER_GIVES_UP);
        for &part in parts {
            for &byte in part {
                state = dfa.next_state(cache, state, byte).expect(NEVER_GIVES_UP);
                if state.is_dead() {
                    return None;
                }
            }
        }
        let end = dfa.next_eoi_state(cache, state).expect(NEVER_GIVES_UP);
        if self.clear_count != cache.clear_count() {
            self.clear_count = cache.clear_count();
            self.ends.clear();
        }
        end.is_match().then(|| {
            *self.ends.entry(end).or_insert_with(|| {
                let pattern = |index| dfa.match_pattern(cache, end, index).as_usize();
                let mut set: Vec<_> = (0..dfa.match_len(cache, end)).map(pattern).collect();
                set.sort_unstable();
                self.sets.push(set);
                self.sets.len() - 1
            })
        })
    }

    /// The places of a set's patterns, in ascending order.
    pub(super) fn set(&self, id: SetId) -> &[usize] {
        &self.sets[id]
    }

    pub(super) fn sets_known(&self) -> usize {
        self.sets.len()
    }

    /// After this, no id that it has given means anything.
    pub(super) fn forget_sets(&mut self) {
        self.ends.clear();
        self.sets.clear();
    }
}
