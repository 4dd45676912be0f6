//! COPY to and from the client.

use std::cell::RefCell;

use cottle_catalog::{Generation, Table, TableKind, TableLockMode};
use cottle_executor::Host;
use cottle_parser::command::{Copy, CopySubject, OptionValue, Options};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::{Expr, Name, Query};
use cottle_types::{Batch, Result, bail};
use cottle_wire::copy::{self, CopyColumn, CopyOptions, CopyReader, CopyWriter, Direction};
use cottle_wire::{Client, Encoding};

use crate::ddl;
use crate::session::{Execution, SessionState, Tag};

pub(super) fn copy(
    state: &SessionState,
    Copy { subject, from_client, options, filter }: &Copy,
    client: &RefCell<Client>,
) -> Result<Tag> {
    let rows = match subject {
        CopySubject::Query(query) => copy_out(state, &query.syntax, options, client)?,
        CopySubject::Table { name, columns } if *from_client => {
            copy_in(state, (name, columns), options, filter.as_ref(), client)?
        }
        CopySubject::Table { name, columns } => {
            let table = ddl::lock_table(state, name, TableLockMode::AccessShare)?;
            if !matches!(table.kind, TableKind::Stored { .. } | TableKind::Materialized { .. } | TableKind::Virtual) {
                bail!(WRONG_OBJECT_TYPE, "cannot copy from view \"{}\"", table.name);
            }
            let names =
                positions(&table, columns)?.into_iter().map(|position| quote_identifier(&table.columns[position].name));
            let from = crate::system::full_name(&state.catalog(), table.schema, &table.name);
            let query =
                cottle_parser::parse_query(&format!("SELECT {} FROM {from}", names.collect::<Vec<_>>().join(", ")))?;
            copy_out(state, &query, options, client)?
        }
    };
    Ok(Tag::counted("COPY", rows))
}

fn positions(table: &Table, names: &[String]) -> Result<Vec<usize>> {
    let is_generated = |position: usize| table.columns[position].generation == Generation::Stored;
    if names.is_empty() {
        return Ok(table
            .live_columns()
            .map(|(position, _)| position)
            .filter(|position| !is_generated(*position))
            .collect());
    }
    let positions = ddl::distinct_columns(table, names)?;
    if let Some(position) = positions.iter().find(|position| is_generated(**position)) {
        bail!(INVALID_COLUMN_REFERENCE, "column \"{}\" is a generated column", table.columns[*position].name);
    }
    Ok(positions)
}

fn check_options(
    options: &Options,
    columns: Vec<CopyColumn>,
    direction: Direction,
    encoding: Encoding,
) -> Result<CopyOptions> {
    let convert = |(name, value): &(String, OptionValue)| {
        let value = match value.clone() {
            OptionValue::Absent => copy::OptionValue::Absent,
            OptionValue::Text(text) => copy::OptionValue::Text(text),
            OptionValue::AllColumns => copy::OptionValue::AllColumns,
            OptionValue::Columns(names) => copy::OptionValue::Columns(names),
        };
        (name.clone(), value)
    };
    CopyOptions::new(&options.iter().map(convert).collect::<Vec<_>>(), columns, direction, encoding)
}

fn copy_out(state: &SessionState, query: &Query, options: &Options, client: &RefCell<Client>) -> Result<u64> {
    let compiled = state.compile_once(|resolver, options| cottle_optimizer::compile(query, resolver, options))?;
    let Some(result) = &compiled.plan().result else {
        bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause")
    };
    let columns = result.iter().map(|column| CopyColumn {
        name: column.name.clone(),
        data_type: column.ty,
        modifier: column.typmod,
    });
    let options = check_options(options, columns.collect(), Direction::To, client.borrow().encoding)?;
    let writer = CopyWriter::new(&options);
    let (mut execution, mut rows) = (Execution::start(state, compiled, Vec::new())?, 0);
    client.borrow_mut().copy_out(&writer)?;
    while let Some(batch) = execution.next(state, state)? {
        client.borrow_mut().copy_rows(&writer, batch, state)?;
        rows += batch.rows as u64;
    }
    client.borrow_mut().copy_done(&writer);
    Ok(rows)
}

/// Supplies a plan's external rows from a closure.
struct Feed<'a, F>(&'a SessionState, RefCell<F>);

impl<F: FnMut(&mut Batch) -> Result<bool>> Host for Feed<'_, F> {
    fn virtual_rows(&self, read: &cottle_executor::VirtualRead<'_>) -> Result<Option<Batch>> {
        self.0.virtual_rows(read)
    }

    fn may_read(&self, table: &Table, columns: &[usize]) -> bool {
        self.0.may_select(table, columns)
    }

    fn reactions(&self) -> Result<&dyn cottle_executor::Reactions> {
        Ok(self.0)
    }

    fn external_rows(&self, batch: &mut Batch) -> Result<bool> {
        self.1.borrow_mut()(batch)
    }
}

/// Inserts the batches that `fill` makes, and says how many rows they held.
pub(crate) fn load(
    state: &SessionState,
    mut execution: Execution,
    fill: impl FnMut(&mut Batch) -> Result<bool>,
) -> Result<u64> {
    let feed = Feed(state, RefCell::new(fill));
    while execution.next(state, &feed)?.is_some() {}
    Ok(execution.finish().1.unwrap_or_default())
}

fn copy_in(
    state: &SessionState,
    (name, names): (&Name, &[String]),
    options: &Options,
    filter: Option<&Expr>,
    client: &RefCell<Client>,
) -> Result<u64> {
    let table = ddl::lock_table(state, name, TableLockMode::RowExclusive)?;
    let positions = positions(&table, names)?;
    let columns = positions.iter().map(|position| &table.columns[*position]);
    let columns = columns.map(|column| {
        let (data_type, modifier) = state.catalog().base_type(column.ty, column.typmod);
        CopyColumn { name: column.name.clone(), data_type, modifier }
    });
    let options = check_options(options, columns.collect(), Direction::From, client.borrow().encoding)?;
    let marks_defaults = options.marks_defaults();
    let compiled = state.compile_once(|resolver, options| {
        cottle_optimizer::compile_copy(table.oid, &positions, filter, marks_defaults, resolver, options)
    })?;
    let execution = Execution::start(state, compiled, Vec::new())?;
    client.borrow_mut().copy_in(options.format(), positions.len())?;
    let mut reader = CopyReader::new(&table.name, options, state.parallelism().most_helpers);
    load(state, execution, |batch| {
        let client = &mut *client.borrow_mut();
        let has_rows = reader.read_batch(client, state, batch)?;
        state.pass_on_notices(client);
        client.flush().map(|()| has_rows)
    })
}
