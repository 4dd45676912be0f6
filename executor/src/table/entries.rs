//! How a row becomes the entries of an index, for each [`Structure`]. The results are stored on disk.

use cottle_catalog::Index;
use cottle_storage::MAX_KEY;
use cottle_types::{ByteVector, Column, Environment, Error, Inversion, KeyOrder, Result, Structure, Type, encode_key};

use super::{long_keys, part_order};

/// How many of a long key's bytes are kept beside its digest.
const KEPT: usize = 32;

/// In an inverted index, an entry starts with the position of its column among the keys, and then one of these.
pub(super) const KEYLESS: u8 = 0;
pub(super) const KEYED: u8 = 1;

/// One row's entries in one index, without its TID.
#[derive(Default, PartialEq)]
pub(super) struct Entries {
    /// The entries, end to end and in order.
    bytes: Vec<u8>,
    /// Where each but the first starts, so that the usual single entry needs no list.
    starts: Vec<usize>,
    /// How many bytes of the single entry no other row's may share.
    pub unique: Option<usize>,
}

pub(super) static NO_ENTRIES: Entries = Entries { bytes: Vec::new(), starts: Vec::new(), unique: None };

impl Entries {
    /// Leaves none, as for a row that a partial index leaves out.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.starts.clear();
        self.unique = None;
    }

    #[inline]
    pub fn len(&self) -> usize {
        usize::from(!self.bytes.is_empty()) + self.starts.len()
    }

    #[inline]
    fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.starts[before]);
        &self.bytes[start..self.starts.get(index).copied().unwrap_or(self.bytes.len())]
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Those that `other` lacks.
    #[inline]
    pub fn without<'e>(&'e self, other: &'e Entries) -> impl Iterator<Item = &'e [u8]> {
        let mut others = other.iter().peekable();
        self.iter().filter(move |entry| {
            while others.next_if(|other| other < entry).is_some() {}
            others.peek() != Some(entry)
        })
    }

    #[inline]
    pub fn unique_part(&self) -> Option<&[u8]> {
        self.unique.map(|length| &self.bytes[..length])
    }
}

/// A key or an included column.
struct Part {
    ty: Type,
    order: KeyOrder,
    inversion: Option<&'static Inversion>,
}

/// Makes the entries of one index.
pub(super) struct EntryFormat {
    structure: Structure,
    parts: Vec<Part>,
    /// For a unique index, how many of the parts must be unique.
    unique_parts: Option<usize>,
    nulls_are_equal: bool,
    /// If long entries are cut, how many of the parts are keys.
    cut_keys: Option<usize>,
}

impl EntryFormat {
    /// `types` are those of the keys, and then of any included columns that are wanted.
    pub fn new(index: &Index, types: impl IntoIterator<Item = Type>) -> EntryFormat {
        let structure = index.method.structure;
        let part = |(number, ty)| Part {
            ty,
            order: part_order(index, number),
            inversion: (structure == Structure::Inverted).then(|| index.inversion(number)).flatten(),
        };
        EntryFormat {
            structure,
            parts: types.into_iter().enumerate().map(part).collect(),
            unique_parts: index.is_declared_unique().then_some(index.keys.len()),
            nulls_are_equal: index.nulls_not_distinct,
            cut_keys: index.is_collated().then_some(index.keys.len()),
        }
    }

    /// The same, for entries that are not to be stored, and so are never cut.
    pub fn uncut(self) -> EntryFormat {
        EntryFormat { cut_keys: None, ..self }
    }

    /// The types of the parts.
    pub fn types(&self) -> impl ExactSizeIterator<Item = Type> {
        self.parts.iter().map(|part| part.ty)
    }

    /// Replaces `entries` with a row's. `column` gives the values of each part by its number.
    #[inline]
    pub fn encode<'c>(
        &self,
        column: impl Fn(usize) -> &'c Column,
        row: usize,
        environment: &dyn Environment,
        entries: &mut Entries,
    ) -> Result<()> {
        entries.clear();
        match self.structure {
            Structure::Ordered => self.write_parts(column, row, environment, entries),
            Structure::Digested => {
                self.write_parts(column, row, environment, entries).map(|()| shorten(&mut entries.bytes, 0))
            }
            Structure::Inverted => self.invert(&column, row, environment, entries),
        }
    }

    #[inline]
    fn write_parts<'c>(
        &self,
        column: impl Fn(usize) -> &'c Column,
        row: usize,
        environment: &dyn Environment,
        entries: &mut Entries,
    ) -> Result<()> {
        let (mut has_null, mut keys_end) = (false, 0);
        for (number, part) in self.parts.iter().enumerate() {
            let column = column(number);
            encode_key(part.ty, column, row, part.order, environment, &mut entries.bytes)?;
            has_null |= column.is_null(row);
            if self.unique_parts == Some(number + 1) && (self.nulls_are_equal || !has_null) {
                entries.unique = Some(entries.bytes.len());
            }
            if self.cut_keys == Some(number + 1) {
                keys_end = entries.bytes.len();
            }
        }
        if keys_end > 0 && self.structure == Structure::Ordered && long_keys::is_long(&entries.bytes) {
            long_keys::cut(&mut entries.bytes, keys_end);
            entries.unique = entries.unique.map(|end| if end > long_keys::KEPT { entries.bytes.len() } else { end });
        }
        Ok(())
    }

    /// A NULL has no entry, and any other value has at least one.
    fn invert<'c>(
        &self,
        column: &dyn Fn(usize) -> &'c Column,
        row: usize,
        environment: &dyn Environment,
        entries: &mut Entries,
    ) -> Result<()> {
        let (mut keys, mut all) = (ByteVector::default(), ByteVector::default());
        for (number, part) in self.parts.iter().enumerate().filter(|(number, _)| !column(*number).is_null(row)) {
            let inversion = part.inversion.ok_or_else(|| Error::internal("an operator class has no inversion"))?;
            keys.clear();
            (inversion.keys_of)(part.ty, &column(number).datum(row), environment, &mut keys)?;
            if keys.is_empty() {
                all.push(&[number as u8, KEYLESS]);
            }
            for key in keys.iter() {
                write_inverted(number, key, all.buffer());
                all.finish();
            }
        }
        let mut sorted: Vec<&[u8]> = all.iter().collect();
        sorted.sort_unstable();
        sorted.dedup();
        for entry in sorted {
            entries.starts.extend(Some(entries.bytes.len()).filter(|start| *start > 0));
            entries.bytes.extend_from_slice(entry);
        }
        Ok(())
    }
}

/// Appends the entry of an inverted index for one key of the column at this position.
pub(super) fn write_inverted(position: usize, key: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.extend([position as u8, KEYED]);
    out.extend_from_slice(key);
    shorten(out, start);
}

/// If the entry that runs from `start` to the end of `bytes` is too long for the tree, replaces it by its start and a
/// digest. Different values may then share an entry.
pub(super) fn shorten(bytes: &mut Vec<u8>, start: usize) {
    if bytes.len() - start > MAX_KEY {
        let digest = fnv_1a(&bytes[start..]);
        bytes.truncate(start + KEPT);
        bytes.extend(digest.to_be_bytes());
    }
}

fn fnv_1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3))
}
