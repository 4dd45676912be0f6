//! The buffer in which scans hand out what they read.

use crate::Tid;

/// Copies of records, or of index keys, each with its row's TID. Clearing keeps the memory.
#[derive(Clone, Debug, Default)]
pub struct Records {
    pub(crate) bytes: Vec<u8>,
    pub(crate) spans: Vec<(u32, u32)>,
    pub(crate) tids: Vec<Tid>,
}

impl Records {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
        self.tids.clear();
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(&self, position: usize) -> &[u8] {
        let (start, end) = self.spans[position];
        &self.bytes[start as usize..end as usize]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.spans.iter().map(|&(start, end)| &self.bytes[start as usize..end as usize])
    }

    pub fn tids(&self) -> &[Tid] {
        &self.tids
    }

    /// The bytes held, which must stay under 4 GB.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn push(&mut self, tid: Tid, record: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(record);
        self.mark(tid, start, self.bytes.len());
    }

    /// Adds the record that `write` appends to the buffer.
    pub fn push_with<E>(&mut self, tid: Tid, write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Result<(), E> {
        let start = self.bytes.len();
        write(&mut self.bytes)?;
        self.mark(tid, start, self.bytes.len());
        Ok(())
    }

    /// Replaces its contents with the records that lie at `ranges` in `bytes`, and leaves its old buffer there.
    pub fn exchange(&mut self, bytes: &mut Vec<u8>, ranges: impl Iterator<Item = std::ops::Range<usize>>) {
        self.clear();
        std::mem::swap(&mut self.bytes, bytes);
        ranges.for_each(|range| self.mark(Tid::default(), range.start, range.end));
    }

    /// Keeps only the records at these ascending positions.
    pub fn keep(&mut self, positions: &[u32]) {
        for (to, &from) in positions.iter().enumerate() {
            self.spans[to] = self.spans[from as usize];
            self.tids[to] = self.tids[from as usize];
        }
        self.truncate(positions.len());
    }

    /// Removes the records at these ascending positions.
    pub(crate) fn remove(&mut self, positions: &[usize]) {
        let Some(&first) = positions.first() else { return };
        let (mut removed, mut kept) = (positions.iter().peekable(), first);
        for from in (first..self.len()).filter(|from| removed.next_if_eq(&from).is_none()) {
            (self.spans[kept], self.tids[kept]) = (self.spans[from], self.tids[from]);
            kept += 1;
        }
        self.truncate(kept);
    }

    pub fn truncate(&mut self, count: usize) {
        self.spans.truncate(count);
        self.tids.truncate(count);
    }

    #[inline]
    pub(crate) fn mark(&mut self, tid: Tid, start: usize, end: usize) {
        self.spans.push((start as u32, end as u32));
        self.tids.push(tid);
    }
}
