//! Finds a hash join's rows by their key. It is built once all rows are in, so it never grows, and by all idle cores.
//!
//! Integer keys that lie close together, as serial numbers do, are not hashed. Their place follows from their value,
//! which takes a fraction of the memory and lets keys that arrive in order be found in order.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use cottle_types::{Column, Environment, Layout, PlainEnvironment, Result, Type, spend};

use super::NO_ROW;
use crate::parallel::share_out;
use crate::rows::Keys;

/// The rows that a thread takes at a time.
const PORTION: usize = 1 << 12;

/// About how many nanoseconds it takes to hash or to link a row of a large table.
const LINK_COST: usize = 16;

/// Integer keys have a place for each value in their range up to this many values for each row, and a bit for each
/// value up to [`RANKED_SPREAD`].
const DIRECT_SPREAD: u64 = 2;
const RANKED_SPREAD: u64 = 64;

#[derive(Default)]
pub(super) struct KeyIndex {
    /// The least key, if the keys are placed by value.
    least: Option<i64>,
    /// For each 32 values from the least: how many keys come before them, above a bit for each that is a key. Empty
    /// if every value has a place.
    ranks: Vec<AtomicU64>,
    /// For each place, its key's first row.
    heads: Vec<AtomicU32>,
    /// For hashed keys: zero, or the upper half of a hash above the key's first row plus one.
    slots: Vec<AtomicU64>,
    /// For hashed keys: those of each portion of the rows.
    keys: Vec<Keys>,
    /// For each row, the next with the same key. Empty if no key has two.
    pub following: Vec<u32>,
}

/// The keys of the rows to index.
pub(super) struct KeyColumns<'a> {
    pub types: &'a [Type],
    pub columns: &'a [&'a Column],
    pub rows: usize,
    pub nulls_match: bool,
}

impl KeyIndex {
    pub fn clear(&mut self) {
        self.least = None;
        self.ranks.clear();
        self.heads.clear();
        self.slots.clear();
        self.keys.clear();
        self.following.clear();
    }

    /// About what an index of these keys takes at most.
    pub fn size_for(columns: &[&Column], rows: usize) -> usize {
        match columns {
            [only] if only.layout() == Layout::Int => 28 * rows,
            _ => 36 * rows + columns.iter().map(|column| column.memory_size()).sum::<usize>(),
        }
    }

    /// Fills an empty index. With `helpers`, comparing the keys must not need the session, and the rows of one key
    /// are linked in no order.
    pub fn build(&mut self, keys: &KeyColumns<'_>, helpers: usize, environment: &dyn Environment) -> Result<()> {
        let mut following = std::mem::take(&mut self.following);
        following.resize(keys.rows, NO_ROW);
        let is_dense = match keys.columns {
            [only] if only.layout() == Layout::Int && !(keys.nulls_match && only.has_nulls()) => {
                self.make_places(only, helpers)?
            }
            _ => false,
        };
        if !is_dense {
            self.hash_keys(keys, helpers, environment)?;
        }
        let repeats = AtomicBool::new(false);
        // Linking from the back keeps a key's rows in order.
        share_out(helpers, following.chunks_mut(PORTION).enumerate().rev(), |(portion, links)| {
            spend(LINK_COST * links.len())?;
            match self.least {
                Some(least) => self.link_placed(keys.columns[0], least, portion * PORTION, links, helpers == 0),
                None => self.link_hashed(portion, links, helpers == 0),
            }
            repeats.fetch_or(links.iter().any(|&link| link != NO_ROW), Relaxed);
            Ok(())
        })?;
        following.truncate(if repeats.into_inner() { keys.rows } else { 0 });
        self.following = following;
        Ok(())
    }

    /// Gives each key a place, unless they lie too far apart.
    fn make_places(&mut self, column: &Column, helpers: usize) -> Result<bool> {
        let Some((least, greatest)) = crate::rows::bounds(column.ints(), column.nulls()) else { return Ok(false) };
        let (span, rows) = (greatest.abs_diff(least), column.len() as u64);
        if span >= RANKED_SPREAD * rows {
            return Ok(false);
        }
        let mut places = span + 1;
        if span >= DIRECT_SPREAD * rows {
            self.ranks.resize_with(span as usize / 32 + 1, AtomicU64::default);
            share_out(helpers, (0..column.len()).step_by(PORTION), |start| {
                let (values, nulls) = (column.ints(), column.nulls());
                for row in (start..values.len().min(start + PORTION)).filter(|&row| nulls.get(row) != Some(&true)) {
                    let distance = values[row].abs_diff(least);
                    let (word, bit) = (&self.ranks[distance as usize / 32], 1 << (distance % 32));
                    match word.load(Relaxed) {
                        bits if helpers == 0 => word.store(bits | bit, Relaxed),
                        bits if bits & bit == 0 => _ = word.fetch_or(bit, Relaxed),
                        _ => {}
                    }
                }
                Ok(())
            })?;
            places = self.ranks.iter_mut().map(AtomicU64::get_mut).fold(0, |before, word| {
                *word |= before << 32;
                before + u64::from((*word as u32).count_ones())
            });
        }
        self.heads.resize_with(places as usize, || NO_ROW.into());
        self.least = Some(least);
        Ok(true)
    }

    /// The place of the value at this distance from the least, if it has one.
    #[inline]
    fn place(&self, distance: u64) -> Option<&AtomicU32> {
        if self.ranks.is_empty() {
            return self.heads.get(distance as usize);
        }
        let (word, bit) = (self.ranks.get(distance as usize / 32)?.load(Relaxed), 1u32 << (distance % 32));
        let rank = (word >> 32) as usize + (word as u32 & (bit - 1)).count_ones() as usize;
        self.heads.get(rank).filter(|_| word as u32 & bit != 0)
    }

    fn link_placed(&self, column: &Column, least: i64, start: usize, links: &mut [u32], is_alone: bool) {
        let (values, nulls) = (column.ints(), column.nulls());
        for (row, link) in (start..start + links.len()).zip(links).rev() {
            match self.place(values[row].wrapping_sub(least) as u64).filter(|_| nulls.get(row) != Some(&true)) {
                Some(head) if is_alone => {
                    *link = head.load(Relaxed);
                    head.store(row as u32, Relaxed);
                }
                Some(head) => *link = head.swap(row as u32, Relaxed),
                None => {}
            }
        }
    }

    fn hash_keys(&mut self, keys: &KeyColumns<'_>, helpers: usize, environment: &dyn Environment) -> Result<()> {
        self.slots.resize_with(2 * keys.rows + 1, AtomicU64::default);
        self.keys.resize_with(keys.rows.div_ceil(PORTION), || Keys::new(keys.types.to_vec()));
        let load = |(portion, own): (usize, &mut Keys), environment: &dyn Environment| {
            spend(LINK_COST * PORTION)?;
            let rows = portion * PORTION..keys.rows.min((portion + 1) * PORTION);
            own.load_range(keys.columns, rows, environment).map(|()| own.drop_scratch())
        };
        let mut portions = self.keys.iter_mut().enumerate();
        match helpers {
            0 => portions.try_for_each(|portion| load(portion, environment)),
            _ => share_out(helpers, portions, |portion| load(portion, &PlainEnvironment)),
        }
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    /// From `place` on, the first slot that is free or has the upper half of `hash`, with its contents.
    #[inline]
    fn seek(&self, mut place: usize, hash: u64) -> (usize, u64) {
        loop {
            match self.slots.get(place).map(|slot| slot.load(Relaxed)) {
                Some(slot) if slot == 0 || slot >> 32 == hash >> 32 => return (place, slot),
                Some(_) => place += 1,
                None => place = 0,
            }
        }
    }

    #[inline]
    fn has_key(&self, row: u32, keys: &Keys, index: usize) -> bool {
        self.keys[row as usize / PORTION].is_same(row as usize % PORTION, keys, index)
    }

    /// The slot that has a key, or else the free one where it belongs.
    #[inline]
    fn search(&self, keys: &Keys, index: usize) -> (usize, u64) {
        let hash = keys.hashes()[index];
        let mut found = self.seek(self.home(hash), hash);
        while found.1 != 0 && !self.has_key(row_of(found.1), keys, index) {
            found = self.seek(found.0 + 1, hash);
        }
        found
    }

    /// Loads the slots that are about to be searched. These loads do not wait for each other, as searches would.
    fn warm(&self, hashes: &[u64]) {
        if self.slots.len() >= crate::rows::LARGE_TABLE {
            std::hint::black_box(hashes.iter().fold(0, |bits, &hash| bits ^ self.slots[self.home(hash)].load(Relaxed)));
        }
    }

    fn link_hashed(&self, portion: usize, links: &mut [u32], is_alone: bool) {
        let keys = &self.keys[portion];
        self.warm(keys.hashes());
        for (index, link) in links.iter_mut().enumerate().rev() {
            let own = keys.hashes()[index] >> 32 << 32 | (portion * PORTION + index + 1) as u64;
            *link = loop {
                let (place, slot) = self.search(keys, index);
                if is_alone {
                    self.slots[place].store(own, Relaxed);
                } else if self.slots[place].compare_exchange(slot, own, Relaxed, Relaxed).is_err() {
                    continue;
                }
                break row_of(slot);
            };
        }
    }

    /// Replaces `first` with the first row of each of these keys, or [`NO_ROW`]. `keys` is room to hash them in.
    pub fn find(
        &self,
        (columns, rows): (&[&Column], usize),
        keys: &mut Keys,
        environment: &dyn Environment,
        first: &mut Vec<u32>,
    ) -> Result<()> {
        first.clear();
        if let Some(least) = self.least {
            let head = |value: &i64| self.place(value.wrapping_sub(least) as u64).map_or(NO_ROW, |at| at.load(Relaxed));
            first.extend(columns[0].ints().iter().take(rows).map(head));
            first.iter_mut().zip(columns[0].nulls()).filter(|pair| *pair.1).for_each(|pair| *pair.0 = NO_ROW);
            // A constant column has one value.
            first.resize(rows, first[0]);
        } else if self.keys.is_empty() {
            first.resize(rows, NO_ROW);
        } else {
            keys.load(columns, rows, environment)?;
            self.warm(keys.hashes());
            // Keys are compared in a loop of their own, in which their cache misses overlap too.
            first.extend(keys.hashes().iter().map(|&hash| row_of(self.seek(self.home(hash), hash).1)));
            for (index, row) in first.iter_mut().enumerate() {
                if *row != NO_ROW && !self.has_key(*row, keys, index) {
                    *row = row_of(self.search(keys, index).1);
                }
            }
        }
        Ok(())
    }

    /// Has `relink` take each key's first row and the links, and say which of its rows is now the first.
    pub fn relink(&mut self, mut relink: impl FnMut(u32, &mut [u32]) -> Result<u32>) -> Result<()> {
        if self.following.is_empty() {
            return Ok(());
        }
        for head in self.heads.iter_mut().map(AtomicU32::get_mut).filter(|head| **head != NO_ROW) {
            *head = relink(*head, &mut self.following)?;
        }
        for slot in self.slots.iter_mut().map(AtomicU64::get_mut).filter(|slot| **slot != 0) {
            *slot = *slot >> 32 << 32 | u64::from(relink(row_of(*slot), &mut self.following)? + 1);
        }
        Ok(())
    }
}

/// [`NO_ROW`] for a free slot.
#[inline]
fn row_of(slot: u64) -> u32 {
    (slot as u32).wrapping_sub(1)
}

#[cfg(test)]
mod tests {
    use cottle_types::{Batch, Value};

    use super::*;

    #[test]
    fn every_layout_links_the_rows_of_each_key_with_or_without_helpers() {
        let mut random = fastrand::Rng::with_seed(3);
        let spreads = [(1, 1, false), (20, 1, false), (1 << 40, 1, false), (1, 1, true), (1, 2, true)];
        for ((spread, width, nulls_match), helpers) in spreads.into_iter().flat_map(|case| [(case, 0), (case, 3)]) {
            let types = &[Type::INT8, Type::TEXT][..width];
            let mut batch = |rows: usize| {
                let mut batch = Batch::new(types);
                for _ in 0..rows {
                    let number = Some(random.i64(-5000..5000) * spread).filter(|_| random.u8(..50) != 0);
                    batch.push_row(&[Value::from(number), Value::from("x".repeat(random.usize(..2) * 20))][..width]);
                }
                batch
            };
            let (right, left, mut index) = (batch(3 * PORTION + 5), batch(2000), KeyIndex::default());
            let mut model = hashbrown::HashMap::<_, Vec<u32>>::new();
            (0..right.rows).for_each(|row| model.entry(right.row(row)).or_default().push(row as u32));
            let columns: Vec<_> = right.columns.iter().collect();
            let keys = KeyColumns { types, columns: &columns, rows: right.rows, nulls_match };
            index.build(&keys, helpers, &PlainEnvironment).unwrap();
            assert_eq!((index.least.is_some(), index.ranks.is_empty()), (spread < 64 && !nulls_match, spread != 20));
            let (columns, mut first) = (left.columns.iter().collect::<Vec<_>>(), Vec::new());
            index.find((&columns, left.rows), &mut Keys::new(types.to_vec()), &PlainEnvironment, &mut first).unwrap();
            for row in (0..left.rows).filter(|&row| nulls_match || !columns[0].is_null(row)) {
                let next = |row: &u32| index.following.get(*row as usize).copied();
                let mut found: Vec<u32> = std::iter::successors(Some(first[row]), next).collect();
                found.pop();
                found[..].sort_by_key(|&row| if helpers > 0 { row } else { 0 });
                assert_eq!(found, model.get(&left.row(row)).cloned().unwrap_or_default());
            }
        }
    }
}
