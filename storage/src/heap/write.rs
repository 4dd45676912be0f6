//! Inserting, locking, updating and deleting rows.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Heap, Scratch, page};
use crate::codec::{put_counted, put_varint};
use crate::id::PageNumber;
use crate::lock::{Hold, Write};
use crate::log::{Action, HeapAction, LogReader, delta};
use crate::pool::Page;
use crate::segment::Segment;
use crate::stamp::{DELETED, FIRST, FORWARDED, KEY_CHANGED, Stamp};
use crate::transaction::{Found, Obstacle, pass};
use crate::{
    Error, Lsn, MAX_RECORD, Reading, Records, Result, RowLockMode, SegmentId, Snapshot, Tid, Transaction, WaitPolicy,
};

/// What became of a request to lock, update or delete a row that a statement has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome {
    Done,
    /// Another transaction has updated it since. Nothing was written, but the row is now locked: the caller
    /// rechecks [`Heap::fetch_newest`] and asks again with `rechecked` set.
    Changed,
    /// Another transaction has deleted it since.
    Gone,
    /// This transaction has updated or deleted it since the snapshot.
    AlreadyChanged,
    /// It is locked, and the policy is to skip it.
    Skipped,
}

/// An update or a deletion.
#[derive(Clone, Copy, Debug)]
pub struct RowChange<'a> {
    pub tid: Tid,
    /// The record as the statement read it.
    pub old: &'a [u8],
    /// `None` deletes the row.
    pub new: Option<&'a [u8]>,
    /// Whether an update changes a unique key, and so must wait for FOR KEY SHARE.
    pub key_changed: bool,
    /// Whether `old` is the newest version, read after the row was locked.
    pub rechecked: bool,
}

enum Attempt {
    /// With the body that the row pointed to before, if it was forwarded.
    Ended(Outcome, Option<Tid>),
    NoRoom,
}

/// A page that has no spare capacity to take back until the floor moves. Its other rows need not look for any.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct CrowdedPage {
    heap: SegmentId,
    page: PageNumber,
    floor: Lsn,
}

/// A row that has shrunk by less is not worth a look at its page.
const NOTABLE_SHRINKING: usize = 8;

/// Has the page offered to inserts, if the change at `lsn` of a row that had this `length` will leave it roomy.
#[inline]
pub(super) fn note_shrinking(segment: &Segment, page: &Page, tid: Tid, length: usize, lsn: Lsn) {
    let has_shrunk = page::get(page, tid.slot()).is_some_and(|(_, now)| now.len() + NOTABLE_SHRINKING <= length);
    if has_shrunk && !segment.renew_coming_room(tid.page(), lsn) && page::will_be_roomy(page) {
        segment.note_coming_room(tid.page(), lsn);
    }
}

impl Heap {
    pub fn insert(&self, transaction: &Transaction, record: &[u8]) -> Result<Tid> {
        self.insert_into(transaction, &self.rows, record)
    }

    pub(super) fn insert_into(&self, transaction: &Transaction, segment: &Arc<Segment>, record: &[u8]) -> Result<Tid> {
        let mut tid = Tid::default();
        self.insert_each(
            transaction,
            segment,
            1,
            |_| record,
            |_, at| tid = at,
            &mut Vec::with_capacity(record.len() + 4),
        )?;
        Ok(tid)
    }

    /// Inserts all the records, a page at a time, and sets their TIDs.
    pub fn insert_all(&self, transaction: &Transaction, records: &mut Records, scratch: &mut Scratch) -> Result<()> {
        let Records { bytes, spans, tids } = records;
        let record = |position: usize| &bytes[spans[position].0 as usize..spans[position].1 as usize];
        self.insert_each(
            transaction,
            &self.rows,
            spans.len(),
            record,
            |position, tid| tids[position] = tid,
            &mut scratch.version,
        )
    }

    fn insert_each<'r>(
        &self,
        transaction: &Transaction,
        segment: &Arc<Segment>,
        count: usize,
        record: impl Fn(usize) -> &'r [u8],
        mut placed: impl FnMut(usize, Tid),
        rows: &mut Vec<u8>,
    ) -> Result<()> {
        if let Some(size) = (0..count).map(|position| record(position).len()).find(|size| *size > MAX_RECORD) {
            return Err(Error::RecordTooLarge(size));
        }
        let (engine, locker) = (&*self.engine, &*transaction.locker);
        let mut next = 0;
        let mut target = segment.target.load(Ordering::Relaxed).checked_sub(1);
        while next < count {
            // Admitted first, so that a refusal leaves no page unused.
            let operation = transaction.start_change(segment)?;
            let floor = engine.registry.floor(segment.journal);
            let is_offered = target.is_none();
            let number = match target.take() {
                Some(number) => number,
                None => {
                    let taker = (segment.id == self.rows.id).then_some(locker.id);
                    let number = segment.take_roomy_page(taker, floor)?.unwrap_or_else(|| segment.extend());
                    segment.next_slot.store(0, Ordering::Relaxed);
                    segment.target.store(number + 1, Ordering::Relaxed);
                    number
                }
            };
            let mut latch = engine.pool.write(&operation, segment, number)?;
            if number >= segment.page_count() {
                continue;
            }
            if is_offered {
                page::reclaim(&mut latch, floor);
            }
            let (first, mut passage) = (next, Ok(()));
            let mut next_slot = segment.next_slot.load(Ordering::Relaxed);
            rows.clear();
            while next < count
                && let Some(slot) = page::slot_for(&latch, record(next).len(), next_slot)
            {
                passage = engine.await_readers(locker, segment, Write::of(&number.to_be_bytes(), &[record(next)]));
                if passage.is_err() {
                    break;
                }
                page::put(&mut latch, slot, Stamp::SETTLED, record(next));
                put_varint(rows, slot.into());
                put_counted(rows, record(next));
                placed(next, Tid::new(number, slot));
                next += 1;
                next_slot = slot + 1;
            }
            if next > first {
                segment.next_slot.store(next_slot, Ordering::Relaxed);
                let lsn = transaction.log(&operation, segment, Action::Heap(HeapAction::Insert { page: number, rows }));
                let stamp = Stamp { writer: locker.writer(), lsn, flags: FIRST };
                crate::log::record::inserted_rows(rows).for_each(|(slot, _)| page::set_stamp(&mut latch, slot, stamp));
                segment.add_rows((next - first) as i64);
                segment.usage.add(crate::Use::Inserts, (next - first) as u64);
            }
            drop(latch);
            drop(operation);
            if passage.is_err() {
                engine.locks.wait(locker)?;
                target = Some(number);
            } else if next < count {
                // Another inserter may have moved on from this page already.
                target = segment.target.load(Ordering::Relaxed).checked_sub(1).filter(|other| *other != number);
            }
        }
        Ok(())
    }

    /// What a locked row's stamp means for a statement that read the row under `snapshot`.
    pub(super) fn judge(&self, snapshot: &Snapshot, stamp: Stamp, rechecked: bool) -> Result<Outcome> {
        let newer = if snapshot.is_own(stamp.writer) {
            if snapshot.is_own_and_later(stamp, self.rows.journal) {
                return Ok(Outcome::AlreadyChanged);
            }
            false
        } else {
            let locked_when_read = rechecked || snapshot.reading == Reading::HeldLocks;
            !locked_when_read
                && !snapshot.is_settled(stamp)
                && !snapshot.saw_commit(stamp.writer, &snapshot.locker.seen_rows)
        };
        match (newer, stamp.has(DELETED), snapshot.reading) {
            (true, true, Reading::Transaction) => Err(Error::ConcurrentDelete),
            (true, false, Reading::Transaction) => Err(Error::ConcurrentUpdate),
            (_, true, _) => {
                // That the row is gone shows in the count of a reply that tells of no row's contents.
                self.engine.is_uncommitted(&snapshot.locker, stamp, &snapshot.locker.seen_keys);
                Ok(Outcome::Gone)
            }
            (true, false, _) => Ok(Outcome::Changed),
            (false, false, _) => Ok(Outcome::Done),
        }
    }

    /// Locks a row that the statement has read, until the transaction ends. `Changed` also means locked.
    pub fn lock_row(&self, snapshot: &Snapshot, tid: Tid, mode: RowLockMode, policy: WaitPolicy) -> Result<Outcome> {
        let (engine, locker) = (&*self.engine, &*snapshot.locker);
        let claimed = engine.persist(locker, || {
            let latch = engine.pool.read(&self.rows, tid.page())?;
            let Some((stamp, _)) = page::get(&*latch, tid.slot()) else { return Ok(Ok(None)) };
            pass!(match policy {
                WaitPolicy::WaitForWriter => engine.claim_unwritten_row(locker, &self.rows, tid, stamp, mode),
                WaitPolicy::Wait | WaitPolicy::NoWait | WaitPolicy::SkipLocked => {
                    let claim = (mode, Hold::Transaction, policy == WaitPolicy::Wait);
                    engine.claim_row(locker, &self.rows, tid, stamp, claim)
                }
            });
            Ok(Ok(Some(stamp)))
        })?;
        match claimed {
            Some(Some(stamp)) if mode == RowLockMode::KeyShare => {
                self.judge(snapshot, self.past_other_columns(snapshot, tid, stamp)?, false)
            }
            Some(Some(stamp)) => self.judge(snapshot, stamp, false),
            Some(None) => Ok(Outcome::Gone),
            None if policy == WaitPolicy::SkipLocked => Ok(Outcome::Skipped),
            None => Err(Error::LockNotAvailable),
        }
    }

    /// FOR KEY SHARE does not wait for an update of other columns, and so looks past it, committed or not.
    fn past_other_columns(&self, snapshot: &Snapshot, tid: Tid, newest: Stamp) -> Result<Stamp> {
        let (versions, mut reader) = (&snapshot.view.versions, LogReader::default());
        let (mut stamp, mut steps, mut earlier_walk) = (newest, 0, None);
        while !stamp.has(FIRST | KEY_CHANGED)
            && !snapshot.is_own(stamp.writer)
            && !snapshot.saw_commit(stamp.writer, &snapshot.locker.seen_rows)
        {
            cottle_fiber::cooperate();
            steps += 1;
            stamp = match *earlier_walk.get_or_insert_with(|| versions.key_walk(self.rows.id, tid)) {
                Some((from, end)) if from == stamp.lsn => end,
                _ => match reader.read(self.engine.log(self.rows.journal), stamp.lsn)?.action.row_history() {
                    Some(history) => history.before,
                    None => break,
                },
            };
        }
        if !snapshot.is_own(stamp.writer) {
            let found = Found::KeyWalk { tid, from: newest.lsn, stamp };
            versions.remember(&self.engine.version_budget, steps, self.rows.id, found);
        }
        Ok(stamp)
    }

    /// Updates or deletes a row, waiting for whoever has locked it. Indexes and large values are the caller's.
    pub fn change(
        &self,
        transaction: &Transaction,
        snapshot: &Snapshot,
        change: RowChange<'_>,
        scratch: &mut Scratch,
    ) -> Result<Outcome> {
        if let Some(size) = change.new.map(<[u8]>::len).filter(|size| *size > MAX_RECORD) {
            return Err(Error::RecordTooLarge(size));
        }
        let mut body = None;
        loop {
            let attempt = self
                .engine
                .persist(&transaction.locker, || self.try_change(transaction, snapshot, change, body, scratch))?;
            match attempt {
                Some(Attempt::Ended(outcome, earlier_body)) => {
                    let unused = if outcome == Outcome::Done { earlier_body } else { body };
                    unused.map_or(Ok(()), |tid| self.delete_overflow(transaction, tid))?;
                    return Ok(outcome);
                }
                _ => body = Some(self.insert_into(transaction, &self.overflow, change.new.unwrap_or_default())?),
            }
        }
    }

    fn try_change(
        &self,
        transaction: &Transaction,
        snapshot: &Snapshot,
        change: RowChange<'_>,
        body: Option<Tid>,
        scratch: &mut Scratch,
    ) -> Result<std::result::Result<Attempt, Obstacle>> {
        let (engine, locker, RowChange { tid, .. }) = (&*self.engine, &*transaction.locker, change);
        let operation = match change.new {
            Some(_) => transaction.start_change(&self.rows)?,
            None => transaction.start_deletion(&self.rows)?,
        };
        let mut latch = engine.pool.write(&operation, &self.rows, tid.page())?;
        let Some((before, _)) = page::get(&*latch, tid.slot()) else {
            return Ok(Ok(Attempt::Ended(Outcome::Gone, None)));
        };
        let key_changed = change.key_changed || change.new.is_none();
        let mode = if key_changed { RowLockMode::Update } else { RowLockMode::NoKeyUpdate };
        pass!(engine.claim_row(locker, &self.rows, tid, before, (mode, Hold::Stamp, true)));
        let outcome = self.judge(snapshot, before, change.rechecked)?;
        if outcome == Outcome::Changed {
            pass!(engine.claim_row(locker, &self.rows, tid, before, (mode, Hold::Transaction, true)));
        }
        if outcome != Outcome::Done {
            return Ok(Ok(Attempt::Ended(outcome, None)));
        }
        let items = [change.old, change.new.unwrap_or(change.old)];
        pass!(engine.await_readers(locker, &self.rows, Write::of(&tid.page().to_be_bytes(), &items)));

        let pointer = body.map(Tid::to_bytes);
        let new = pointer.as_ref().map(|pointer| &pointer[..]).or(change.new);
        if let Some(new) = new.filter(|new| !page::fits(&latch, tid.slot(), new.len())) {
            let floor = engine.registry.floor(self.rows.journal);
            let crowded = CrowdedPage { heap: self.rows.id, page: tid.page(), floor };
            if scratch.crowded.replace(crowded) != Some(crowded) {
                page::reclaim(&mut latch, floor);
            }
            if !page::fits(&latch, tid.slot(), new.len()) {
                return Ok(Ok(Attempt::NoRoom));
            }
        }
        let stored = page::get(&*latch, tid.slot()).map_or(&[][..], |(_, stored)| stored);
        let earlier_body = before.has(FORWARDED).then(|| Tid::from_suffix(stored));
        let mut flags = match new {
            None => DELETED | before.flags & FORWARDED,
            Some(_) if body.is_some() => FORWARDED,
            Some(_) => 0,
        };
        if key_changed || before.writer == locker.writer() && before.has(KEY_CHANGED) {
            flags |= KEY_CHANGED;
        }
        let delta = &mut scratch.earlier;
        delta.clear();
        new.inspect(|new| delta::compute(stored, new, delta));
        let lsn =
            transaction.log(&operation, &self.rows, Action::Heap(HeapAction::Change { tid, before, flags, delta }));
        let stamp = Stamp { writer: locker.writer(), lsn, flags };
        let length = stored.len();
        match new {
            Some(new) => {
                page::put(&mut latch, tid.slot(), stamp, new);
                note_shrinking(&self.rows, &latch, tid, length, lsn);
            }
            None => {
                page::set_stamp(&mut latch, tid.slot(), stamp);
                self.rows.add_rows(-1);
            }
        }
        self.rows.usage.add(if change.new.is_some() { crate::Use::Updates } else { crate::Use::Deletes }, 1);
        if body.is_some() {
            self.rows.usage.add(crate::Use::MovingUpdates, 1);
        }
        Ok(Ok(Attempt::Ended(Outcome::Done, earlier_body)))
    }

    /// The row that points to it is locked, so nothing can conflict.
    pub(super) fn delete_overflow(&self, transaction: &Transaction, tid: Tid) -> Result<()> {
        let operation = transaction.start_deletion(&self.overflow)?;
        let mut latch = self.engine.pool.write(&operation, &self.overflow, tid.page())?;
        if let Some((before, _)) = page::get(&*latch, tid.slot()).filter(|(stamp, _)| !stamp.has(DELETED)) {
            let lsn = transaction.log(
                &operation,
                &self.overflow,
                Action::Heap(HeapAction::Change { tid, before, flags: DELETED, delta: &[] }),
            );
            page::set_stamp(&mut latch, tid.slot(), Stamp { writer: transaction.locker.writer(), lsn, flags: DELETED });
            self.overflow.add_rows(-1);
        }
        Ok(())
    }

    /// Has `revise` change a record in place, at once and for good, whatever becomes of the transaction, as a sequence's
    /// counter needs. It runs under the page's latch, so it must be brief, and it changes nothing if it gives an error.
    /// The change is durable no later than the transaction's commit.
    pub fn overwrite<const N: usize, T, E>(
        &self,
        transaction: &Transaction,
        tid: Tid,
        revise: impl FnOnce(&mut [u8; N]) -> std::result::Result<T, E>,
    ) -> Result<std::result::Result<T, E>> {
        let operation = transaction.start_change(&self.rows)?;
        let mut latch = self.engine.pool.write(&operation, &self.rows, tid.page())?;
        let found = page::get(&*latch, tid.slot()).and_then(|(stamp, stored)| Some((stamp, stored.try_into().ok()?)));
        let (stamp, mut record) =
            found.ok_or_else(|| Error::Damaged(self.rows.id, format!("the record at {tid}").into()))?;
        Ok(revise(&mut record).inspect(|_| {
            transaction.log(&operation, &self.rows, Action::Heap(HeapAction::Overwrite { tid, record: &record }));
            page::put(&mut latch, tid.slot(), stamp, &record);
        }))
    }
}
