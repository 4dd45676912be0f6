//! What a statement has done to a table, and the transition tables through which its triggers read that.
//!
//! The rows are kept as their stored records, in logs that spill to disk. A trigger's statements get only a number, by
//! which two functions that SQL cannot name find the rows and decode the fields that are read.

use std::sync::{Arc, LazyLock};

use cottle_catalog::{Table, TriggerEvent};
use cottle_executor::{EntryLog, EntryReader, RowReader};
use cottle_optimizer::{TableReaders, Variable};
use cottle_types::{Body, Column, Environment, Field, Function, Oid, Result, Row, RowSource, Type, Value, error};
use parking_lot::Mutex;

use crate::session::SessionState;

/// The old rows and the new ones.
const SIDES: usize = 2;

/// What one statement, with the actions of its foreign keys, does to one table by one kind of event.
pub(super) struct Changes {
    /// No others of the session have it.
    number: usize,
    subject: (Oid, TriggerEvent),
    pub has_begun: bool,
    /// Counts the times that its AFTER STATEMENT triggers were queued. Only the last fire.
    pub endings: u32,
    /// The records of each side for which a trigger has a transition table, and what decodes them.
    rows: [EntryLog; SIDES],
    reader: Option<Arc<RowReader>>,
    /// Whether a trigger has been given them. Later changes start anew.
    is_read: bool,
}

pub(super) type SharedChanges = Arc<Mutex<Changes>>;

/// Those of the innermost statement in progress.
pub(super) fn changes(state: &SessionState, table: Oid, event: TriggerEvent) -> SharedChanges {
    let (events, subject) = (&state.events, (table, event));
    let all = &mut *events.changes.borrow_mut();
    let is_open = |changes: &&SharedChanges| {
        let changes = changes.lock();
        changes.subject == subject && !changes.is_read
    };
    all.iter().skip(events.own_changes.get()).find(is_open).cloned().unwrap_or_else(|| {
        let number = events.changes_numbered.replace(events.changes_numbered.get() + 1);
        let rows = Default::default();
        let changes = Changes { number, subject, has_begun: false, endings: 0, rows, reader: None, is_read: false };
        all.push(Arc::new(Mutex::new(changes)));
        all[all.len() - 1].clone()
    })
}

impl Changes {
    pub fn add(&mut self, state: &SessionState, side: usize, reader: &Arc<RowReader>, record: &[u8]) -> Result<()> {
        self.reader.get_or_insert_with(|| reader.clone());
        self.rows[side].push(&super::room(state), |entry| entry.extend_from_slice(record))
    }

    /// The variable, and its value, through which a trigger reads one side.
    pub fn table(&mut self, name: &str, table: &Table, side: usize) -> (Variable, Value) {
        self.is_read = true;
        let columns = table.live_columns().map(|(_, column)| column);
        let fields = columns.map(|column| Field { name: column.name.clone(), ty: column.ty, typmod: column.typmod });
        let variable = Variable {
            is_table: true,
            fields: Some(fields.collect()),
            readers: Some(TableReaders { rows: &READERS[0], field: &READERS[1] }),
            ..Variable::new(vec![name.into()], Type::INT8)
        };
        (variable, (SIDES * self.number + side).into())
    }
}

static READERS: LazyLock<[Function; 2]> = LazyLock::new(|| {
    let mut readers = [
        Function::new("transition_rows(int8) bytea", Body::Set(rows)),
        Function::new("transition_field(int8, bytea, int4) anyelement", Body::Row(field)),
    ];
    readers.iter_mut().for_each(|function| _ = function.stable().infallible());
    readers
});

/// The changes and the side that a call's first argument stands for.
fn find(a: &Row<'_>) -> Result<(SharedChanges, usize)> {
    let (number, side) = (a.int(0) as usize / SIDES, a.int(0) as usize % SIDES);
    let all = SessionState::of(a.environment())?.events.changes.borrow();
    let found = all.iter().rev().find(|changes| changes.lock().number == number);
    found.map(|changes| (changes.clone(), side)).ok_or_else(|| {
        error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "a transition table cannot be read once its statement has ended")
    })
}

fn rows(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (changes, side) = find(a)?;
    Ok(Box::new(Rows { changes, side, next: 0, reader: EntryReader::default() }))
}

fn field(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let reader = find(a)?.0.lock().reader.clone();
    out.put(reader.map(|reader| reader.value(a.int(2) as usize, a.bytes(1))).transpose()?)
}

struct Rows {
    changes: SharedChanges,
    side: usize,
    next: usize,
    reader: EntryReader,
}

impl RowSource for Rows {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        let log = &self.changes.lock().rows[self.side];
        let numbers = self.next..log.len().min(self.next + limit);
        for number in numbers.clone() {
            out[0].push_bytes(log.get(number, &mut self.reader)?);
        }
        self.next = numbers.end;
        Ok(numbers.len())
    }
}
