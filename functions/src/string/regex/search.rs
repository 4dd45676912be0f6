//! The `regex` crates' search, in a form that can be interrupted.
//!
//! Their own call cannot be, and may take as long as the text's length times the expression's size. Where that product
//! is large, their lazy automata are driven from here instead, a piece of the text at a time.

use std::ops::Range;
use std::sync::{Mutex, OnceLock, PoisonError};

use cottle_types::Result;
use cottle_types::interrupt::{spend, spend_if_large};
use regex_automata::hybrid::dfa::{self, DFA};
use regex_automata::hybrid::{self, LazyStateID};
use regex_automata::{Anchored, Input, meta};
use smallvec::{SmallVec, smallvec};

use super::Captures;
use super::syntax::too_complex;

/// The most steps, of one state over one byte, that a call which cannot be interrupted may have to take.
const MOST_STEPS: usize = 1 << 25;

/// About how many bytes a state of the expression takes.
const STATE_SIZE: usize = 64;

/// What the search of a long text has found.
pub(super) enum Found<T> {
    Known(T),
    /// The automata cannot tell, as at a word's edge outside ASCII.
    Unknown,
}

/// An expression as the `regex` crates compile it. A long text is searched in steps, so that a cancel can end it.
pub(super) struct Search {
    translation: String,
    whole: meta::Regex,
    states: usize,
    /// The whole match counts as one.
    groups: usize,
    /// Made for the first long text.
    automata: OnceLock<Option<hybrid::regex::Regex>>,
    spare_cache: Mutex<Option<hybrid::regex::Cache>>,
}

impl Search {
    /// Compiles an expression that is already in the syntax of the `regex` crates.
    pub fn new(translation: String) -> Result<Search> {
        let whole = meta::Regex::new(&translation).map_err(too_complex)?;
        let states = whole.memory_usage() / STATE_SIZE + 1;
        spend(whole.memory_usage())?;
        let groups = whole.captures_len();
        Ok(Search { translation, whole, states, groups, automata: OnceLock::new(), spare_cache: Mutex::default() })
    }

    /// Whether one call may go over this many bytes, which if so are counted as work.
    #[inline]
    fn may_go_over(&self, length: usize) -> Result<bool> {
        let steps = length.saturating_mul(self.states);
        if steps > MOST_STEPS {
            return Ok(false);
        }
        // The worst case is rare, and a search that ends at a match nearby may be one of many.
        spend_if_large(steps / STATE_SIZE).map(|()| true)
    }

    /// Whether the expression matches anywhere in the text, if this search can tell.
    #[inline]
    pub fn is_match(&self, text: &[u8]) -> Result<Found<bool>> {
        if self.may_go_over(text.len())? {
            return Ok(Found::Known(self.whole.is_match(text)));
        }
        self.with_automata(|automata, cache| {
            let end = self.walk(automata.forward(), cache.as_parts_mut().0, Input::new(text).earliest(true), true)?;
            Ok(if let Found::Known(end) = end { Found::Known(end.is_some()) } else { Found::Unknown })
        })
    }

    /// The first match that starts at or after `from`.
    pub fn find(&self, text: &str, from: usize) -> Result<Found<Option<Range<usize>>>> {
        let input = Input::new(text).range(from..);
        if self.may_go_over(text.len() - from)? {
            return Ok(Found::Known(self.whole.search(&input).map(|found| found.range())));
        }
        self.with_automata(|automata, cache| {
            let (forward, backward) = cache.as_parts_mut();
            let end = match self.walk(automata.forward(), forward, input.clone(), true)? {
                Found::Known(Some(end)) if text.is_char_boundary(end) => end,
                Found::Known(None) => return Ok(Found::Known(None)),
                _ => return Ok(Found::Unknown),
            };
            Ok(
                match self.walk(automata.reverse(), backward, input.range(from..end).anchored(Anchored::Yes), false)? {
                    Found::Known(Some(start)) => Found::Known(Some(start..end)),
                    _ => Found::Unknown,
                },
            )
        })
    }

    /// The same, with its captures.
    pub fn captures(&self, text: &str, from: usize) -> Result<Found<Option<Captures>>> {
        let mut range = from..text.len();
        if !self.may_go_over(range.len())? {
            range = match self.find(text, from)? {
                Found::Known(None) => return Ok(Found::Known(None)),
                Found::Known(found) if self.groups == 1 => return Ok(Found::Known(Some(smallvec![found]))),
                Found::Known(Some(found)) if self.may_go_over(found.len())? => found,
                _ => return Ok(Found::Unknown),
            };
        }
        let input = Input::new(text).range(range);
        if self.groups == 1 {
            return Ok(Found::Known(self.whole.search(&input).map(|found| smallvec![Some(found.range())])));
        }
        let mut slots: SmallVec<[_; 16]> = smallvec![None; 2 * self.groups];
        let is_match = self.whole.search_slots(&input, &mut slots).is_some();
        let ranges = || slots.chunks(2).map(|pair| Some(pair[0]?.get()..pair[1]?.get())).collect();
        Ok(Found::Known(is_match.then(ranges)))
    }

    /// The bytes that the compiled expression takes.
    pub fn memory_size(&self) -> usize {
        self.states * STATE_SIZE
    }

    fn with_automata<T>(
        &self,
        work: impl FnOnce(&hybrid::regex::Regex, &mut hybrid::regex::Cache) -> Result<Found<T>>,
    ) -> Result<Found<T>> {
        let build = || {
            let settings = DFA::config().unicode_word_boundary(true).skip_cache_capacity_check(true);
            hybrid::regex::Regex::builder().dfa(settings).build(&self.translation).ok()
        };
        let Some(automata) = self.automata.get_or_init(build) else { return Ok(Found::Unknown) };
        let spare = || self.spare_cache.lock().unwrap_or_else(PoisonError::into_inner);
        let cache = spare().take();
        let mut cache = cache.unwrap_or_else(|| automata.create_cache());
        let found = work(automata, &mut cache);
        *spare() = Some(cache);
        found
    }

    /// The far end of the match that an automaton finds. It tells of a match one byte after that.
    fn walk(
        &self,
        automaton: &DFA,
        cache: &mut dfa::Cache,
        input: Input<'_>,
        is_forward: bool,
    ) -> Result<Found<Option<usize>>> {
        let (text, length) = (input.haystack(), input.get_span().len());
        let start = match is_forward {
            true => automaton.start_state_forward(cache, &input),
            false => automaton.start_state_reverse(cache, &input),
        };
        let Ok(mut state): Result<LazyStateID, _> = start else { return Ok(Found::Unknown) };
        let (mut found, run) = (None, (MOST_STEPS / STATE_SIZE / self.states).max(1));
        let mut unchecked = 0;
        for step in 0..=length {
            let (place, byte) = match is_forward {
                true => (input.start() + step, text.get(input.start() + step)),
                false => (input.end() - step, text[..input.end() - step].last()),
            };
            let next = match byte {
                Some(&byte) => automaton.next_state(cache, state, byte),
                None => automaton.next_eoi_state(cache, state),
            };
            state = match next {
                Ok(next) if !next.is_quit() => next,
                _ => return Ok(Found::Unknown),
            };
            if state.is_match() {
                found = Some(place);
            }
            if state.is_dead() || (found.is_some() && input.get_earliest()) {
                break;
            }
            unchecked += 1;
            if unchecked == run {
                unchecked = 0;
                spend(run * self.states)?;
            }
        }
        Ok(Found::Known(found))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_automata_find_what_one_call_does() {
        let patterns = ["a*", "ab|a", r"\Ab+", r"é*\z", "(?m)^c$", r"\bab", "(a|é)+?b", "x", "", "(?i)[^a]{2}"];
        for (pattern, text) in
            patterns.into_iter().flat_map(|it| ["aab", "bé\nc\nabéé", "é", "c ab"].map(|text| (it, text)))
        {
            let short = Search::new(pattern.into()).unwrap();
            let long = Search { states: MOST_STEPS + 1, ..Search::new(pattern.into()).unwrap() };
            if let Found::Known(is_match) = long.is_match(text.as_bytes()).unwrap() {
                assert_eq!(is_match, short.whole.is_match(text), "{pattern} in {text}");
            }
            for (from, _) in text.char_indices() {
                let expected = short.whole.search(&Input::new(text).range(from..)).map(|found| found.range());
                match long.find(text, from).unwrap() {
                    Found::Known(found) => assert_eq!(found, expected, "{pattern} in {text} from {from}"),
                    Found::Unknown => assert!(!text.is_ascii(), "{pattern} in {text} from {from}"),
                }
            }
        }
    }
}
