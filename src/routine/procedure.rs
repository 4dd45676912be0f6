//! CALL and DO.

use std::sync::Arc;

use cottle_catalog::{Language, Parallel, Routine, RoutineBody};
use cottle_optimizer::{Variables, compile_call};
use cottle_parser::command::Do;
use cottle_parser::syntax::Call;
use cottle_plan::ResultColumn;
use cottle_types::{Column, Error, Oid, Result, Type, Volatility, bail, error};

use super::result::Expected;
use super::{Actuals, Interpreter, Invocation, invoke, parse, value};
use crate::plan_cache::Compiled;
use crate::statement::{
    Arguments, Effect, Passed, Reply, Rows, SessionState, Tag, Utility, field_column, without_position,
};

impl Utility for Call {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, arguments: Arguments, reply: &mut Reply<'_>) -> Result<Tag> {
        let (types, values) = match arguments {
            Arguments::Parameters { types, values } => (types, values),
            Arguments::None | Arguments::Variables { .. } => (Vec::new(), Vec::new()),
        };
        let compiled = plan(state, self, &types.into_iter().map(Some).collect::<Vec<_>>())?;
        if compiled.plan().parameters.len() > values.len() {
            bail!(UNDEFINED_PARAMETER, "there is no parameter ${}", values.len() + 1);
        }
        let columns = columns(state, &compiled)?;
        let row =
            state.routines().call_procedure(state, &compiled, Passed { values, read_only: false })?.next(state)?;
        columns.map_or(Ok(()), |columns| reply.table(state, &columns, row))?;
        Ok("CALL".into())
    }

    fn may_return_rows(&self) -> bool {
        true
    }

    fn columns(&self, state: &SessionState, parameters: &[Type]) -> Result<Option<Vec<ResultColumn>>> {
        let types: Vec<_> = parameters.iter().copied().map(Some).collect();
        columns(state, &*plan(state, self, &types)?)
    }

    fn parameter_types(&self, state: &SessionState, _: &str, declared: &[Option<Type>]) -> Result<Option<Vec<Type>>> {
        let compiled = plan(state, self, declared)?;
        callee(state, &compiled)?;
        Ok(Some(compiled.plan().parameters.clone()))
    }
}

impl Utility for Do {
    fn effect(&self) -> Effect {
        Effect::CheckedAsItRuns
    }

    fn run(&self, state: &SessionState, _: Arguments, _: &mut Reply<'_>) -> Result<Tag> {
        let Do { language, source } = self;
        let may_end_transactions = has_control(state);
        let language = super::language(state, language.as_deref().unwrap_or("plpgsql"))?;
        if language != Language::PlPgSql {
            return Err(Error::unsupported("DO in the language SQL"));
        }
        let routine = Arc::new(Routine {
            language,
            body: RoutineBody::Source { text: source.clone() },
            ..blank("inline_code_block")
        });
        let loaded = Arc::new(parse(state, &routine, None, true).map_err(without_position)?);
        let expected = Expected::scalar(Type::VOID);
        invoke(state, &loaded, Invocation { may_end_transactions, ..Invocation::new(Actuals::default(), expected) })
            .map(|_| "DO".into())
    }
}

/// Whether a procedure that is called now may commit.
fn has_control(state: &SessionState) -> bool {
    state.calls.take_control() || !state.is_in_block()
}

/// The OID of the procedure that a plan of CALL's arguments is for.
fn callee_oid(compiled: &Compiled) -> Result<Oid> {
    let last = compiled.plan().sole_row().and_then(|row| row.last()?.as_constant()?.as_int());
    Ok(Oid(last.ok_or_else(|| Error::unsupported("a subquery in CALL's arguments"))? as u32))
}

/// That procedure's definition.
pub(super) fn callee(state: &SessionState, compiled: &Compiled) -> Result<Arc<Routine>> {
    let oid = callee_oid(compiled)?;
    let found = state.current_catalog().routine(oid).cloned();
    found.ok_or_else(|| error!(UNDEFINED_FUNCTION, "function with OID {oid} does not exist"))
}

fn expected(state: &SessionState, routine: &Routine, arguments: &[Type]) -> Result<Expected> {
    Expected::new(state, routine, arguments, routine.result, &[])
}

/// Gives the row of the output parameters, if there are any.
pub(super) fn call_planned(
    interpreter: &Interpreter,
    state: &SessionState,
    compiled: &Arc<Compiled>,
    passed: Passed,
) -> Result<Rows> {
    let collation = super::collation_of(&compiled.result_types);
    let (has_control, loaded) = (has_control(state), interpreter.load(state, callee_oid(compiled)?, collation)?);
    let mut rows = Rows::of_plan(state, compiled, None, passed)?;
    let values = rows.next(state)?.unwrap_or_default();
    rows.finish(state)?;
    // The last column is the procedure's OID.
    let types = &compiled.result_types[..values.len().saturating_sub(1)];
    let columns: Vec<_> = types.iter().zip(&values).map(|(ty, value)| Column::constant(ty.layout(), value)).collect();
    let plain: Vec<Type> = types.iter().map(|ty| ty.plain()).collect();
    let seen = if matches!(loaded.code, super::Code::Sql(_)) { types } else { &plain };
    let arguments = Actuals { types: seen, columns: &columns.iter().collect::<Vec<_>>(), row: 0 };
    let (routine, expected) = (&loaded.routine, expected(state, &loaded.routine, &plain)?);
    let (shape, may_end_transactions) =
        (expected.shape.clone(), has_control && routine.settings.is_empty() && !routine.security_definer);
    let result = invoke(state, &loaded, Invocation { may_end_transactions, ..Invocation::new(arguments, expected) })?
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
    let shape = expected(state, &*callee(state, compiled)?, &compiled.result_types)?.shape;
    let catalog = state.catalog();
    let column = |field| ResultColumn { typmod: -1, ..field_column(&catalog, field) };
    Ok(shape.as_deref().map(|shape| shape.iter().map(column).collect()))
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
