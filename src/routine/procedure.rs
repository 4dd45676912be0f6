//! CALL and DO.

use std::sync::Arc;

use cottle_catalog::{Language, Parallel, Routine, RoutineBody};
use cottle_optimizer::plan::ResultColumn;
use cottle_optimizer::{Variables, compile_call};
use cottle_parser::command::Do;
use cottle_parser::syntax::Call;
use cottle_types::{Error, Oid, Result, Type, Value, Volatility};

use super::result::Expected;
use super::statement::{Passed, Rows};
use super::{Invocation, Loaded, invoke, load, parse, value};
use crate::plan_cache::Compiled;
use crate::session::{Reply, SessionState, Tag, text_column, without_position};

/// Whether a procedure that is called now may commit.
fn has_control(state: &SessionState) -> bool {
    state.routines.passes_control.take() || !state.is_in_block()
}

/// The procedure that a plan of CALL's arguments is for.
pub(super) fn callee(state: &SessionState, compiled: &Compiled) -> Result<Arc<Loaded>> {
    let last = compiled.plan().sole_row().and_then(|row| row.last()?.as_constant()?.as_int());
    load(state, Oid(last.ok_or_else(|| Error::unsupported("a subquery in CALL's arguments"))? as u32))
}

fn expected(state: &SessionState, routine: &Routine, arguments: &[(Type, Value)]) -> Result<Expected> {
    Expected::new(state, routine, arguments, routine.result, &[])
}

/// Gives the row of the output parameters, if there are any.
pub(super) fn call_planned(state: &SessionState, compiled: &Arc<Compiled>, passed: Passed) -> Result<Rows> {
    let (has_control, loaded) = (has_control(state), callee(state, compiled)?);
    let mut rows = Rows::of_plan(state, compiled, None, passed)?;
    let mut arguments: Vec<_> =
        compiled.result_types.iter().copied().zip(rows.next(state, 1)?.unwrap_or_default()).collect();
    rows.finish(state)?;
    arguments.pop();
    let (routine, expected) = (&loaded.routine, expected(state, &loaded.routine, &arguments)?);
    let (shape, may_end_transactions) =
        (expected.shape.clone(), has_control && routine.settings.is_empty() && !routine.security_definer);
    let result = invoke(state, &loaded, Invocation { arguments, expected, triggering: None, may_end_transactions })?
        .into_value();
    let Some(shape) = shape else { return Ok(Rows::given(None)) };
    let row = value::unpack(state, &result)?.ok_or_else(|| Error::internal("procedure returned null record"))?;
    Ok(Rows::given(Some((shape, row.values))))
}

fn plan(state: &SessionState, call: &Call, types: &[Option<Type>]) -> Result<Arc<Compiled>> {
    state.compile_once(|resolver, options| {
        let options = cottle_optimizer::Options { parameter_types: types, allow_parameters: true, ..*options };
        compile_call(call, Variables::default(), resolver, &options)
    })
}

fn columns(state: &SessionState, compiled: &Compiled) -> Result<Option<Vec<ResultColumn>>> {
    let arguments: Vec<_> = compiled.result_types.iter().map(|ty| (*ty, Value::Null)).collect();
    let shape = expected(state, &callee(state, compiled)?.routine, &arguments)?.shape;
    Ok(shape.map(|shape| shape.iter().map(|field| ResultColumn { ty: field.ty, ..text_column(&field.name) }).collect()))
}

/// The types of a CALL's parameters, given those that the client declared, and the columns of its result.
pub(crate) fn call_columns(
    state: &SessionState,
    call: &Call,
    declared: &[Option<Type>],
) -> Result<(Vec<Type>, Option<Vec<ResultColumn>>)> {
    let compiled = plan(state, call, declared)?;
    Ok((compiled.plan().parameters.clone(), columns(state, &compiled)?))
}

pub(crate) fn call_procedure(
    state: &SessionState,
    call: &Call,
    (types, values): (&[Type], Vec<Value>),
    reply: &mut Reply<'_>,
) -> Result<Tag> {
    let compiled = plan(state, call, &types.iter().copied().map(Some).collect::<Vec<_>>())?;
    if compiled.plan().parameters.len() > values.len() {
        cottle_types::bail!(UNDEFINED_PARAMETER, "there is no parameter ${}", values.len() + 1);
    }
    let columns = columns(state, &compiled)?;
    let row = call_planned(state, &compiled, Passed { values, read_only: false })?.next(state, 1)?;
    columns.map_or(Ok(()), |columns| reply.table(state, &columns, row))?;
    Ok("CALL".into())
}

pub(crate) fn anonymous(state: &SessionState, Do { language, source }: &Do) -> Result<Tag> {
    let may_end_transactions = has_control(state);
    let language = crate::ddl::language(state, language.as_deref().unwrap_or("plpgsql"))?;
    if language != Language::PlPgSql {
        return Err(Error::unsupported("DO in the language SQL"));
    }
    let routine = Arc::new(Routine {
        language,
        body: RoutineBody::Source { text: source.clone() },
        ..blank("inline_code_block")
    });
    let loaded = Arc::new(parse(state, &routine, true).map_err(without_position)?);
    let expected = Expected { ty: Type::VOID, shape: None };
    invoke(state, &loaded, Invocation { arguments: Vec::new(), expected, triggering: None, may_end_transactions })
        .map(|_| "DO".into())
}

/// A volatile SQL function that takes nothing, does nothing and is in no schema.
pub(crate) fn blank(name: &str) -> Routine {
    Routine {
        oid: Oid::INVALID,
        schema: Oid::INVALID,
        name: name.into(),
        is_procedure: false,
        parameters: Vec::new(),
        result: Type::VOID,
        returns_set: false,
        language: Language::Sql,
        body: RoutineBody::Atomic { statements: Vec::new() },
        volatility: Volatility::Volatile,
        strict: false,
        security_definer: false,
        leakproof: false,
        parallel: Parallel::Unsafe,
        cost: 100.0,
        rows: 0.0,
        settings: Vec::new(),
        extension: None,
        owner: cottle_catalog::BOOTSTRAP_ROLE,
        acl: None,
        comment: None,
    }
}
