//! Purge, which does for deleted rows what vacuum does elsewhere. It follows each log behind the oldest
//! snapshot, and so goes straight to the garbage without scanning for it.

use std::sync::atomic::Ordering;

use crate::engine::Engine;
use crate::log::{Action, JOURNALS, Journal, LogReader, Record};
use crate::{Error, Lsn, Result, heap, tree};

impl Engine {
    pub fn purge(&self) -> Result<()> {
        let _alone = self.purging.lock();
        self.registry.advance_floors(&self.logs);
        for journal in JOURNALS {
            let (log, floor) = (self.log(journal), self.registry.floor(journal));
            let mut reader = LogReader::default();
            while log.purged() < floor.min(log.garbage_end()) {
                let (record, next) = reader.step(log, log.purged())?;
                if let Some(record) = record.filter(|record| record.action.leaves_garbage()) {
                    match self.purge_after(&record, log.purged(), floor) {
                        // Garbage on a damaged page must not hold up all that comes after it.
                        Err(error @ Error::Damaged(..)) => tracing::warn!("{error}"),
                        outcome => outcome?,
                    }
                }
                log.set_purged(next);
            }
            log.set_purged(log.purged().max(floor));
        }
        let scratch = self.log(Journal::Scratch);
        scratch.files.discard_below(scratch.purged().min(scratch.flushed()).0, scratch.end().0)
    }

    fn purge_after(&self, record: &Record<'_>, lsn: Lsn, floor: Lsn) -> Result<()> {
        let Ok(segment) = self.segment(record.segment) else { return Ok(()) };
        let dropped_at = Lsn(segment.dropped_at.load(Ordering::Acquire));
        match record.action {
            Action::Drop { .. } if dropped_at == lsn => {
                if segment.journal == Journal::Scratch {
                    self.segments.write().remove(&segment.id);
                    self.pool.discard(&segment);
                    return segment.file.remove();
                }
                let operation = self.pool.operation();
                self.segments.write().remove(&segment.id);
                self.retired.lock().push(segment.clone());
                drop(operation);
                // A checkpoint in progress may list the segment, and then still needs its pages.
                if self.checkpoints.try_lock().is_some_and(|checkpoints| !checkpoints.is_pending()) {
                    self.pool.discard(&segment);
                }
                Ok(())
            }
            Action::Drop { .. } => Ok(()),
            _ if dropped_at != Lsn(0) && dropped_at < floor => Ok(()),
            Action::IndexChange { entry, .. } | Action::IndexRestore { entry, .. } => {
                tree::recovery::purge(self, &segment, entry, floor)
            }
            action => heap::recovery::purge(self, &segment, action, floor),
        }
    }
}
