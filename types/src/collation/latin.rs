//! A shortcut for text in Latin letters: the very keys that ICU4X makes, several times as fast.
//!
//! A key has up to three levels: the weights of base letters, of accents, and of case. Most characters add the same to
//! each level wherever they stand, so a [`Table`] learns that from the key of each character alone. It then checks every
//! pair against ICU4X, and forgets a character that can start a contraction, as Czech `c` does, or that fits the pattern
//! in no other way. Text with any character that the table lacks is left to ICU4X.

use std::cmp::Ordering;

use icu_collator::CollatorBorrowed;
use icu_collator::options::{AlternateHandling, CaseLevel, Strength};
use icu_collator::preferences::CollationCaseFirst;

/// The table ends with Latin Extended-A.
const END: usize = 0x180;

/// It takes room for the longest key that a text could have, so it is only for texts of up to this many bytes.
const LONGEST_TEXT: usize = 2048;

/// The most bytes that one character adds to one level.
const WIDTH: usize = 4;

const LEVEL_SEPARATOR: u8 = 1;

/// How a level writes a run of its commonest weight, in one byte. That counts up from `low` at the level's end and down
/// from `high` before another weight. The byte between stands for as many as either can count.
#[derive(Clone, Copy)]
struct Runs {
    low: u8,
    high: u8,
}

/// For accents, and for case.
const RUNS: [Runs; 2] = [Runs { low: 0x05, high: 0x45 }, Runs { low: 0x05, high: 0xc5 }];

impl Runs {
    fn middle(self) -> u8 {
        self.low.midpoint(self.high)
    }
}

/// Up to [`WIDTH`] bytes of a key.
#[derive(Clone, Copy, Default)]
struct Weights {
    bytes: [u8; WIDTH],
    length: u8,
}

impl Weights {
    fn new(given: &[u8]) -> Option<Weights> {
        let mut bytes = [0; WIDTH];
        bytes.get_mut(..given.len())?.copy_from_slice(given);
        Some(Weights { bytes, length: given.len() as u8 })
    }

    fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// What a character adds to the level of accents or of case: a run of the common weight, any others, and another run.
#[derive(Clone, Copy, Default)]
struct Part {
    before: u8,
    others: Weights,
    after: u8,
}

impl Part {
    /// Reads that level of the character's own key.
    fn read(mut level: &[u8], runs: Runs) -> Option<Part> {
        let mut part = Part::default();
        if let [rest @ .., last] = level
            && (runs.low..runs.middle()).contains(last)
        {
            (part.after, level) = (last - runs.low + 1, rest);
        }
        if let [first, rest @ ..] = level
            && *first <= runs.high
        {
            (part.before, level) = (runs.high - first + 1, rest);
        }
        part.others = Weights::new(level)?;
        (part.before.max(part.after) <= WIDTH as u8).then_some(part)
    }
}

#[derive(Clone, Copy, Default)]
struct Character {
    /// It is empty for a character that the table lacks.
    primary: Weights,
    parts: [Part; 2],
}

/// One level of a key that is being written, in a buffer that has room for it.
struct Level<'b> {
    buffer: &'b mut [u8],
    length: usize,
    /// How many common weights have come since the last that was written.
    run: usize,
}

impl Level<'_> {
    #[inline(always)]
    fn push(&mut self, weights: Weights) {
        self.buffer[self.length..self.length + WIDTH].copy_from_slice(&weights.bytes);
        self.length += usize::from(weights.length);
    }

    #[inline(always)]
    fn end_run(&mut self, runs: Runs, is_last: bool) {
        let most = usize::from(runs.middle() - runs.low) + 1;
        while self.run > 0 {
            let count = self.run.min(most);
            self.run -= count;
            self.buffer[self.length] = match (self.run, is_last) {
                (1.., _) => runs.middle(),
                (0, true) => runs.low + count as u8 - 1,
                (0, false) => runs.high + 1 - count as u8,
            };
            self.length += 1;
        }
    }

    #[inline(always)]
    fn add(&mut self, part: &Part, runs: Runs) {
        if part.others.length > 0 {
            self.run += usize::from(part.before);
            self.end_run(runs, false);
            self.push(part.others);
        }
        self.run += usize::from(part.after);
    }
}

/// What each Latin character adds to a key, under one collator.
pub(super) struct Table {
    characters: Box<[Character; END]>,
    /// How many levels follow that of the base letters.
    levels: usize,
}

impl Table {
    /// `None` if the collator has options under which keys have another form.
    pub fn learn(collator: &CollatorBorrowed<'_>) -> Option<Table> {
        let options = collator.resolved_options();
        let levels = [Strength::Primary, Strength::Secondary, Strength::Tertiary];
        let levels = levels.iter().position(|strength| *strength == options.strength)?;
        if (options.alternate_handling, options.case_level, options.case_first)
            != (AlternateHandling::NonIgnorable, CaseLevel::Off, CollationCaseFirst::False)
        {
            return None;
        }
        let key_of = |text: &str| {
            let mut key = Vec::new();
            let Ok(()) = collator.write_sort_key_to(text, &mut key);
            key
        };
        let read = |c: char| {
            let key = key_of(c.encode_utf8(&mut [0; 4]));
            let mut found = key.split(|byte| *byte == LEVEL_SEPARATOR);
            let mut character = Character { primary: Weights::new(found.next()?)?, ..Character::default() };
            for ((part, runs), level) in character.parts.iter_mut().zip(RUNS).zip(found) {
                *part = Part::read(level, runs)?;
            }
            Some(character)
        };
        let mut table = Table { characters: Box::new([Character::default(); END]), levels };
        // A middle dot has another weight after an `l`, and it is better to lack the dot than the letter.
        let mut known: Vec<char> = (' '..char::from_u32(END as u32)?).filter(|c| *c != '·').collect();
        known.iter().for_each(|c| table.characters[*c as usize] = read(*c).unwrap_or_default());
        for partners in [false, true] {
            let others = if partners { known.clone() } else { Vec::new() };
            let is_right = |c: &char| {
                let pairs: Vec<char> = others.iter().chain([c]).flat_map(|other| [*c, *other, ' ']).collect();
                pairs.chunks(LONGEST_TEXT / 2 / 3 * 3).map(String::from_iter).all(|text| {
                    let mut key = Vec::new();
                    table.write_key(text.as_bytes(), &mut key) && key == key_of(&text)
                })
            };
            let wrong: Vec<char>;
            (known, wrong) = known.iter().partition(|c| is_right(c));
            wrong.into_iter().for_each(|c| table.characters[c as usize] = Character::default());
        }
        Some(table)
    }

    /// The character at the start of a text, and the rest, if the table has it.
    #[inline(always)]
    fn first<'t>(&self, text: &'t [u8]) -> Option<(&Character, &'t [u8])> {
        let (code, rest) = match text {
            [byte @ ..0x80, rest @ ..] => (usize::from(*byte), rest),
            [lead @ ..0xe0, next, rest @ ..] => (usize::from(lead & 0x1f) << 6 | usize::from(next & 0x3f), rest),
            _ => return None,
        };
        self.characters.get(code).filter(|character| character.primary.length > 0).map(|character| (character, rest))
    }

    /// Appends the text's sort key, unless the table lacks one of its characters.
    #[inline]
    pub fn write_key(&self, mut text: &[u8], out: &mut Vec<u8>) -> bool {
        if text.len() > LONGEST_TEXT {
            return false;
        }
        let (start, room) = (out.len(), (WIDTH + 1) * text.len() + 2 * WIDTH);
        out.resize(start + 3 * room, 0);
        let (first, later) = out[start..].split_at_mut(room);
        let (second, third) = later.split_at_mut(room);
        let [mut letters, mut accents, mut cases] =
            [first, second, third].map(|buffer| Level { buffer, length: 0, run: 0 });
        while !text.is_empty() {
            let Some((character, rest)) = self.first(text) else {
                out.truncate(start);
                return false;
            };
            letters.push(character.primary);
            accents.add(&character.parts[0], RUNS[0]);
            cases.add(&character.parts[1], RUNS[1]);
            text = rest;
        }
        accents.end_run(RUNS[0], true);
        cases.end_run(RUNS[1], true);
        let (mut end, lengths) = (start + letters.length, [accents.length, cases.length]);
        for (level, length) in (1..).zip(lengths).take(self.levels) {
            out[end] = LEVEL_SEPARATOR;
            let from = start + level * room;
            out.copy_within(from..from + length, end + 1);
            end += 1 + length;
        }
        out.truncate(end);
        true
    }

    /// Appends the start of the text's sort key, as far as its first few characters settle that.
    #[inline]
    pub fn write_key_start(&self, text: &[u8], out: &mut Vec<u8>) {
        const CHARACTERS: usize = 4;
        let Some((mut character, mut rest)) = self.first(text) else { return };
        for _ in 0..CHARACTERS {
            // A character's weight stands only if the table has the next one too.
            let Some(next) = self.first(rest) else { return };
            out.extend_from_slice(character.primary.as_bytes());
            (character, rest) = next;
        }
    }

    /// The order of two texts, if their base letters settle it before either has a character that the table lacks.
    #[inline]
    pub fn compare(&self, mut a: &[u8], mut b: &[u8]) -> Option<Ordering> {
        // What follows a character may be a mark that makes another letter of it.
        let stands = |rest: &[u8]| rest.is_empty() || self.first(rest).is_some();
        while !a.is_empty() && !b.is_empty() {
            let (this, that);
            ((this, a), (that, b)) = (self.first(a)?, self.first(b)?);
            if this.primary.bytes != that.primary.bytes {
                let mut pairs = this.primary.as_bytes().iter().zip(that.primary.as_bytes());
                let order = pairs.find_map(|(this, that)| Some(this.cmp(that)).filter(|order| order.is_ne()));
                return order.filter(|_| stands(a) && stands(b));
            }
        }
        Some(a.len().cmp(&b.len())).filter(|order| order.is_ne() && stands(a) && stands(b))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::collation::{IcuLocale, icu_locales};

    fn check(table: &Table, collator: &CollatorBorrowed<'_>, text: &str, locale: &str) -> bool {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        let Ok(()) = collator.write_sort_key_to(text, &mut theirs);
        let mut start = Vec::new();
        table.write_key_start(text.as_bytes(), &mut start);
        assert!(theirs.starts_with(&start), "{text:?} under {locale}");
        let is_written = table.write_key(text.as_bytes(), &mut ours);
        assert!(if is_written { ours == theirs } else { ours.is_empty() }, "{text:?} under {locale}");
        is_written
    }

    #[test]
    fn western_names_take_the_shortcut() {
        let collator = IcuLocale::parse("en-US").collator().unwrap();
        let table = Table::learn(&collator).unwrap();
        for text in [
            "",
            "O'Neil-Smith, Zoë 3rd",
            "Straße",
            "Łódź",
            "ann_b@example.org/?x=1&y=$2",
            &"aB".repeat(900),
            &"a".repeat(300),
        ] {
            assert!(check(&table, &collator, text, "en-US"), "{text}");
        }
    }

    #[test]
    fn keys_and_comparisons_are_the_collators() {
        let common: Vec<char> = "aAcChHdDzZsSlLnNgGyY' -.019äÅéß\u{301}\u{30a}·я".chars().collect();
        let mut rng = fastrand::Rng::with_seed(19);
        let mut text = || -> String {
            let length = if rng.u8(..20) == 0 { rng.usize(..120) } else { rng.usize(..5) };
            let mut character = || {
                if rng.u8(..8) == 0 {
                    rng.char(' '..'\u{190}')
                } else {
                    common[rng.usize(..common.len() - 4 * (length % 2))]
                }
            };
            (0..length).map(|_| character()).collect()
        };
        let options =
            ["und-u-kn", "und-u-ks-level1", "und-u-ks-level2", "fr-CA", "de-u-co-phonebk", "es-u-co-trad", "ru"];
        for locale in ["en", "sv", "cs", "hu", "tr", "lt", "br", "vi", "ja"].iter().chain(&options) {
            let collator = IcuLocale::parse(locale).collator().unwrap();
            let Some(table) = Table::learn(&collator) else { continue };
            for _ in 0..5000 {
                let (a, b) = (text(), text());
                check(&table, &collator, &a, locale);
                let order = table.compare(a.as_bytes(), b.as_bytes());
                assert!(order.is_none_or(|order| order == collator.compare(&a, &b)), "{a:?} and {b:?} under {locale}");
            }
        }
    }

    /// The table checks only pairs, which is enough as long as no longer contraction starts with a character that
    /// starts no pair. Run this after an update of ICU4X.
    #[test]
    #[ignore = "slow, and needed only after an update"]
    fn no_locale_hides_a_contraction_of_three() {
        let letters: Vec<char> = ('a'..='z').chain('A'..='Z').chain("'-. ".chars()).collect();
        for locale in icu_locales().iter().filter(|locale| !locale.contains('-') || locale.ends_with("-Latn")) {
            let Ok(collator) = IcuLocale::parse(locale).collator() else { continue };
            let Some(table) = Table::learn(&collator) else { continue };
            let known: Vec<char> = letters.iter().copied().filter(|c| table.first(&[*c as u8]).is_some()).collect();
            for (first, second) in known.iter().flat_map(|first| known.iter().map(move |second| (*first, *second))) {
                check(
                    &table,
                    &collator,
                    &known.iter().flat_map(|third| [first, second, *third]).collect::<String>(),
                    locale,
                );
            }
        }
    }
}
