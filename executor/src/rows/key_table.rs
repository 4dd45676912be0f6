//! Hashing: [`Keys`] holds the keys of a batch, and a [`KeyTable`] numbers the distinct keys that it has met.
//!
//! A key of one integer is its hash, by a mixing function that loses nothing. Any other is a byte string that is
//! the same for equal values. NULL is a key like any other. While integers lie close together, as serial numbers do, a
//! table finds them by their value, in one memory access and in their own order.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::LazyLock;

use cottle_types::{ByteVector, Column, Data, Environment, KeyOrder, Kind, Layout, Result, Type, encode_key};
use foldhash::fast::RandomState;

use super::bounds;
use super::key_image::{IMAGE, Images, is_text, significant};
use crate::machine::{Register, Registers};

/// The id of a key that the table lacks.
pub(crate) const ABSENT: u32 = u32::MAX;

/// From this size a table no longer fits the processor's cache.
pub(crate) const LARGE_TABLE: usize = 1 << 15;

/// Integers are found by value if they are at least this many, with at most [`MOST_SPREAD`] values in their range for each.
const FEWEST_DIRECT: usize = 256;
const MOST_SPREAD: u64 = 12;

/// The hashes differ from one server to the next, so that nobody can prepare keys that collide.
static HASHER: LazyLock<(RandomState, u64)> = LazyLock::new(|| {
    let state = RandomState::default();
    let seed = state.hash_one(0u8);
    (state, seed)
});

#[inline]
fn mix(value: u64) -> u64 {
    let value = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ value >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    value ^ value >> 32
}

pub(crate) struct Keys {
    types: Vec<Type>,
    /// Whether the hashes stand for the keys.
    exact: bool,
    hashes: Vec<u64>,
    bytes: ByteVector,
    /// For exact keys: their values, and whether each is NULL or else nothing.
    integers: Vec<i64>,
    nulls: Vec<bool>,
    images: Option<Images>,
}

impl Keys {
    pub fn new(types: Vec<Type>) -> Keys {
        let exact = matches!(types[..], [only] if only.layout() == Layout::Int);
        Keys {
            images: Images::can_hold(&types).then(Images::default),
            types,
            exact,
            hashes: Vec::new(),
            bytes: ByteVector::default(),
            integers: Vec::new(),
            nulls: Vec::new(),
        }
    }

    pub fn hashes(&self) -> &[u64] {
        &self.hashes
    }

    /// Frees what only loading needs, for keys that are kept to be compared.
    pub fn drop_scratch(&mut self) {
        self.images.iter_mut().for_each(|images| *images = Images::default());
        self.integers = Vec::new();
    }

    #[inline]
    pub fn is_same(&self, row: usize, other: &Keys, other_row: usize) -> bool {
        if self.exact {
            self.hashes[row] == other.hashes[other_row] && self.is_null(row) == other.is_null(other_row)
        } else {
            same_bytes(self.bytes.get(row), other.bytes.get(other_row))
        }
    }

    #[inline]
    fn is_null(&self, row: usize) -> bool {
        self.nulls.get(row) == Some(&true)
    }

    /// The upper half of a key's hash, and bytes that tell it from any other. Those of an integer go in `room`.
    pub(super) fn entry<'a>(&'a self, row: usize, room: &'a mut [u8; 8]) -> (u32, &'a [u8]) {
        let bytes: &[u8] = match self.exact {
            true if self.is_null(row) => &[],
            true => {
                *room = self.integers[row].to_le_bytes();
                room
            }
            false => self.bytes.get(row),
        };
        ((self.hashes[row] >> 32) as u32, bytes)
    }

    /// Keeps only the chosen keys.
    pub(super) fn narrow(&mut self, rows: &[u32]) {
        fn pick<T: Copy>(values: &mut Vec<T>, rows: &[u32]) {
            *values = rows.iter().filter_map(|&row| values.get(row as usize).copied()).collect();
        }
        pick(&mut self.hashes, rows);
        pick(&mut self.integers, rows);
        pick(&mut self.nulls, rows);
        let all = std::mem::take(&mut self.bytes);
        rows.iter().filter(|_| !self.exact).for_each(|&row| self.bytes.push(all.get(row as usize)));
    }

    pub fn load_registers(
        &mut self,
        registers: &Registers,
        columns: &[Register],
        rows: usize,
        environment: &dyn Environment,
    ) -> Result<()> {
        registers.all().with(columns, |columns| self.load(columns, rows, environment))
    }

    pub fn load(&mut self, columns: &[&Column], rows: usize, environment: &dyn Environment) -> Result<()> {
        self.load_range(columns, 0..rows, environment)
    }

    pub fn load_range(&mut self, columns: &[&Column], rows: Range<usize>, environment: &dyn Environment) -> Result<()> {
        let (hasher, seed) = &*HASHER;
        self.hashes.clear();
        self.nulls.clear();
        if self.exact {
            let column = columns[0];
            self.integers.clear();
            if column.has_nulls() || column.is_constant() {
                self.nulls.extend(rows.clone().map(|row| column.is_null(row)));
                self.integers.extend(rows.map(|row| column.int(row)));
            } else {
                self.integers.extend_from_slice(&column.ints()[rows]);
            }
            self.hashes.extend(self.integers.iter().map(|&value| mix(value as u64 ^ seed)));
            self.hashes.iter_mut().zip(&self.nulls).filter(|pair| *pair.1).for_each(|pair| *pair.0 = 0);
            return Ok(());
        }
        self.bytes.clear();
        self.images.iter_mut().for_each(|images| images.load(&self.types, columns, rows.clone()));
        let images = self.images.as_ref().map_or(&[][..], |images| &images.0);
        for (index, row) in rows.enumerate() {
            let buffer = self.bytes.buffer();
            if let Some((image, _)) = images.get(index).filter(|image| image.1 as usize <= IMAGE) {
                buffer.extend_from_slice(&image.to_le_bytes());
                self.hashes.push(hasher.hash_one(image));
            } else {
                let start = buffer.len();
                for (&ty, column) in self.types.iter().zip(columns) {
                    write_key(ty, column, row, environment, buffer)?;
                }
                // Its length tells it from an image.
                if buffer.len() - start == IMAGE {
                    buffer.push(0);
                }
                self.hashes.push(hasher.hash_one(&buffer[start..]));
            }
            self.bytes.finish();
        }
        Ok(())
    }
}

#[inline]
fn write_key(ty: Type, column: &Column, row: usize, environment: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
    match (column.data(), ty.kind) {
        _ if column.is_null(row) => out.push(KeyOrder::ASCENDING.null_byte()),
        (Data::Int(values), _) => {
            let [a, b, c, d, e, f, g, h] = values[column.index(row)].to_le_bytes();
            out.extend_from_slice(&[1, a, b, c, d, e, f, g, h]);
        }
        // Text has no NUL, and no byte that NULL's could be taken for.
        (Data::Bytes(values), kind) if is_text(ty) => {
            out.extend_from_slice(significant(values.get(column.index(row)), kind == Kind::Bpchar));
            out.push(0);
        }
        _ => encode_key(ty, column, row, KeyOrder::ASCENDING, environment, out)?,
    }
    Ok(())
}

/// An open-addressed table that gives distinct keys the ids 0, 1, 2 and so on.
///
/// It finds a key's place by the upper half of its hash, which leaves the lower half for partitioning.
#[derive(Clone, Default)]
pub(crate) struct KeyTable {
    /// Zero, or the upper half of a hash above an id plus one. At most half are in use.
    slots: Vec<u64>,
    /// In the place of `slots`: for each value from `base` on, its id or [`ABSENT`].
    direct: Vec<u32>,
    base: i64,
    /// The keys by id, in one or the other.
    integers: Vec<i64>,
    bytes: ByteVector,
    null_id: Option<u32>,
}

impl KeyTable {
    pub fn len(&self) -> usize {
        self.integers.len() + self.bytes.len()
    }

    pub fn clear(&mut self) {
        self.slots.clear();
        self.direct.clear();
        self.integers.clear();
        self.bytes.clear();
        self.null_id = None;
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.slots[..])
            + size_of_val(&self.direct[..])
            + size_of_val(&self.integers[..])
            + self.bytes.memory_size()
    }

    /// The integers with their ids.
    fn present(&self) -> impl Iterator<Item = (u32, i64)> {
        (0..).zip(self.integers.iter().copied()).filter(|pair| Some(pair.0) != self.null_id)
    }

    /// Makes room for `more` new keys.
    fn reserve(&mut self, more: usize) {
        let size = (2 * (self.len() + more)).next_power_of_two().max(8);
        if self.slots.is_empty() {
            self.slots.resize(size, 0);
        } else if size > self.slots.len() {
            for slot in std::mem::replace(&mut self.slots, vec![0; size]).into_iter().filter(|&slot| slot != 0) {
                self.place(slot);
            }
        }
    }

    fn place(&mut self, slot: u64) {
        let (Ok(place) | Err(place)) = self.search(slot, |_| false);
        self.slots[place] = slot;
    }

    /// The slots for the integers, in the order of their ids.
    fn integer_slots(&self) -> Vec<u64> {
        let seed = HASHER.1;
        self.present().map(|(id, value)| mix(value as u64 ^ seed) >> 32 << 32 | u64::from(id + 1)).collect()
    }

    /// Makes room for a batch of integers. Whenever there is none, the table chooses anew how to find them.
    fn reserve_integers(&mut self, keys: &Keys) {
        let count = self.len() + keys.hashes.len();
        if self.direct.is_empty() && (2 * count <= self.slots.len() || count < FEWEST_DIRECT) {
            return self.reserve(keys.hashes.len());
        }
        let coming = bounds(&keys.integers, &keys.nulls);
        let has_place = |value: i64| (value.wrapping_sub(self.base) as u64) < self.direct.len() as u64;
        // The places never reach past the greatest integer, so a value that has one has all before it.
        if !self.direct.is_empty() && coming.is_none_or(|(least, greatest)| has_place(least) && has_place(greatest)) {
            return;
        }
        let all = self.present().fold(coming, |all, (_, value)| {
            Some(all.map_or((value, value), |(least, greatest)| (least.min(value), greatest.max(value))))
        });
        let mut direct = std::mem::take(&mut self.direct);
        match all.filter(|(least, greatest)| greatest.abs_diff(*least) < MOST_SPREAD * count as u64) {
            Some((least, greatest)) => {
                let slack = (greatest - least) / 4 + 1;
                self.base = least.saturating_sub(slack);
                direct.clear();
                direct.resize(greatest.saturating_add(slack).abs_diff(self.base) as usize + 1, ABSENT);
                self.present().for_each(|(id, value)| direct[value.abs_diff(self.base) as usize] = id);
                (self.slots, self.direct) = (Vec::new(), direct);
            }
            None => {
                self.reserve(keys.hashes.len());
                if !direct.is_empty() {
                    self.integer_slots().into_iter().for_each(|slot| self.place(slot));
                }
            }
        }
    }

    /// Visits the keys as [`Keys::entry`] gives them, in the order of their hashes.
    pub(super) fn each_entry(mut self, mut visit: impl FnMut((u32, &[u8])) -> Result<()>) -> Result<()> {
        let mut slots = if self.direct.is_empty() { std::mem::take(&mut self.slots) } else { self.integer_slots() };
        slots.retain(|&slot| slot != 0);
        slots.sort_unstable();
        self.null_id.iter().try_for_each(|_| visit((0, &[])))?;
        slots.into_iter().try_for_each(|slot| {
            let (hash, id) = ((slot >> 32) as u32, slot as u32 as usize - 1);
            match self.integers.get(id) {
                Some(integer) => visit((hash, &integer.to_le_bytes())),
                None => visit((hash, self.bytes.get(id))),
            }
        })
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    /// The id for which `is_key` holds, or else the free place where it belongs.
    #[inline]
    fn search(&self, hash: u64, is_key: impl Fn(usize) -> bool) -> Result<usize, usize> {
        let mut place = self.home(hash);
        loop {
            match self.slots[place] {
                0 => return Err(place),
                slot if slot >> 32 == hash >> 32 && is_key(slot as u32 as usize - 1) => {
                    return Ok(slot as u32 as usize - 1);
                }
                _ => place = (place + 1) & (self.slots.len() - 1),
            }
        }
    }

    /// Loads the slots that a batch is about to search. These loads do not wait for each other, as searches would.
    fn warm(&self, keys: &Keys) {
        if self.slots.len() >= LARGE_TABLE {
            std::hint::black_box(keys.hashes.iter().fold(0, |bits, &hash| bits ^ self.slots[self.home(hash)]));
        }
    }

    #[inline]
    fn occupy(&mut self, place: usize, hash: u64) -> usize {
        let id = self.len();
        self.slots[place] = hash >> 32 << 32 | (id as u64 + 1);
        id
    }

    #[inline]
    fn insert_hashed(&mut self, hash: u64, key: &[u8]) -> u32 {
        self.search(hash, |id| same_bytes(self.bytes.get(id), key)).unwrap_or_else(|place| {
            let id = self.occupy(place, hash);
            self.bytes.push(key);
            id
        }) as u32
    }

    /// For a table whose keys are all given as bytes.
    pub fn insert_bytes(&mut self, key: &[u8]) -> u32 {
        self.reserve(1);
        self.insert_hashed(HASHER.0.hash_one(key), key)
    }

    /// Replaces `ids` with those of `keys`, adding the keys that are new.
    pub fn insert(&mut self, keys: &Keys, ids: &mut Vec<u32>) {
        ids.clear();
        if !keys.exact {
            self.reserve(keys.hashes.len());
            self.warm(keys);
            ids.extend(keys.hashes.iter().zip(keys.bytes.iter()).map(|(&hash, key)| self.insert_hashed(hash, key)));
            return;
        }
        self.reserve_integers(keys);
        self.warm(keys);
        // Rows that were loaded together often share a key.
        let mut last = None;
        ids.extend(keys.integers.iter().zip(&keys.hashes).enumerate().map(|(row, (&value, &hash))| {
            if keys.is_null(row) {
                return *self.null_id.get_or_insert_with(|| {
                    self.integers.push(0);
                    self.integers.len() as u32 - 1
                });
            }
            if let Some(id) = self.direct.get_mut(value.wrapping_sub(self.base) as usize) {
                if *id == ABSENT {
                    *id = self.integers.len() as u32;
                    self.integers.push(value);
                }
                return *id;
            }
            if let Some((_, id)) = last.filter(|&(known, _)| known == value) {
                return id;
            }
            let id = self.search(hash, |id| self.integers[id] == value).unwrap_or_else(|place| {
                let id = self.occupy(place, hash);
                self.integers.push(value);
                id
            }) as u32;
            last = Some((value, id));
            id
        }));
    }

    /// Also replaces `new` with the first row of each new key, in the order of their ids.
    pub fn insert_noting_new(&mut self, keys: &Keys, ids: &mut Vec<u32>, new: &mut Vec<u32>) {
        let known = self.len();
        self.insert(keys, ids);
        new.clear();
        if self.len() > known {
            for (row, &id) in ids.iter().enumerate() {
                if id as usize == known + new.len() {
                    new.push(row as u32);
                }
            }
        }
    }

    /// Replaces `ids` with those of `keys`, or [`ABSENT`].
    pub fn find(&self, keys: &Keys, ids: &mut Vec<u32>) {
        ids.clear();
        self.warm(keys);
        let id = |found: Result<usize, usize>| found.map_or(ABSENT, |id| id as u32);
        if self.slots.is_empty() && keys.exact {
            let find = |value: &i64| self.direct.get(value.wrapping_sub(self.base) as usize).map_or(ABSENT, |id| *id);
            ids.extend(keys.integers.iter().map(find));
        } else if self.slots.is_empty() {
            ids.resize(keys.hashes.len(), ABSENT);
        } else if keys.exact {
            let keys = keys.hashes.iter().zip(&keys.integers);
            ids.extend(keys.map(|(&hash, &value)| id(self.search(hash, |id| self.integers[id] == value))));
        } else {
            let keys = keys.hashes.iter().zip(keys.bytes.iter());
            ids.extend(keys.map(|(&hash, key)| id(self.search(hash, |id| same_bytes(self.bytes.get(id), key)))));
        }
        for (id, _) in ids.iter_mut().zip(&keys.nulls).filter(|pair| *pair.1) {
            *id = self.null_id.unwrap_or(ABSENT);
        }
    }
}

/// Most keys are short enough for two overlapping loads, which cost less than a call to compare them.
#[inline]
fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            4..8 => same_ends::<4>(a, b),
            8..16 => same_ends::<8>(a, b),
            16..=32 => same_ends::<16>(a, b),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use cottle_types::{PlainEnvironment, Value};

    use super::*;

    #[test]
    fn ids_agree_with_a_map() {
        // The integers start at `origin`. From batch `scattering` on, some lie far from the others.
        let cases = [(1, 0, 0), (1, 0, 30), (1, i64::MAX - 40_000, 99), (1, i64::MIN + 40_000, 99), (2, 0, 0)];
        for (width, origin, scattering) in cases {
            let types = [Type::INT8, Type::TEXT][..width].to_vec();
            let (mut keys, mut table, mut model) =
                (Keys::new(types.clone()), KeyTable::default(), hashbrown::HashMap::new());
            let (mut random, mut ids) = (fastrand::Rng::with_seed(7), Vec::new());
            for round in 0..40 {
                let mut batch = cottle_types::Batch::new(&types);
                for _ in 0..500 {
                    let number = Value::from(
                        Some(
                            origin
                                + (random.i64(-40_000..=40_000)
                                    << (random.u8(..2) * 20 * u8::from(round >= scattering))),
                        )
                        .filter(|number| number % 50 != 0),
                    );
                    let text = Value::from(Some("x".repeat(random.usize(..30))).filter(|text| text.len() != 1));
                    batch.push_row(&[number, text][..types.len()]);
                }
                keys.load(&batch.columns.iter().collect::<Vec<_>>(), batch.rows, &PlainEnvironment).unwrap();
                table.find(&keys, &mut ids);
                assert!((0..batch.rows).all(|row| ids[row] == *model.get(&batch.row(row)).unwrap_or(&ABSENT)));
                table.insert(&keys, &mut ids);
                for (row, id) in ids.iter().enumerate() {
                    let next = model.len() as u32;
                    assert_eq!(id, model.entry(batch.row(row)).or_insert(next));
                }
            }
            assert_eq!(table.direct.is_empty(), scattering < 40);
        }
    }
}
