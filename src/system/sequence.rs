//! The sequence functions.

use std::sync::Arc;

use cottle_catalog::{Demand, Object, Privileges, Sequence, TableLockMode};
use cottle_executor::VirtualRead;
use cottle_types::{
    Batch, Builder, Column, Composite, Datum, Member, Oid, Resources, Result, Row, Semantics, Type, Value, bail, error,
};

use super::object_names::{full_name, parse_name};
use crate::context::Counter;
use crate::ddl;
use crate::statement::{DeclareWithSession, SessionState};

/// `any_of` holds the letters of the privileges that will do.
fn open(state: &SessionState, oid: Oid, any_of: &str) -> Result<Arc<Sequence>> {
    state.lock_table(oid, TableLockMode::RowExclusive)?;
    match state.catalog().object(oid) {
        Some(object @ Object::Sequence(sequence)) => {
            // Whoever may write an identity column may draw its values.
            let may_write = |(object, column)| {
                [Privileges::INSERT, Privileges::UPDATE].into_iter().any(|privilege| {
                    state.check_demands(&[Demand { role: None, object, privilege, column: Some(column) }]).is_ok()
                })
            };
            let is_drawn = || any_of == "Uw" && sequence.is_identity && sequence.owned_by.is_some_and(may_write);
            let allowed = state.check_privilege(object, Privileges::from_letters(any_of));
            allowed.or_else(|error| if is_drawn() { Ok(()) } else { Err(error) }).map(|()| sequence.clone())
        }
        Some(other) => bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", other.name()),
        None => bail!(UNDEFINED_TABLE, "relation with OID {oid} does not exist"),
    }
}

/// Replaces the counter by what `step` makes of it, under its page's latch.
fn advance(
    state: &SessionState,
    oid: Oid,
    any_of: &str,
    step: impl FnOnce(&Sequence, Counter) -> Result<Counter>,
) -> Result<i64> {
    let sequence = open(state, oid, any_of)?;
    if Some(sequence.schema) != state.temporary.schema() {
        state.check_writable("nextval() or setval()")?;
    }
    let counter = Counter::advance(state.transaction(), &sequence, |counter| step(&sequence, counter))?;
    if counter.called {
        state.drawn.set_current(oid, counter.last);
    }
    Ok(counter.last)
}

fn nextval(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let oid = arguments.oid(0);
    let value = advance(state, oid, "Uw", |sequence, counter| {
        let Sequence { minimum, maximum, increment, .. } = *sequence;
        let next = if counter.called { counter.last.checked_add(increment) } else { Some(counter.last) };
        let (first, end, bound) =
            if increment > 0 { (minimum, "maximum", maximum) } else { (maximum, "minimum", minimum) };
        match next.filter(|next| (minimum..=maximum).contains(next)).or(sequence.cycle.then_some(first)) {
            Some(last) => Ok(Counter { last, called: true }),
            None => bail!(
                SEQUENCE_GENERATOR_LIMIT_EXCEEDED,
                "nextval: reached {end} value of sequence \"{}\" ({bound})",
                sequence.name
            ),
        }
    })?;
    state.drawn.set_last_sequence(oid);
    out.put(value)
}

fn setval(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let (last, called) = (arguments.int(1), arguments.count() < 3 || arguments.bool(2));
    out.put(advance(state, arguments.oid(0), "w", |Sequence { name, minimum, maximum, .. }, _| {
        if !(*minimum..=*maximum).contains(&last) {
            bail!(
                NUMERIC_VALUE_OUT_OF_RANGE,
                "setval: value {last} is out of bounds for sequence \"{name}\" ({minimum}..{maximum})"
            );
        }
        Ok(Counter { last, called })
    })?)
}

fn current_value(state: &SessionState, oid: Oid) -> Result<i64> {
    let sequence = open(state, oid, "Ur")?;
    let value = state.drawn.current(oid);
    value.ok_or_else(|| {
        error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "currval of sequence \"{}\" is not yet defined in this session", sequence.name
        )
    })
}

fn lastval(state: &SessionState, _: &Row<'_>, out: &mut Column) -> Result<()> {
    let last = state.drawn.last_sequence().filter(|oid| state.catalog().object(*oid).is_some());
    let Some(oid) = last else { bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "lastval is not yet defined in this session") };
    out.put(current_value(state, oid)?)
}

fn serial_sequence(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let name = parse_name(arguments.text(0))?;
    let table = ddl::lock_table(state, &name, TableLockMode::AccessShare)?;
    let owner = Some((table.oid, ddl::distinct_columns(&table, &[arguments.text(1).into()])?[0]));
    let catalog = state.catalog();
    let users = catalog.object(table.oid).map(|table| catalog.dependents(table)).unwrap_or_default();
    let found = users
        .into_iter()
        .map(|user| user.0)
        .find(|it| matches!(it, Object::Sequence(sequence) if sequence.owned_by == owner));
    out.put(found.map(|sequence| full_name(&catalog, sequence.schema(), sequence.name())))
}

/// A sequence as the table of one row that a query sees.
pub(super) fn as_row(state: &SessionState, read: &VirtualRead<'_>) -> Result<Option<Batch>> {
    // It does not wait for an ALTER SEQUENCE, unless one has just committed and taken the counter's heap away.
    let unlocked = if let Some(object @ Object::Sequence(sequence)) = state.catalog().object(read.table.oid)
        && state.has_privilege(object, Privileges::SELECT)
    {
        Counter::read(state.transaction(), sequence).ok()
    } else {
        None
    };
    let Counter { last, called } =
        unlocked.map_or_else(|| Counter::read(state.transaction(), &*open(state, read.table.oid, "r")?), Ok)?;
    let values = [last.into(), Value::Int(0), called.into()];
    let mut batch =
        Batch::new(&read.columns.iter().map(|position| read.table.columns[*position].ty).collect::<Vec<_>>());
    batch.push_row(&read.columns.iter().map(|position| values[*position].clone()).collect::<Vec<_>>());
    Ok(Some(batch))
}

/// A counter that the role may not read is none, so that a listing of all sequences does not fail on it.
fn counter(state: &SessionState, arguments: &Row<'_>, any_of: &str) -> Result<Option<Counter>> {
    let oid = arguments.oid(0);
    if let Some(object @ Object::Sequence(_)) = state.catalog().object(oid)
        && !state.has_privilege(object, Privileges::from_letters(any_of))
    {
        Ok(None)
    } else {
        Counter::read(state.transaction(), &*open(state, oid, any_of)?).map(Some)
    }
}

fn sequence_data(state: &SessionState, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let (last, called) = counter(state, arguments, "r")?
        .map_or((Datum::Null, Datum::Null), |it| (Datum::Int(it.last), Datum::Bool(it.called)));
    let members = [("last_value", Type::INT8, last), ("is_called", Type::BOOL, called)];
    out.push_with(|buffer| {
        Composite::write(Type::RECORD, members.map(|(name, ty, value)| Member { name, ty, value }), buffer)
    })
}

pub(super) fn declare(builder: &mut Builder) {
    builder
        .session_scalar("pg_get_sequence_data(sequence_oid regclass) (last_value int8, is_called bool)", sequence_data)
        .volatile();
    builder
        .session_scalar("pg_sequence_last_value(regclass) int8", |state, a, out| {
            out.put(counter(state, a, "Ur")?.filter(|it| it.called).map(|it| it.last))
        })
        .volatile();
    builder
        .session_scalar("nextval(regclass) int8", nextval)
        .unpredictable()
        .changing(Resources::SEQUENCES)
        .known_as(Semantics::NextValue);
    builder.session_scalar("setval(regclass, int8) int8", setval).volatile().changing(Resources::SEQUENCES);
    builder.session_scalar("setval(regclass, int8, bool) int8", setval).volatile().changing(Resources::SEQUENCES);
    builder
        .session_scalar("currval(regclass) int8", |state, a, out| out.put(current_value(state, a.oid(0))?))
        .volatile();
    builder.session_scalar("lastval() int8", lastval).volatile();
    builder.session_scalar("pg_get_serial_sequence(text, text) text", serial_sequence).stable();
}
