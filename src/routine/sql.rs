//! Routines written in SQL.

use std::sync::Arc;

use cottle_catalog::{Routine, RoutineBody, Sql};
use cottle_optimizer::{Conflict, RoutineStatement, Variable, Variables, pin_query};
use cottle_parser::command::Written;
use cottle_parser::syntax::Query;
use cottle_types::{CastContext, Environment, Field, Kind, Result, Type, Value, error};

use super::result::{Expected, Returned, RowSet};
use super::value::{self, Fields};
use super::{Actuals, Invocation, is_read_only};
use crate::statement::{Assumed, Memos, Nested, Passed, Planned, Purpose, Rows, SessionState};

pub(super) struct Statement {
    sql: Sql,
    is_pinned: bool,
    /// The names that it has for arguments, each with the argument's position.
    references: Vec<(Vec<String>, usize)>,
    memos: Memos,
}

fn references(routine: &Routine, sql: &Sql) -> Vec<(Vec<String>, usize)> {
    let (mut found, written) = (Vec::new(), cottle_parser::plpgsql::references(&sql.text));
    let own_name = sql.routine_name.as_ref().unwrap_or(&routine.name);
    let inputs = routine.passed().enumerate().filter(|(_, parameter)| parameter.mode.is_input());
    for ((position, parameter), number) in inputs.zip(1..) {
        let paths =
            [vec![format!("${number}")], vec![parameter.name.clone()], vec![own_name.clone(), parameter.name.clone()]];
        found.extend(
            paths
                .into_iter()
                .filter(|path| written.iter().any(|names| names.starts_with(path)))
                .map(|path| (path, position)),
        );
    }
    found
}

pub(super) fn statements(routine: &Routine) -> Vec<Statement> {
    let statement = |sql: Sql, is_pinned| Statement {
        references: references(routine, &sql),
        sql,
        is_pinned,
        memos: Memos::default(),
    };
    match &routine.body {
        RoutineBody::Source { text } => {
            cottle_parser::split(text).map(|range| statement(Sql::plain(&text[range]), false)).collect()
        }
        body => body.statements().iter().map(|sql| statement(sql.clone(), true)).collect(),
    }
}

fn variables(references: &[(Vec<String>, usize)], arguments: &[Type]) -> Vec<Variable> {
    references.iter().map(|(path, position)| Variable::new(path.clone(), arguments[*position])).collect()
}

fn declared(routine: &Routine) -> Vec<Type> {
    routine.passed().map(|parameter| parameter.ty).collect()
}

/// Binds a statement of a body that is not a string, for keeping in the catalog.
pub(crate) fn pin_statement(state: &SessionState, routine: &Routine, statement: &Written<Box<Query>>) -> Result<Sql> {
    let list = variables(&references(routine, &Sql::plain(&statement.text)), &declared(routine));
    let variables = Variables { list: &list, conflict: Conflict::UseColumn };
    let pinned = state.resolve_names(|resolver, options| {
        pin_query((&statement.syntax, &statement.text), variables, resolver, options)
    });
    pinned.map(|(_, sql)| sql).map_err(crate::statement::without_position)
}

impl Statement {
    /// With no purpose, it is not going to run.
    fn plan(&self, state: &SessionState, arguments: &[Type], purpose: Option<Purpose>) -> Result<Nested> {
        let list = variables(&self.references, arguments);
        let (variables, pinned) =
            (Variables { list: &list, conflict: Conflict::UseColumn }, self.is_pinned.then_some(&self.sql));
        let statement = RoutineStatement { variables, pinned, only_describes: purpose.is_none(), ..Default::default() };
        match purpose {
            Some(purpose) => state.plan_nested(&self.sql.text, statement, purpose),
            None => state.plan_unchecked(&self.sql.text, statement),
        }
    }

    fn start(&self, state: &SessionState, routine: &Routine, arguments: Actuals<'_>, purpose: Purpose) -> Result<Rows> {
        let given = || self.references.iter().filter_map(|(_, position)| arguments.get(*position));
        let assumed: Vec<_> = given().map(|(ty, _)| Assumed::of(ty, -1)).collect();
        let memo = self.memos.take(state, &assumed, || self.plan(state, arguments.types, Some(purpose)))?;
        let passed =
            Passed { values: given().map(|(_, value)| value.to_value()).collect(), read_only: is_read_only(routine) };
        let rows = memo.start(state, passed, &|| variables(&self.references, arguments.types))?;
        self.memos.give_back(memo);
        Ok(rows)
    }
}

/// Whether the last statement's one column is the result, or else its whole row.
fn is_whole(state: &SessionState, routine: &Routine, expected: &Expected, columns: Option<&[Field]>) -> Result<bool> {
    let fits = |from: Type, to: Type| {
        from == to
            || (from == Type::RECORD && to.kind == Kind::Record)
            || (to == Type::RECORD && from.kind == Kind::Record)
            || state.catalog().find_cast(from, to).is_some_and(|cast| cast.context <= CastContext::Assignment)
    };
    let detail = match (columns, expected.shape.as_deref()) {
        (None, _) => "The final statement must be a SELECT, or have RETURNING.",
        (Some([only]), _) if fits(only.ty, expected.ty) && !routine.is_procedure => return Ok(true),
        (Some([_]), _) if expected.ty.kind != Kind::Record => "The final statement returns another type.",
        _ if expected.ty.kind != Kind::Record => "The final statement must return exactly one column.",
        (Some(given), Some(wanted)) if given.len() != wanted.len() => {
            "The final statement returns too many or too few columns."
        }
        (Some(given), Some(wanted)) if !given.iter().zip(wanted).all(|(given, wanted)| fits(given.ty, wanted.ty)) => {
            "A column of the final statement is of another type."
        }
        _ => return Ok(false),
    };
    let ty = state.type_name(expected.ty, -1);
    Err(error!(INVALID_FUNCTION_DEFINITION, "return type mismatch in function declared to return {ty}")
        .with_detail(detail))
}

pub(super) fn validate(state: &SessionState, routine: &Routine, statements: &[Statement]) -> Result<()> {
    let (arguments, mut columns) = (declared(routine), None);
    for statement in statements {
        if arguments.iter().any(|ty| ty.is_polymorphic()) {
            cottle_parser::parse(&statement.sql.text)?;
            continue;
        }
        columns = match statement.plan(state, &arguments, None)?.planned {
            Planned::Query(compiled) => compiled.plan().result.clone(),
            Planned::Call(compiled) if super::procedure::callee(state, &compiled)?.result != Type::VOID => {
                return Err(cottle_types::Error::unsupported(
                    "calling a procedure with output arguments from an SQL function",
                ));
            }
            _ => None,
        };
    }
    if routine.result == Type::VOID || arguments.iter().any(|ty| ty.is_polymorphic()) {
        return Ok(());
    }
    let fields: Option<Vec<Field>> =
        columns.map(|columns| columns.iter().map(|column| Field::new("", column.ty)).collect());
    is_whole(state, routine, &Expected::new(state, routine, &arguments, routine.result, &[])?, fields.as_deref())
        .map(drop)
}

pub(super) fn run(
    state: &SessionState,
    routine: &Routine,
    statements: &[Statement],
    invocation: Invocation<'_>,
) -> Result<Returned> {
    let Invocation { arguments, expected, .. } = invocation;
    let mut returned =
        if routine.returns_set { Returned::Rows(RowSet::new(&expected)) } else { Returned::Value(Value::Null) };
    if statements.is_empty() && expected.ty != Type::VOID {
        is_whole(state, routine, &expected, None)?;
    }
    for (statement, number) in statements.iter().zip(1..) {
        let gives_value = number == statements.len() && !routine.returns_set && expected.ty != Type::VOID;
        let purpose = Purpose { wanted_rows: gives_value.then_some(1), ..Purpose::default() };
        let outcome = statement.start(state, routine, arguments, purpose).and_then(|rows| {
            let is_void = |rows: &Rows| !matches!(rows.shape.as_deref(), Some([only]) if only.ty == Type::VOID);
            if number < statements.len() || (expected.ty == Type::VOID && is_void(&rows)) {
                rows.run_out(state).map(drop)
            } else {
                deliver(state, routine, &expected, rows, &mut returned)
            }
        });
        outcome.map_err(|error| error.with_context(format!("SQL function \"{}\" statement {number}", routine.name)))?;
    }
    Ok(returned)
}

/// Takes the last statement's first row, or for a set all of them.
fn deliver(
    state: &SessionState,
    routine: &Routine,
    expected: &Expected,
    mut rows: Rows,
    returned: &mut Returned,
) -> Result<()> {
    let is_whole = is_whole(state, routine, expected, rows.shape.as_deref())?;
    let shape: Arc<[Field]> = rows.shape.clone().unwrap_or_default();
    let fits = match &*returned {
        Returned::Rows(_) if is_whole => expected.ty.kind != Kind::Record && shape[0].ty == expected.ty,
        Returned::Rows(set) => set.takes_fields(&shape),
        Returned::Value(_) | Returned::Delivered | Returned::Variable(_) | Returned::Fields(_) => false,
    };
    while let Some((batch, mut range)) = rows.next_rows(state, if routine.returns_set { usize::MAX } else { 1 })? {
        match returned {
            Returned::Rows(set) if fits => set.push_rows(state, batch, range)?,
            _ if is_whole => range.try_for_each(|row| {
                deliver_value(state, expected, shape[0].ty, batch.columns[0].value(row), returned)
            })?,
            _ => range.try_for_each(|row| deliver_row(state, expected, &shape, batch.row(row), returned))?,
        }
        if !routine.returns_set {
            break;
        }
    }
    rows.finish(state).map(drop)
}

fn deliver_value(
    state: &SessionState,
    expected: &Expected,
    ty: Type,
    value: Value,
    returned: &mut Returned,
) -> Result<()> {
    let mut value = value::cast(state, value, ty, expected.ty, -1)?;
    if expected.ty == Type::RECORD
        && expected.shape.is_some()
        && let Some(row) = value::unpack(state, &value)?
    {
        value = expected.pack(state, &[], &expected.exactly(state, row)?)?;
    }
    match returned {
        Returned::Rows(set) => set.push_value(state, value)?,
        _ => *returned = Returned::Value(value),
    }
    Ok(())
}

fn deliver_row(
    state: &SessionState,
    expected: &Expected,
    shape: &Arc<[Field]>,
    mut values: Vec<Value>,
    returned: &mut Returned,
) -> Result<()> {
    if let Some(wanted) = &expected.shape {
        values = value::cast_fields(state, Fields { ty: Type::RECORD, shape: shape.clone(), values }, wanted)?;
    }
    match returned {
        Returned::Rows(set) => set.push_fields(state, shape, &values)?,
        _ => *returned = Returned::Value(expected.pack(state, shape, &values)?),
    }
    Ok(())
}
