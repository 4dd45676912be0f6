//! Large values, as chains of records in the overflow segment. Each starts with the TID of the next.

use super::{Heap, page};
use crate::codec::{set_u32, u32_at};
use crate::{Error, MAX_RECORD, Result, Tid, Transaction};

/// The size of a pointer to a large value: its first TID and its length.
pub const LARGE_POINTER: usize = Tid::SIZE + 4;

const CHUNK: usize = MAX_RECORD - Tid::SIZE;

impl Heap {
    /// Stores a value of less than 4 GB out of line. Whoever removes the last pointer to it from a row, or
    /// fails to put one there, calls [`Heap::delete_large`].
    pub fn insert_large(&self, transaction: &Transaction, value: &[u8]) -> Result<[u8; LARGE_POINTER]> {
        let (mut next, mut record) = (Tid::default(), Vec::new());
        for chunk in value.chunks(CHUNK).rev() {
            cottle_fiber::cooperate();
            record.clear();
            record.extend_from_slice(&next.to_bytes());
            record.extend_from_slice(chunk);
            next = self.insert_into(transaction, &self.overflow, &record)?;
        }
        let mut pointer = [0; LARGE_POINTER];
        pointer[..Tid::SIZE].copy_from_slice(&next.to_bytes());
        set_u32(&mut pointer, Tid::SIZE, u32::try_from(value.len()).map_err(|_| Error::RecordTooLarge(value.len()))?);
        Ok(pointer)
    }

    /// The length of the value behind a pointer.
    pub fn large_length(pointer: &[u8]) -> usize {
        u32_at(pointer, Tid::SIZE) as usize
    }

    /// Appends the value to `out`. The snapshot under which the pointer was read must still be held.
    pub fn read_large(&self, pointer: &[u8], out: &mut Vec<u8>) -> Result<()> {
        self.walk(pointer, |_, chunk| out.extend_from_slice(chunk))
    }

    pub fn delete_large(&self, transaction: &Transaction, pointer: &[u8]) -> Result<()> {
        let mut tids = Vec::new();
        self.walk(pointer, |tid, _| tids.push(tid))?;
        tids.into_iter().try_for_each(|tid| self.delete_overflow(transaction, tid))
    }

    fn walk(&self, pointer: &[u8], mut visit: impl FnMut(Tid, &[u8])) -> Result<()> {
        let mut tid = Tid::from_suffix(&pointer[..Tid::SIZE]);
        for _ in 0..(u32_at(pointer, Tid::SIZE) as usize).div_ceil(CHUNK) {
            tid = self.with_overflow(tid, |record| {
                visit(tid, &record[Tid::SIZE..]);
                Tid::from_suffix(&record[..Tid::SIZE])
            })?;
        }
        Ok(())
    }

    pub(super) fn with_overflow<T>(&self, tid: Tid, read: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let latch = self.engine.pool.read(&self.overflow, tid.page())?;
        let (_, record) = page::get(&*latch, tid.slot())
            .ok_or_else(|| Error::Damaged(self.overflow.id, format!("the record at {tid}").into()))?;
        Ok(read(record))
    }
}
