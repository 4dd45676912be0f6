//! Searches under a nondeterministic collation, where a word matches any stretch of text that compares equal to it,
//! whatever its length.

use std::ops::Range;

use cottle_types::interrupt::spend;
use cottle_types::{Collation, Result, bail};

/// A character's weight may depend on up to this many that follow it, as that of the `c` in Czech `ch` does.
const LONGEST_CONTRACTION: usize = 4;

/// About how many nanoseconds a sort key takes, and how many more for each byte.
const KEY_COST: (usize, usize) = (100, 16);

/// A word to look for.
pub(super) struct Word<'w> {
    text: &'w str,
    collation: Collation,
    primary_key: Vec<u8>,
}

impl<'w> Word<'w> {
    pub fn new(text: &'w str, collation: Collation) -> Result<Word<'w>> {
        let mut primary_key = Vec::new();
        collation.write_primary_key(text, &mut primary_key)?;
        Ok(Word { text, collation, primary_key })
    }

    fn equals(&self, text: &str) -> Result<bool> {
        Ok(self.collation.compare(text.as_bytes(), self.text.as_bytes())?.is_eq())
    }

    /// Visits the end of each stretch that starts at `start` and equals the word, from the shortest on.
    fn each_end(&self, text: &str, start: usize, visit: &mut dyn FnMut(usize)) -> Result<()> {
        let (mut key, mut misses) = (Vec::new(), 0);
        for (offset, last) in text[start..].char_indices() {
            let stretch = &text[start..start + offset + last.len_utf8()];
            spend(KEY_COST.0 + KEY_COST.1 * stretch.len())?;
            key.clear();
            self.collation.write_primary_key(stretch, &mut key)?;
            if key == self.primary_key && self.equals(stretch)? {
                visit(start + stretch.len());
            }
            // A run of digits may be weighed as one number, which each further digit changes.
            let is_open = last.is_numeric() && key.len() <= self.primary_key.len() + LONGEST_CONTRACTION;
            misses = if is_open || self.primary_key.starts_with(&key) { 0 } else { misses + 1 };
            if misses == LONGEST_CONTRACTION {
                break;
            }
        }
        Ok(())
    }

    /// The longest of the matches that start first, at or after `from`.
    pub fn find(&self, text: &str, from: usize) -> Result<Option<Range<usize>>> {
        for (offset, _) in text[from..].char_indices() {
            let mut longest = None;
            self.each_end(text, from + offset, &mut |end| longest = Some(end))?;
            if let Some(end) = longest {
                return Ok(Some(from + offset..end));
            }
        }
        Ok(None)
    }
}

/// LIKE. Each run of the pattern between wildcards is one word.
pub(super) fn like(text: &str, pattern: &str, collation: Collation) -> Result<bool> {
    // The places in the text at which the pattern so far can end, in order.
    let mut places = vec![0];
    let mut symbols = pattern.chars().peekable();
    while let (Some(&symbol), Some(&first)) = (symbols.peek(), places.first()) {
        spend(places.len())?;
        if matches!(symbol, '%' | '_') {
            symbols.next();
            places = match symbol {
                '%' => (first..=text.len()).filter(|place| text.is_char_boundary(*place)).collect(),
                _ => {
                    places.iter().filter_map(|&place| Some(place + text[place..].chars().next()?.len_utf8())).collect()
                }
            };
            continue;
        }
        let mut literal = String::new();
        while let Some(symbol) = symbols.next_if(|symbol| !matches!(symbol, '%' | '_')) {
            match if symbol == '\\' { symbols.next() } else { Some(symbol) } {
                Some(character) => literal.push(character),
                None => bail!(INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character"),
            }
        }
        let word = Word::new(&literal, collation)?;
        let mut ends = if word.equals("")? { places.clone() } else { Vec::new() };
        places.iter().try_for_each(|place| word.each_end(text, *place, &mut |end| ends.push(end)))?;
        ends.sort_unstable();
        ends.dedup();
        places = ends;
    }
    Ok(places.last() == Some(&text.len()))
}
