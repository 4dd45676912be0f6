//! Where operators keep rows: hash tables of keys, stores that spill, and the byte forms that both need.

mod codec;
mod entry_log;
mod extremes;
mod key_filter;
mod key_image;
mod key_set;
mod key_table;
mod ordered;
mod partitions;
mod store;

use cottle_types::Batch;

pub(crate) use codec::{read_value, write_value};
pub use entry_log::{EntryLog, EntryReader, Room};
pub(crate) use extremes::{bounds, extreme_rows};
pub(crate) use key_filter::KeyFilter;
pub(crate) use key_set::KeySet;
pub(crate) use key_table::{ABSENT, KeyTable, Keys, LARGE_TABLE};
pub(crate) use ordered::{OrderedKey, RowSorter, Runs};
pub(crate) use partitions::Partitions;
pub use store::Spool;
pub(crate) use store::{Cursor, Reader, RowStore};

use crate::machine::{Register, Registers};

/// Appends the chosen rows of `columns` to `batch`.
pub(crate) fn append_rows(batch: &mut Batch, registers: &Registers, columns: &[Register], rows: &[u32]) {
    batch.columns.iter_mut().zip(columns).for_each(|(to, &from)| to.extend_selected(&registers[from], rows));
    batch.rows += rows.len();
}

/// Appends a range of the rows of `columns` to `batch`.
pub(crate) fn append_range(
    batch: &mut Batch,
    registers: &Registers,
    columns: &[Register],
    rows: std::ops::Range<usize>,
) {
    batch.columns.iter_mut().zip(columns).for_each(|(to, &from)| to.extend_from(&registers[from], rows.clone()));
    batch.rows += rows.len();
}

/// Replaces the contents of the varying registers among `columns` with a range of `batch`'s rows.
pub(crate) fn load_range(batch: &Batch, rows: std::ops::Range<usize>, registers: &mut Registers, columns: &[Register]) {
    for (from, &to) in batch.columns.iter().zip(columns) {
        if !registers.is_fixed(to) {
            registers[to].clear();
            registers[to].extend_from(from, rows.clone());
        }
    }
}
