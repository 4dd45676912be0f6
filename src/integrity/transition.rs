//! The transition tables through which a trigger reads what its statement has done.
//!
//! A trigger's statements get only a number, by which two functions that SQL cannot name find the rows and decode the
//! fields that are read.

use std::sync::LazyLock;

use cottle_catalog::Table;
use cottle_executor::EntryReader;
use cottle_optimizer::{TableReaders, Variable};
use cottle_types::{Column, Environment, Function, Result, Row, RowSource, Type, Value, error};

use crate::events::{Changes, SIDES, SharedChanges};
use crate::statement::{SessionState, row_body, set_body};

/// The variable, and its value, through which a trigger reads one side.
pub(super) fn table(changes: &mut Changes, name: &str, table: &Table, side: usize) -> (Variable, Value) {
    changes.close();
    let columns = table.live_columns().map(|(_, column)| column);
    let fields = columns.map(|column| column.field());
    let variable = Variable {
        is_table: true,
        fields: Some(fields.collect()),
        readers: Some(TableReaders { rows: &READERS[0], field: &READERS[1] }),
        ..Variable::new(vec![name.into()], Type::INT8)
    };
    (variable, (SIDES * changes.number() + side).into())
}

static READERS: LazyLock<[Function; 2]> = LazyLock::new(|| {
    let mut readers = [
        Function::new("transition_rows(int8) bytea", set_body(rows)),
        Function::new("transition_field(int8, bytea, int4) anyelement", row_body(field)),
    ];
    readers.iter_mut().for_each(|function| _ = function.stable().infallible());
    readers
});

/// The changes and the side that a call's first argument stands for.
fn find(state: &SessionState, a: &Row<'_>) -> Result<(SharedChanges, usize)> {
    let (number, side) = (a.int(0) as usize / SIDES, a.int(0) as usize % SIDES);
    state.events.numbered_changes(number).map(|changes| (changes, side)).ok_or_else(|| {
        error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "a transition table cannot be read once its statement has ended")
    })
}

fn rows(state: &SessionState, a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (changes, side) = find(state, a)?;
    Ok(Box::new(Rows { changes, side, next: 0, reader: EntryReader::default() }))
}

fn field(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let reader = find(state, a)?.0.lock().reader();
    out.put(reader.map(|reader| reader.value(a.int(2) as usize, a.bytes(1))).transpose()?)
}

/// A scan of one side of the changes.
struct Rows {
    changes: SharedChanges,
    side: usize,
    next: usize,
    reader: EntryReader,
}

impl RowSource for Rows {
    fn fill(&mut self, _: &dyn Environment, limit: usize, out: &mut [Column]) -> Result<usize> {
        let changes = self.changes.lock();
        let log = changes.records(self.side);
        let numbers = self.next..log.len().min(self.next + limit);
        for number in numbers.clone() {
            out[0].push_bytes(log.get(number, &mut self.reader)?);
        }
        self.next = numbers.end;
        Ok(numbers.len())
    }
}
