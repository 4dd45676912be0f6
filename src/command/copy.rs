//! COPY to and from the client.

use cottle_catalog::{Generation, Table, TableKind, TableLockMode};
use cottle_executor::Host;
use cottle_parser::command::{Copy, CopySubject, OptionValue, Options};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::{Expr, Name, Query};
use cottle_types::{Result, bail};
use cottle_wire::Encoding;
use cottle_wire::copy::{self, CopyColumn, CopyOptions, CopyReader, CopyWriter, Direction};

use crate::context::ClientLink;
use crate::ddl;
use crate::statement::{Arguments, Effect, Execution, Reply, SessionState, Tag, Utility, load};

impl Utility for Copy {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let Copy { subject, from_client, options, filter } = self;
        let client = reply.client()?;
        let rows = match subject {
            CopySubject::Query(query) => copy_out(state, &query.syntax, options, client)?,
            CopySubject::Table { name, columns } if *from_client => {
                copy_in(state, (name, columns), options, filter.as_ref(), client)?
            }
            CopySubject::Table { name, columns } => {
                let table = ddl::lock_table(state, name, TableLockMode::AccessShare)?;
                if !matches!(table.kind, TableKind::Stored { .. } | TableKind::Materialized { .. } | TableKind::Virtual)
                {
                    bail!(WRONG_OBJECT_TYPE, "cannot copy from view \"{}\"", table.name);
                }
                let names = positions(&table, columns)?
                    .into_iter()
                    .map(|position| quote_identifier(&table.columns[position].name));
                let from = crate::system::full_name(&state.catalog(), table.schema, &table.name);
                let query = cottle_parser::parse_query(&format!(
                    "SELECT {} FROM {from}",
                    names.collect::<Vec<_>>().join(", ")
                ))?;
                copy_out(state, &query, options, client)?
            }
        };
        Ok(Tag::counted("COPY", rows))
    }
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

fn copy_out(state: &SessionState, query: &Query, options: &Options, client: &ClientLink) -> Result<u64> {
    let compiled = state.compile_once(|resolver, options| cottle_optimizer::compile(query, resolver, options))?;
    let Some(result) = &compiled.plan().result else {
        bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause")
    };
    let columns = result.iter().map(|column| CopyColumn {
        name: column.name.clone(),
        data_type: column.ty,
        modifier: column.typmod,
    });
    let encoding = client.borrow_mut().encoding;
    let options = check_options(options, columns.collect(), Direction::To, encoding)?;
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

fn copy_in(
    state: &SessionState,
    (name, names): (&Name, &[String]),
    options: &Options,
    filter: Option<&Expr>,
    client: &ClientLink,
) -> Result<u64> {
    let table = ddl::lock_table(state, name, TableLockMode::RowExclusive)?;
    let positions = positions(&table, names)?;
    let columns = positions.iter().map(|position| &table.columns[*position]);
    let columns = columns.map(|column| {
        let (data_type, modifier) = state.catalog().base_type(column.ty, column.typmod);
        CopyColumn { name: column.name.clone(), data_type, modifier }
    });
    let encoding = client.borrow_mut().encoding;
    let options = check_options(options, columns.collect(), Direction::From, encoding)?;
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
        state.client.pass_on_notices(client);
        client.flush().map(|()| has_rows)
    })
}
