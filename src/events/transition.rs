//! What a statement has done to a table, kept for its triggers' transition tables.
//!
//! The rows are kept as their stored records, in logs that spill to disk.

use std::sync::Arc;

use cottle_catalog::TriggerEvent;
use cottle_executor::{EntryLog, Room, RowReader};
use cottle_types::{Oid, Result};
use parking_lot::Mutex;

/// The old rows and the new ones.
pub(crate) const SIDES: usize = 2;

/// What one statement, with the actions of its foreign keys, does to one table by one kind of event.
pub(crate) struct Changes {
    /// No others of the session have it.
    number: usize,
    table: Oid,
    event: TriggerEvent,
    has_begun: bool,
    /// Counts the times that its AFTER STATEMENT triggers were queued. Only the last fire.
    endings: u32,
    /// The records of each side for which a trigger has a transition table, and what decodes them.
    rows: [EntryLog; SIDES],
    reader: Option<Arc<RowReader>>,
    /// Whether a trigger has been given them. Later changes start anew.
    is_read: bool,
}

/// The pending events of a statement's triggers share them.
pub(crate) type SharedChanges = Arc<Mutex<Changes>>;

impl Changes {
    pub(super) fn new(number: usize, table: Oid, event: TriggerEvent) -> Self {
        let rows = Default::default();
        Self { number, table, event, has_begun: false, endings: 0, rows, reader: None, is_read: false }
    }

    /// Whether further changes of this kind to this table join these.
    pub(super) fn is_open_for(&self, table: Oid, event: TriggerEvent) -> bool {
        self.table == table && self.event == event && !self.is_read
    }

    /// Tells them from the session's others.
    pub fn number(&self) -> usize {
        self.number
    }

    /// True only the first time, which is when the BEFORE STATEMENT triggers fire.
    pub fn begin(&mut self) -> bool {
        !std::mem::replace(&mut self.has_begun, true)
    }

    /// Notes that the AFTER STATEMENT triggers are being queued, perhaps again.
    pub fn end(&mut self) {
        self.endings += 1;
    }

    /// How often [`Changes::end`] was called.
    pub fn endings(&self) -> u32 {
        self.endings
    }

    /// Adds a row's old or new record.
    pub fn add(&mut self, room: &Room<'_>, side: usize, reader: &Arc<RowReader>, record: &[u8]) -> Result<()> {
        self.reader.get_or_insert_with(|| reader.clone());
        self.rows[side].push(room, |entry| entry.extend_from_slice(record))
    }

    /// Notes that a trigger has been given them, so that they change no more.
    pub fn close(&mut self) {
        self.is_read = true;
    }

    /// The old records or the new ones.
    pub fn records(&self, side: usize) -> &EntryLog {
        &self.rows[side]
    }

    /// What decodes the records, if there are any.
    pub fn reader(&self) -> Option<Arc<RowReader>> {
        self.reader.clone()
    }
}
