//! Undo, for rollback and for restart alike. It follows a transaction's records backwards, and logs a
//! compensation for each, so that a restart repeats the undo and never undoes anything twice.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::engine::Engine;
use crate::lock::Locker;
use crate::log::{Action, JOURNALS, Journal, LogReader, Record};
use crate::{Lsn, Result, SegmentId, TransactionId, heap, tree};

/// Undoes the records from `last` back to, but not including, `stop`.
pub(crate) fn back_to(
    engine: &Engine,
    journal: Journal,
    transaction: TransactionId,
    last: &AtomicU64,
    stop: Lsn,
) -> Result<()> {
    let log = engine.log(journal);
    let mut reader = LogReader::default();
    let mut position = Lsn(last.load(Ordering::Relaxed));
    while position > stop {
        cottle_fiber::cooperate();
        log.pace()?;
        let Record { previous, segment, action, .. } = reader.read(log, position)?;
        let operation = engine.pool.operation();
        let compensate = |action: Action<'_>| {
            let (lsn, _) = log.append(&Record { transaction, previous, segment, action });
            last.store(lsn.0, Ordering::Relaxed);
            lsn
        };
        match action {
            Action::Create { .. } => {
                let segment = engine.segment(segment)?;
                segment.dropped_at.store(compensate(Action::Drop { compensates: true }).0, Ordering::Release);
            }
            Action::Drop { compensates: false } => {
                engine.segment(segment)?.dropped_at.store(0, Ordering::Release);
                compensate(Action::Keep);
            }
            Action::Insert { .. } | Action::Change { .. } | Action::IndexChange { .. } => {
                // What the transaction itself made is dropped whole, so its contents need no undo.
                let segment = engine.segment(segment)?;
                if stop != Lsn(0) || segment.creator != transaction {
                    match action {
                        Action::IndexChange { before, entry, .. } => {
                            tree::recovery::undo(engine, &operation, &segment, entry, before, compensate)?;
                        }
                        _ => heap::recovery::undo(engine, &operation, &segment, action, compensate)?,
                    }
                }
            }
            _ => {}
        }
        position = previous;
    }
    Ok(())
}

pub(crate) fn log_abort(engine: &Engine, transaction: TransactionId) {
    let record = Record { transaction, previous: Lsn(0), segment: SegmentId(0), action: Action::Abort };
    engine.log(Journal::Durable).append(&record);
}

/// Rolls back and ends the locker's transaction.
pub(crate) fn whole(engine: &Engine, locker: &Locker) -> Result<()> {
    let transaction = locker.writer();
    if transaction != TransactionId::NONE {
        for journal in JOURNALS {
            back_to(engine, journal, transaction, &locker.last[journal as usize], Lsn(0))?;
        }
        let _operation = engine.pool.operation();
        if locker.last_records()[Journal::Durable as usize] != Lsn(0) {
            log_abort(engine, transaction);
        }
        engine.end_writer(locker, None);
    }
    engine.release_locks(locker);
    Ok(())
}
