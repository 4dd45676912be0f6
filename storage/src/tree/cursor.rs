//! Range scans. A cursor is only the range that remains, so it holds no latch and needs no repair after
//! splits and merges.

use super::structure::{self, ROOT};
use super::{Tree, node};
use crate::lock::{Cover, KeyRange, Unread};
use crate::log::LogReader;
use crate::pool::Page;
use crate::stamp::{DELETED, FIRST, Stamp};
use crate::transaction::Found;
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
    fetches_rows: bool,
    /// Its range lock, once taken.
    lock: Option<Unread>,
    reader: LogReader,
    /// The entries just handed out whose earlier versions decide if they are visible, by position.
    doubtful: Vec<(usize, Stamp)>,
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

/// How many of a node's keys are below `high`, which is empty for no bound.
fn count_below(node: &Page, high: &[u8]) -> usize {
    if high.is_empty() { node::count(node) } else { node::search(node, high).unwrap_or_else(|position| position) }
}

impl TreeCursor {
    /// Promises that the reader fetches the row of every entry that it makes use of. At degree 3 that locks the row, so
    /// the range lock can let pass whoever has deleted one, and the reader can wait for that writer with no deadlock.
    pub fn promise_to_fetch_rows(&mut self) {
        self.fetches_rows = true;
    }

    fn range(&self) -> KeyRange {
        KeyRange { low: self.low.clone(), high: self.high.clone() }
    }

    fn is_below_high(&self, entry: &[u8]) -> bool {
        self.high.is_empty() || *entry < *self.high
    }
}

impl Tree {
    /// Starts a scan of the entries from `low` up to but not including `high`; see [`past_prefix`]. At degree 3
    /// reading locks that range, whether or not anything is in it.
    pub fn start_scan(&self, cursor: &mut TreeCursor, low: &[u8], high: Option<&[u8]>, backward: bool) {
        cursor.open = high.is_none_or(|high| low < high);
        cursor.backward = backward;
        low.clone_into(&mut cursor.low);
        high.unwrap_or_default().clone_into(&mut cursor.high);
        cursor.lock = None;
    }

    /// Appends the keys and TIDs of the next visible entries, until `out` has `wanted`. False once the range
    /// is exhausted, even if this call appended some. It may return true having found nothing.
    pub fn scan(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, wanted: usize, out: &mut Records) -> Result<bool> {
        let (locker, before) = (&*snapshot.locker, out.len());
        if !self.is_readable(snapshot) {
            return Err(Error::NewerThanSnapshot);
        }
        while cursor.open {
            if snapshot.reading == Reading::HeldLocks {
                match &cursor.lock {
                    Some(unread) => *unread.lock() = None,
                    None => {
                        let cover = if cursor.fetches_rows { Cover::EntriesOfLockedRows } else { Cover::Entries };
                        cursor.lock = Some(self.engine.guard(locker, &self.segment, cover(cursor.range()))?)
                    }
                }
            }
            cursor.doubtful.clear();
            let obstacle = if cursor.backward {
                self.backward(snapshot, cursor, wanted, out)?
            } else {
                self.forward(snapshot, cursor, wanted, out)?
            };
            if !cursor.doubtful.is_empty() {
                self.settle_doubts(snapshot, cursor, out)?;
            }
            if let Some(unread) = cursor.lock.as_ref().filter(|_| cursor.open) {
                *unread.lock() = Some(cursor.range());
            }
            // What was found before a wait is handed over first, since a LIMIT may want no more.
            let Some(stamp) = obstacle.filter(|_| out.len() == before) else { break };
            self.engine.wait_for_writer(locker, stamp, &locker.seen_keys)?;
        }
        Ok(cursor.open)
    }

    /// Gives the stamp of the uncommitted change at which a reader by locks had to stop, if there is one.
    fn forward(
        &self,
        snapshot: &Snapshot,
        cursor: &mut TreeCursor,
        wanted: usize,
        out: &mut Records,
    ) -> Result<Option<Stamp>> {
        let mut leaf = structure::read_leaf(&self.engine.pool, &self.segment, &cursor.low)?;
        let (Ok(mut first) | Err(mut first)) = node::search(&leaf, &cursor.low);
        for visited in 1.. {
            let mut known_below = 0;
            for position in first..node::count(&leaf) {
                let entry = node::key(&leaf, position);
                if position >= known_below {
                    if !cursor.is_below_high(entry) {
                        cursor.open = false;
                        return Ok(None);
                    }
                    // A range of more than a few entries has its end looked up.
                    if position > first + 1 {
                        known_below = count_below(&leaf, &cursor.high);
                    }
                }
                let obstacle = self.obstacle(snapshot, &leaf, position);
                if out.len() >= wanted || visited > STRIDE || obstacle.is_some() {
                    entry.clone_into(&mut cursor.low);
                    return Ok(obstacle);
                }
                self.visit(snapshot, cursor, &leaf, position, out);
            }
            if node::link(&leaf) == 0 {
                break;
            }
            (leaf, first) = (self.engine.pool.read(&self.segment, node::link(&leaf))?, 0);
        }
        cursor.open = false;
        Ok(None)
    }

    /// Leaves have no left links, so each is found from the root, along with the separator below it.
    fn backward(
        &self,
        snapshot: &Snapshot,
        cursor: &mut TreeCursor,
        wanted: usize,
        out: &mut Records,
    ) -> Result<Option<Stamp>> {
        let mut fence = Vec::new();
        let mut latch = self.engine.pool.read(&self.segment, ROOT)?;
        while node::level(&latch) > 0 {
            let index = count_below(&latch, &cursor.high);
            if index > 0 {
                node::key(&latch, index - 1).clone_into(&mut fence);
            }
            latch = self.engine.pool.read(&self.segment, node::child(&latch, index))?;
        }
        let first = if cursor.low.is_empty() { 0 } else { count_below(&latch, &cursor.low) };
        for position in (first..count_below(&latch, &cursor.high)).rev() {
            let obstacle = self.obstacle(snapshot, &latch, position);
            if out.len() >= wanted || obstacle.is_some() {
                node::key(&latch, position).clone_into(&mut cursor.high);
                cursor.high.push(0);
                return Ok(obstacle);
            }
            self.visit(snapshot, cursor, &latch, position, out);
        }
        cursor.open = fence > cursor.low;
        cursor.high = fence;
        Ok(None)
    }

    #[inline]
    fn obstacle(&self, snapshot: &Snapshot, leaf: &Page, position: usize) -> Option<Stamp> {
        let locker = &*snapshot.locker;
        let stamp = snapshot.reading.takes_locks().then(|| node::stamp(leaf, position));
        stamp.filter(|stamp| self.engine.is_uncommitted(locker, *stamp, &locker.seen_keys))
    }

    #[inline]
    fn visit(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, leaf: &Page, position: usize, out: &mut Records) {
        let stamp = node::stamp(leaf, position);
        let is_seen = snapshot.sees(stamp, self.segment.journal, &snapshot.locker.seen_keys);
        if stamp.has(if is_seen { DELETED } else { FIRST }) {
            return;
        }
        if !is_seen {
            cursor.doubtful.push((out.len(), stamp));
        }
        let entry = node::key(leaf, position);
        out.push(Tid::from_suffix(entry), &entry[..entry.len() - Tid::SIZE]);
    }

    /// Takes back the doubtful entries that the snapshot does not see. No latch is held, since the log is read.
    #[cold]
    fn settle_doubts(&self, snapshot: &Snapshot, cursor: &mut TreeCursor, out: &mut Records) -> Result<()> {
        let (mut unseen, mut entry) = (Vec::new(), Vec::new());
        for &(position, stamp) in &cursor.doubtful {
            super::compose(out.get(position), out.tids()[position], &mut entry)?;
            if self.seen_version(snapshot, &entry, stamp, &mut cursor.reader)?.has(DELETED) {
                unseen.push(position);
            }
        }
        out.remove(&unseen);
        Ok(())
    }

    fn seen_version(
        &self,
        snapshot: &Snapshot,
        entry: &[u8],
        mut stamp: Stamp,
        reader: &mut LogReader,
    ) -> Result<Stamp> {
        let (versions, mut steps) = (&snapshot.view.versions, 0);
        while !snapshot.sees(stamp, self.segment.journal, &snapshot.locker.seen_keys) {
            if stamp.has(FIRST) {
                stamp = Stamp::ABSENT;
                break;
            }
            // As for a row: below another's change, all snapshots of the view agree.
            if !snapshot.is_own(stamp.writer) {
                if steps == 0
                    && let Some(known) = versions.entry(self.segment.id, entry)
                {
                    stamp = known;
                    continue;
                }
                steps += 1;
            }
            cottle_fiber::cooperate();
            let Some(before) = reader.read(self.engine.log(self.segment.journal), stamp.lsn)?.action.entry_history()
            else {
                let what = format!("the record at position {} does not fit its entry", stamp.lsn.0);
                return Err(Error::DamagedLog(what.into()));
            };
            stamp = before;
        }
        versions.remember(&self.engine.version_budget, steps, self.segment.id, Found::Entry { entry, stamp });
        Ok(stamp)
    }
}
