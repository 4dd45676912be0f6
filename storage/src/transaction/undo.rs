//! Undo, for rollback and for restart alike. It follows a transaction's records backwards, and logs a
//! compensation for each, so that a restart repeats the undo and never undoes anything twice.

use std::sync::atomic::Ordering;

use crate::admission::Urgency;
use crate::engine::Engine;
use crate::lock::Locker;
use crate::log::{Action, JOURNALS, Journal, LogReader, Record};
use crate::segment::Segment;
use crate::{Lsn, Result, SegmentId, TransactionId, heap, tree};

/// Undoes the records back to, but not including, `stop` in each log.
pub(crate) fn back_to(engine: &Engine, locker: &Locker, stop: [Lsn; 2]) -> Result<()> {
    let mut starts = JOURNALS.into_iter().zip(locker.last_records()).zip(stop);
    starts.try_for_each(|((journal, mut next), stop)| records(engine, locker, journal, &mut next, stop, usize::MAX))
}

/// Undoes at most `most` of the records from `next` back to `stop`, and moves `next` along.
pub(super) fn records(
    engine: &Engine,
    locker: &Locker,
    journal: Journal,
    next: &mut Lsn,
    stop: Lsn,
    most: usize,
) -> Result<()> {
    let (log, transaction) = (engine.log(journal), locker.writer());
    let mut reader = LogReader::default();
    for step in 0..most {
        if *next <= stop {
            break;
        }
        // Most rollbacks are short, and their records lie among others'.
        if step == 16 {
            reader = LogReader::sequential();
        }
        cottle_fiber::cooperate();
        engine.admit(journal, || Urgency::Cleanup)?;
        let Record { previous, segment, action, .. } = reader.read(log, *next)?;
        let operation = engine.pool.operation();
        let compensate = |action: Action<'_>| {
            let lsn = log.append(&Record { transaction, previous, segment, action }).start;
            locker.last[journal as usize].store(lsn.0, Ordering::Relaxed);
            lsn
        };
        // What the transaction itself made is dropped whole, so its contents need no undo.
        let is_doomed = |found: &Segment| {
            found.creator == transaction && (stop == Lsn(0) || found.created_at.load(Ordering::Relaxed) > stop.0)
        };
        let surviving_segment = || engine.segment(segment).map(|found| (!is_doomed(&found)).then_some(found));
        match action {
            Action::Create { .. } => {
                let segment = engine.segment(segment)?;
                segment.dropped_at.store(compensate(Action::Drop { compensates: true }).0, Ordering::Release);
                engine.condemn(segment);
            }
            Action::Drop { compensates: false } => {
                engine.segment(segment)?.dropped_at.store(0, Ordering::Release);
                compensate(Action::Keep);
            }
            Action::Heap(action) if action.is_undoable() => {
                if let Some(heap) = surviving_segment()? {
                    heap::recovery::undo(engine, &operation, &heap, action, compensate)?;
                }
            }
            Action::Tree(action) if action.is_undoable() => {
                if let Some(tree) = surviving_segment()? {
                    tree::recovery::undo(engine, &operation, &tree, action, compensate)?;
                }
            }
            Action::Commit { .. }
            | Action::Abort
            | Action::Drop { compensates: true }
            | Action::Keep
            | Action::Heap(_)
            | Action::Tree(_)
            | Action::Skippable { .. } => {}
        }
        *next = previous;
    }
    Ok(())
}

/// Ends a transaction that is wholly undone.
pub(crate) fn finish(engine: &Engine, locker: &Locker) {
    let transaction = locker.writer();
    if transaction != TransactionId::NONE {
        let _operation = engine.pool.operation();
        if locker.last_records()[Journal::Durable as usize] != Lsn(0) {
            let record = Record { transaction, previous: Lsn(0), segment: SegmentId(0), action: Action::Abort };
            engine.log(Journal::Durable).append(&record);
        }
        engine.end_writer(locker, None);
    }
    engine.release_locks(locker);
}
