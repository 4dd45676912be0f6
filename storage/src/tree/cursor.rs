//! Range scans. A cursor is only the range that remains, so it holds no latch and needs no repair after
//! splits and merges.

use super::structure::{self, ROOT};
use super::{Attempt, Tree, node};
use crate::lock::Cover;
use crate::log::{Action, LogReader};
use crate::pool::Page;
use crate::stamp::{DELETED, FIRST};
use crate::transaction::pass;
use crate::{Error, Reading, Records, Result, Snapshot, Tid};

/// How many leaves one call visits at most.
const STRIDE: usize = 64;

#[derive(Default)]
pub struct TreeCursor {
    low: Vec<u8>,
    /// Empty for no bound.
    high: Vec<u8>,
    backward: bool,
    open: bool,
    reader: LogReader,
}

/// Turns a prefix into the least byte string above all that start with it. False if there is none.
pub fn past_prefix(prefix: &mut Vec<u8>) -> bool {
    while let Some(last) = prefix.pop() {
        if last < u8::MAX {
            prefix.push(last + 1);
            return true;
        }
    }
    false
}

impl TreeCursor {
    fn is_below_high(&self, entry: &[u8]) -> bool {
        self.high.is_empty() || *entry < *self.high
    }
}

impl Tree {
    /// Starts a scan of the entries from `low` up to but not including `high`; see [`past_prefix`]. At degree 3
    /// it locks that range, whether or not anything is in it.
    pub fn start_scan(
        &self,
        snapshot: &Snapshot,
        cursor: &mut TreeCursor,
        low: &[u8],
        high: Option<&[u8]>,
        backward: bool,
    ) {
        cursor.open = high.is_none_or(|high| low < high);
        cursor.backward = backward;
        low.clone_into(&mut cursor.low);
        high.unwrap_or_default().clone_into(&mut cursor.high);
        if cursor.open && snapshot.reading == Reading::HeldLocks {
            self.engine.guard(&snapshot.locker, &self.segment, Cover::Range(low.into(), high.map(Into::into)));
        }
    }

    /// Appends the keys and TIDs of the next visible entries, until `out` has `wanted`. False once the range
    /// is exhausted, even if this call appended some. It may return true having found nothing.
    pub fn scan(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, wanted: usize, out: &mut Records) -> Result<bool> {
        if cursor.open {
            self.engine.persist(&snapshot.locker, || {
                if cursor.backward {
                    self.backward(snapshot, cursor, wanted, out)
                } else {
                    self.forward(snapshot, cursor, wanted, out)
                }
            })?;
        }
        Ok(cursor.open)
    }

    fn forward(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, wanted: usize, out: &mut Records) -> Attempt<()> {
        let before = out.len();
        let mut leaf = structure::read_leaf(&self.engine.pool, &self.segment, &cursor.low)?;
        let (Ok(mut first) | Err(mut first)) = node::search(&leaf, &cursor.low);
        for visited in 1.. {
            for position in first..node::count(&leaf) {
                let entry = node::key(&leaf, position);
                if !cursor.is_below_high(entry) {
                    cursor.open = false;
                    return Ok(Ok(()));
                }
                if out.len() >= wanted
                    || visited > STRIDE
                    || out.len() > before && self.must_wait(snapshot, &leaf, position)
                {
                    entry.clone_into(&mut cursor.low);
                    return Ok(Ok(()));
                }
                pass!(self.visit(snapshot, cursor, &leaf, position, out)?);
            }
            if node::link(&leaf) == 0 {
                break;
            }
            (leaf, first) = (self.engine.pool.read(&self.segment, node::link(&leaf))?, 0);
        }
        cursor.open = false;
        Ok(Ok(()))
    }

    /// Leaves have no left links, so each is found from the root, along with the separator below it.
    fn backward(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, wanted: usize, out: &mut Records) -> Attempt<()> {
        let before = out.len();
        let below_high = |node: &Page, high: &[u8]| match node::search(node, high) {
            _ if high.is_empty() => node::count(node),
            Ok(position) | Err(position) => position,
        };
        let mut fence = Vec::new();
        let mut latch = self.engine.pool.read(&self.segment, ROOT)?;
        while node::level(&latch) > 0 {
            let index = below_high(&latch, &cursor.high);
            if index > 0 {
                node::key(&latch, index - 1).clone_into(&mut fence);
            }
            latch = self.engine.pool.read(&self.segment, node::child(&latch, index))?;
        }
        for position in (0..below_high(&latch, &cursor.high)).rev() {
            if *node::key(&latch, position) < *cursor.low {
                break;
            }
            if out.len() >= wanted || out.len() > before && self.must_wait(snapshot, &latch, position) {
                if out.len() > before {
                    node::key(&latch, position + 1).clone_into(&mut cursor.high);
                }
                return Ok(Ok(()));
            }
            pass!(self.visit(snapshot, cursor, &latch, position, out)?);
        }
        cursor.open = fence > cursor.low;
        cursor.high = fence;
        Ok(Ok(()))
    }

    /// What was found before a wait is handed over first, since a LIMIT may want no more.
    fn must_wait(&self, snapshot: &Snapshot, leaf: &Page, position: usize) -> bool {
        let locker = &*snapshot.locker;
        snapshot.reading.takes_locks()
            && self.engine.is_uncommitted(locker, node::stamp(leaf, position), &locker.seen_keys)
    }

    #[inline]
    fn visit(
        &self,
        snapshot: &Snapshot,
        cursor: &mut TreeCursor,
        leaf: &Page,
        position: usize,
        out: &mut Records,
    ) -> Attempt<()> {
        let (mut stamp, seen) = (node::stamp(leaf, position), &snapshot.locker.seen_keys);
        if snapshot.reading.takes_locks() {
            pass!(self.engine.await_writer(&snapshot.locker, stamp, seen));
        }
        while !snapshot.sees(stamp, self.segment.journal, seen) {
            if stamp.has(FIRST) {
                return Ok(Ok(()));
            }
            match cursor.reader.read(self.engine.log(self.segment.journal), stamp.lsn)?.action {
                Action::IndexChange { before: Some(before), .. } => stamp = before,
                _ => {
                    return Err(Error::DamagedLog(
                        format!("the record at position {} does not fit its entry", stamp.lsn.0).into(),
                    ));
                }
            }
        }
        if !stamp.has(DELETED) {
            let entry = node::key(leaf, position);
            out.push(Tid::from_suffix(entry), &entry[..entry.len() - Tid::SIZE]);
        }
        Ok(Ok(()))
    }
}
