//! `pg_snapshot` and `txid_snapshot`, which differ only in the type of their transaction IDs.
//!
//! The stored form is `xmin`, `xmax` and then the IDs in progress, each in eight big-endian bytes. The binary form has
//! the number of those in progress before that.

use cottle_types::forms::{Reader, is_space};
use cottle_types::interrupt::spend;
use cottle_types::{
    BinaryForm, Body, Builder, Category, Column, DeclaredType, Error, Function, Kind, Oid, Output, Result, Row,
    RowSource, StoredRows, Type, TypeOperations, check_size, error,
};

const PG_SNAPSHOT: Type = Type::new(Oid(5038), Kind::DeclaredBytes(62));
const TXID_SNAPSHOT: Type = Type::new(Oid(2970), Kind::DeclaredBytes(63));

/// A value of either type: which transactions had ended at some moment.
#[derive(Clone, Debug)]
pub struct SnapshotValue {
    /// Every transaction below this had ended.
    pub xmin: u64,
    /// None from this on had.
    pub xmax: u64,
    /// Those in between that had not, in ascending order.
    pub in_progress: Vec<u64>,
}

/// Reads a decimal ID as C's `strtoull` does, so that one which is too large is the largest.
fn parse_id(text: &str) -> Option<u64> {
    let (is_negative, digits) = cottle_types::numeric::split_sign(text.trim_start_matches(is_space));
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().map_or(u64::MAX, |id: u64| if is_negative { id.wrapping_neg() } else { id }))
}

impl SnapshotValue {
    /// Drops repeated IDs, and refuses any that are out of order or range. No ID has zero as its lower half.
    fn checked(mut self) -> Option<SnapshotValue> {
        self.in_progress.dedup();
        let range = self.xmin..self.xmax;
        let has_bounds = self.xmin as u32 != 0 && self.xmax as u32 != 0 && self.xmin <= self.xmax;
        let has_list = self.in_progress.is_sorted() && self.in_progress.iter().all(|id| range.contains(id));
        (has_bounds && has_list).then_some(self)
    }

    /// Reads `xmin:xmax:id,id`.
    fn parse(text: &str) -> Option<SnapshotValue> {
        let (xmin, rest) = text.split_once(':')?;
        let (xmax, list) = rest.split_once(':')?;
        let in_progress = list.split_terminator(',').map(parse_id).collect::<Option<_>>()?;
        SnapshotValue { xmin: parse_id(xmin)?, xmax: parse_id(xmax)?, in_progress }.checked()
    }

    fn read_binary(reader: &mut Reader<'_>) -> Result<SnapshotValue> {
        let invalid = || error!(INVALID_BINARY_REPRESENTATION, "invalid binary form of a snapshot");
        let count = usize::try_from(reader.int32()?).map_err(|_| invalid())?;
        let stored = Stored(reader.take(8 * (2 + count))?);
        let in_progress = stored.in_progress().iter().copied().map(u64::from_be_bytes).collect();
        SnapshotValue { xmin: stored.xmin(), xmax: stored.xmax(), in_progress }.checked().ok_or_else(invalid)
    }
}

impl Output for SnapshotValue {
    fn push_to(self, out: &mut Column) -> Result<()> {
        check_size(8 * (2 + self.in_progress.len()))?;
        out.push_with(|bytes| {
            bytes.extend([self.xmin, self.xmax].into_iter().chain(self.in_progress).flat_map(u64::to_be_bytes));
            Ok(())
        })
    }
}

/// The stored form, read in place.
#[derive(Clone, Copy)]
struct Stored<'a>(&'a [u8]);

impl<'a> Stored<'a> {
    fn xmin(self) -> u64 {
        u64::from_be_bytes(self.0.as_chunks().0[0])
    }

    fn xmax(self) -> u64 {
        u64::from_be_bytes(self.0.as_chunks().0[1])
    }

    fn in_progress(self) -> &'a [[u8; 8]] {
        &self.0.as_chunks().0[2..]
    }

    fn has_ended(self, id: u64) -> bool {
        id < self.xmax() && self.in_progress().binary_search(&id.to_be_bytes()).is_err()
    }

    fn write_text(self, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend_from_slice(format!("{}:{}:", self.xmin(), self.xmax()).as_bytes());
        for (index, id) in self.in_progress().iter().enumerate() {
            spend(id.len())?;
            out.extend((index > 0).then_some(b','));
            out.extend_from_slice(itoa::Buffer::new().format(u64::from_be_bytes(*id)).as_bytes());
        }
        check_size(out.len() - start)
    }
}

fn list_in_progress(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let mut ids = Column::of(a.call.result);
    Stored(a.bytes(0)).in_progress().iter().for_each(|id| ids.push_int(i64::from_be_bytes(*id)));
    Ok(StoredRows::boxed(vec![ids]))
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |_, text, out| {
        out.put(SnapshotValue::parse(text).ok_or_else(|| Error::invalid_input("pg_snapshot", text))?)
    },
    write_text: |_, value, out| Stored(value.bytes()).write_text(out),
    binary: BinaryForm::Own {
        read: |_, reader, out| out.put(SnapshotValue::read_binary(reader)?),
        write: |_, value, out| {
            out.extend((Stored(value.bytes()).in_progress().len() as u32).to_be_bytes());
            out.extend_from_slice(value.bytes());
            Ok(())
        },
    },
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    for (ty, prefix, array, id) in [(PG_SNAPSHOT, "pg", 5039, Type::XID8), (TXID_SNAPSHOT, "txid", 2949, Type::INT8)] {
        let name = |rest: &str| -> &'static str { [prefix, rest].concat().leak() };
        crate::declare_type(b, DeclaredType::built_in(ty, name("_snapshot"), Oid(array), Category::User), &OPERATIONS);
        let xmin = Body::Row(|a, out| out.put(Stored(a.bytes(0)).xmin() as i64));
        let xmax = Body::Row(|a, out| out.put(Stored(a.bytes(0)).xmax() as i64));
        let is_visible = Body::Row(|a, out| out.put(Stored(a.bytes(1)).has_ended(a.int(0) as u64)));
        b.add(Function::typed(name("_snapshot_xmin"), &[ty], id, xmin)).infallible();
        b.add(Function::typed(name("_snapshot_xmax"), &[ty], id, xmax)).infallible();
        b.add(Function::typed(name("_snapshot_xip"), &[ty], id, Body::Set(list_in_progress)));
        b.add(Function::typed(name("_visible_in_snapshot"), &[id, ty], Type::BOOL, is_visible)).infallible();
    }
}
