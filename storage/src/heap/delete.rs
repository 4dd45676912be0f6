//! Deleting a page's rows together, under one latch and usually with one log record.
//!
//! The record keeps one stamp for all its rows. Every settled stamp means the same, so one stands for them all, and
//! only rows that were changed lately need records of their own.

use super::{Heap, Outcome, Scratch, page};
use crate::codec::put_varint;
use crate::lock::{Hold, Write};
use crate::log::{Action, HeapAction};
use crate::stamp::{DELETED, FIRST, FORWARDED, Stamp};
use crate::{Records, Result, RowLockMode, Snapshot, Tid, Transaction};

/// A row that may be deleted.
#[derive(Clone, Copy)]
struct Claimed {
    slot: u16,
    /// What the log is to keep of its stamp.
    before: Stamp,
}

impl Heap {
    /// Deletes the `rows` from position `first` on, for as long as they ascend within one page and [`Heap::change`] would
    /// answer `Done` without a wait. Says how many those were. If none, the first is left to [`Heap::change`].
    pub fn delete_neighbours(
        &self,
        transaction: &Transaction,
        snapshot: &Snapshot,
        rows: &Records,
        first: usize,
        scratch: &mut Scratch,
    ) -> Result<usize> {
        let (engine, locker) = (&*self.engine, &*transaction.locker);
        let number = rows.tids()[first].page();
        let operation = transaction.start_deletion(&self.rows)?;
        let floor = engine.registry.floor(self.rows.journal);
        let mut latch = engine.pool.write(&operation, &self.rows, number)?;
        let mut claimed: Vec<Claimed> = Vec::with_capacity((rows.len() - first).min(page::slot_count(&*latch).into()));
        let mut bodies = Vec::new();
        for (position, &tid) in rows.tids().iter().enumerate().skip(first) {
            if tid.page() != number || claimed.last().is_some_and(|last| last.slot >= tid.slot()) {
                break;
            }
            let Some((stamp, stored)) = page::get(&*latch, tid.slot()) else { break };
            let items = [rows.get(position)];
            let claim = (RowLockMode::Update, Hold::Stamp, false);
            let is_free = engine.claim_row(locker, &self.rows, tid, stamp, claim).is_ok()
                && matches!(self.judge(snapshot, stamp, false), Ok(Outcome::Done))
                && self.rows.read_locks.conflict(locker.id, Write::of(&number.to_be_bytes(), &items)).is_none();
            if !is_free {
                break;
            }
            if stamp.has(FORWARDED) {
                bodies.push(Tid::from_suffix(stored));
            }
            let is_settled = stamp.lsn < floor && snapshot.is_settled(stamp);
            let before =
                if is_settled { Stamp { flags: FIRST | stamp.flags & FORWARDED, ..Stamp::SETTLED } } else { stamp };
            claimed.push(Claimed { slot: tid.slot(), before });
        }
        let slots = &mut scratch.earlier;
        for alike in claimed.chunk_by(|a, b| a.before == b.before) {
            let before = alike[0].before;
            slots.clear();
            alike.iter().for_each(|row| put_varint(slots, row.slot.into()));
            let action = Action::Heap(HeapAction::Delete { page: number, before, slots });
            let stamp = before.deleted(locker.writer(), transaction.log(&operation, &self.rows, action));
            alike.iter().for_each(|row| page::set_stamp(&mut latch, row.slot, stamp));
        }
        self.rows.add_rows(-(claimed.len() as i64));
        self.rows.usage.add(crate::Use::Deletes, claimed.len() as u64);
        drop(latch);
        drop(operation);
        bodies.into_iter().try_for_each(|body| self.delete_overflow(transaction, body))?;
        Ok(claimed.len())
    }

    /// Whether this transaction has deleted the row, so that meeting it again takes no wait.
    pub fn has_deleted(&self, transaction: &Transaction, tid: Tid) -> Result<bool> {
        let stamp = page::get(&*self.engine.pool.read(&self.rows, tid.page())?, tid.slot()).map(|(stamp, _)| stamp);
        Ok(stamp.is_some_and(|stamp| stamp.has(DELETED) && stamp.writer == transaction.locker.writer()))
    }

    /// A statement that deletes many rows marks their index entries later. So whoever finds a key taken by a live entry
    /// calls this, which waits if another transaction has deleted the row. True means that the key must be looked up again.
    /// `last` starts as `None` and is kept from one such look to the next, so that a damaged index cannot make them endless.
    pub fn await_deleter(&self, transaction: &Transaction, tid: Tid, last: &mut Option<Tid>) -> Result<bool> {
        let (engine, locker) = (&*self.engine, &*transaction.locker);
        let stamp = match tid.page() < self.page_count() {
            true => page::get(&*engine.pool.read(&self.rows, tid.page())?, tid.slot()).map(|(stamp, _)| stamp),
            false => None,
        };
        match stamp {
            Some(stamp) if !stamp.has(DELETED) => Ok(false),
            Some(stamp) if engine.is_uncommitted(locker, stamp, &locker.seen_keys) => {
                engine.wait_for_writer(locker, stamp, &locker.seen_keys).map(|()| true)
            }
            _ => Ok(last.replace(tid) != Some(tid)),
        }
    }
}
