//! Holds replies back until what they tell of is durable.
//!
//! A commit releases its locks before its record reaches the disk. So neither its own client, nor one that has read
//! its rows since, may hear anything until the record is there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use cottle_storage::{Lsn, Transaction};

/// How far the log must be durable before a session's next reply leaves.
pub(crate) struct ReplyGate {
    /// It is only asked which commits it has seen.
    reader: Arc<Transaction>,
    /// For the replies of finished statements.
    position: AtomicU64,
    /// Whether the running statement's replies may tell of the rows that it reads.
    shows_rows: AtomicBool,
}

impl ReplyGate {
    pub(super) fn new(reader: Arc<Transaction>) -> Self {
        Self { reader, position: 0.into(), shows_rows: false.into() }
    }

    /// No reply leaves until the log is durable up to here.
    pub fn wait_for(&self, position: Lsn) {
        if position.0 > self.position.load(Ordering::Relaxed) {
            self.position.store(position.0, Ordering::Relaxed);
        }
    }

    /// No reply leaves until the commits whose rows have been read so far are durable.
    pub fn wait_for_rows_read(&self) {
        self.wait_for(self.reader.owed(true));
    }

    /// From now until [`ReplyGate::stop_showing_rows`], replies wait for the commits whose rows have been read.
    pub fn start_showing_rows(&self) {
        self.shows_rows.store(true, Ordering::Relaxed);
    }

    /// Ends a statement. Its replies may still be in the buffer, and go on waiting.
    pub fn stop_showing_rows(&self) {
        if self.shows_rows.load(Ordering::Relaxed) {
            self.shows_rows.store(false, Ordering::Relaxed);
            self.wait_for_rows_read();
        }
    }

    /// What a reply that leaves now must wait for.
    #[inline]
    pub(super) fn position(&self) -> Lsn {
        Lsn(self.position.load(Ordering::Relaxed)).max(self.reader.owed(self.shows_rows.load(Ordering::Relaxed)))
    }
}
