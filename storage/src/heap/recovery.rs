//! Redo, undo and purge of heap records.
//!
//! Redo finds room for whatever once fitted, because it may trim every cell but those of unfinished transactions. Those
//! keep the room that undo will need, and no more than they had before the crash.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::page;
use super::write::note_shrinking;
use crate::codec::put_varint;
use crate::engine::Engine;
use crate::id::PageNumber;
use crate::log::delta::{self, Direction};
use crate::log::record::{inserted_rows, listed_slots, misfit};
use crate::log::{Action, HeapAction, Record};
use crate::pool::{Operation, Page};
use crate::segment::Segment;
use crate::stamp::{DELETED, FIRST, Stamp};
use crate::{Lsn, Result, Tid, TransactionId};

/// A shorter empty tail is not worth cutting, since a queue's table would grow it again at once.
const LEAST_TAIL: PageNumber = 8;

/// A cut of so many pages is worth a checkpoint, which gives them back to the file system.
const LONG_TAIL: PageNumber = 128;

/// Says whether a transaction was open at the crash. Outside redo no cell is trimmed.
type IsUnfinished<'a> = &'a dyn Fn(TransactionId) -> bool;

/// Repeats what `writer` logged at `lsn`.
pub(crate) fn redo(
    engine: &Engine,
    segment: &Arc<Segment>,
    writer: TransactionId,
    lsn: Lsn,
    action: HeapAction<'_>,
    is_unfinished: IsUnfinished<'_>,
) -> Result<()> {
    let operation = engine.pool.operation();
    let number = action.page();
    for skipped in segment.pages.fetch_max(number + 1, Ordering::SeqCst)..number {
        segment.note_room(skipped);
    }
    let mut latch = engine.pool.write(&operation, segment, number)?;
    if let HeapAction::Change { tid, before, .. } = action
        && before.writer != writer
    {
        page::trim(&mut latch, tid.slot());
    }
    if let HeapAction::Delete { before, slots, .. } = action
        && before.writer != writer
    {
        listed_slots(slots).for_each(|slot| page::trim(&mut latch, slot));
    }
    apply(segment, &mut latch, writer, lsn, action, is_unfinished).ok_or_else(|| misfit(segment.id, lsn))
}

/// Undoes the action, if it is of a kind that is undone. `compensate` logs the compensation and gives its position.
pub(crate) fn undo(
    engine: &Engine,
    operation: &Operation<'_>,
    segment: &Arc<Segment>,
    action: HeapAction<'_>,
    compensate: impl FnOnce(Action<'_>) -> Lsn,
) -> Result<()> {
    let mut slots = Vec::new();
    let compensation = match action {
        HeapAction::Change { tid, before, delta, .. } => HeapAction::Restore { tid, stamp: before, delta },
        HeapAction::Delete { page, before, slots } => HeapAction::Revive { page, stamp: before, slots },
        HeapAction::Insert { page, rows } => {
            inserted_rows(rows).for_each(|(slot, _)| put_varint(&mut slots, slot.into()));
            segment.note_rollback();
            HeapAction::Discard { page, slots: &slots }
        }
        HeapAction::Discard { .. }
        | HeapAction::Restore { .. }
        | HeapAction::Purge { .. }
        | HeapAction::Overwrite { .. }
        | HeapAction::Revive { .. } => return Ok(()),
    };
    let mut latch = engine.pool.write(operation, segment, action.page())?;
    let lsn = compensate(Action::Heap(compensation));
    apply(segment, &mut latch, TransactionId::NONE, lsn, compensation, &|_| true).ok_or_else(|| misfit(segment.id, lsn))
}

/// Frees the dead rows of the page that `action` changed.
pub(crate) fn purge(engine: &Engine, segment: &Arc<Segment>, action: HeapAction<'_>, floor: Lsn) -> Result<()> {
    let number = action.page();
    let is_dead = |page: &Page, slot: u16| page::get(page, slot).is_some_and(|(stamp, _)| stamp.is_dead(floor));
    if number >= segment.page_count() {
        return Ok(());
    }
    // The first record about a page purges it for the later ones too.
    if let HeapAction::Change { tid, .. } = action
        && !is_dead(&*engine.pool.read(segment, number)?, tid.slot())
    {
        return Ok(());
    }
    let log = engine.log(segment.journal);
    let operation = engine.pool.operation();
    let mut latch = engine.pool.write(&operation, segment, number)?;
    let mut slots = Vec::new();
    (0..page::slot_count(&*latch))
        .filter(|slot| is_dead(&latch, *slot))
        .for_each(|slot| put_varint(&mut slots, slot.into()));
    if slots.is_empty() {
        return Ok(());
    }
    let action = HeapAction::Purge { page: number, slots: &slots };
    let transaction = TransactionId::NONE;
    let lsn =
        log.append(&Record { transaction, previous: Lsn(0), segment: segment.id, action: Action::Heap(action) }).start;
    apply(segment, &mut latch, transaction, lsn, action, &|_| true).ok_or_else(|| misfit(segment.id, lsn))
}

/// Cuts the empty pages off the heap's end. This is not logged: redo adds whatever pages it needs, and purge comes this
/// way again.
pub(crate) fn cut_empty_tail(engine: &Engine, segment: &Arc<Segment>) -> Result<()> {
    let before = segment.page_count();
    let Some(shorter) = before.checked_sub(LEAST_TAIL) else { return Ok(()) };
    for number in (shorter..before).rev() {
        if page::slot_count(&*engine.pool.read(segment, number)?) > 0 {
            return Ok(());
        }
    }
    segment.former_pages.fetch_max(before, Ordering::SeqCst);
    let mut count = before;
    while count > 0 {
        // An inserter looks whether its page is still within the heap once it has latched it.
        let _operation = engine.pool.operation();
        let latch = engine.pool.read(segment, count - 1)?;
        let shorten = || segment.pages.compare_exchange(count, count - 1, Ordering::SeqCst, Ordering::SeqCst).is_ok();
        if page::slot_count(&*latch) > 0 || !shorten() {
            break;
        }
        count -= 1;
    }
    segment.forget_room_from(count);
    if before - count >= LONG_TAIL {
        engine.has_room_to_return.store(true, Ordering::Relaxed);
    }
    Ok(())
}

fn apply(
    segment: &Segment,
    page: &mut Page,
    writer: TransactionId,
    lsn: Lsn,
    action: HeapAction<'_>,
    is_unfinished: IsUnfinished<'_>,
) -> Option<()> {
    let store = |page: &mut Page, slot: u16, stamp: Stamp, record: &[u8]| {
        let fits = page::make_room(page, slot, record.len(), |other| !is_unfinished(other.writer));
        fits.then(|| page::put(page, slot, stamp, record))
    };
    let revise = |page: &mut Page, tid: Tid, stamp: Stamp, delta: &[u8], direction: Direction| {
        let (before, record) = page::get(page, tid.slot())?;
        let (length, mut revised) = (record.len(), Vec::with_capacity(record.len() + delta.len()));
        delta::apply(delta, direction, record, &mut revised)?;
        segment.add_rows(i64::from(before.has(DELETED)) - i64::from(stamp.has(DELETED)));
        store(page, tid.slot(), stamp, &revised)?;
        note_shrinking(segment, page, tid, length, lsn);
        Some(())
    };
    let restamp = |page: &mut Page, slots: &[u8], stamp: Stamp| {
        let mut gained = 0;
        for slot in listed_slots(slots) {
            gained += i64::from(page::get(page, slot)?.0.has(DELETED)) - i64::from(stamp.has(DELETED));
            page::set_stamp(page, slot, stamp);
        }
        segment.add_rows(gained);
        Some(())
    };
    match action {
        HeapAction::Delete { before, slots, .. } => restamp(page, slots, before.deleted(writer, lsn))?,
        HeapAction::Revive { stamp, slots, .. } => restamp(page, slots, stamp)?,
        HeapAction::Insert { rows, .. } => {
            for (slot, record) in inserted_rows(rows) {
                page::get(page, slot).is_none().then_some(())?;
                store(page, slot, Stamp { writer, lsn, flags: FIRST }, record)?;
                segment.add_rows(1);
            }
        }
        // The slots are not freed yet, since a reader may hold their TIDs.
        HeapAction::Discard { slots, .. } => {
            for slot in listed_slots(slots) {
                page::set_stamp(page, slot, Stamp { writer: TransactionId::NONE, lsn, flags: DELETED | FIRST });
                segment.add_rows(-1);
            }
        }
        HeapAction::Purge { page: number, slots } => {
            let was_rolled_back = |slot: u16| page::get(page, slot).is_some_and(|(stamp, _)| stamp.has(FIRST));
            let only_rolled_back = listed_slots(slots).all(was_rolled_back);
            listed_slots(slots).for_each(|slot| page::remove(page, slot));
            match (page::will_be_roomy(page), only_rolled_back) {
                (true, true) => segment.hold_back_room(number),
                (true, false) => segment.note_room(number),
                (false, _) => {}
            }
        }
        HeapAction::Change { tid, flags, delta, .. } => {
            revise(page, tid, Stamp { writer, lsn, flags }, delta, Direction::Forward)?;
        }
        HeapAction::Restore { tid, stamp, delta } => revise(page, tid, stamp, delta, Direction::Backward)?,
        HeapAction::Overwrite { tid, record } => store(page, tid.slot(), page::get(page, tid.slot())?.0, record)?,
    }
    Some(())
}
