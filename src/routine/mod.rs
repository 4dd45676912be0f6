//! Runs users' functions and procedures.
//!
//! Plans and triggers call a routine through their session's [`Interpreter`], and CALL and DO come by way of
//! `procedure`. Each session parses a routine once. Its statements are planned in the shared cache with its variables
//! as their parameters, and `sql` or `plpgsql` runs them. `value` converts what they yield.

mod interpreter;
mod plpgsql;
mod procedure;
mod result;
mod sql;
mod value;

use std::sync::Arc;

use cottle_catalog::{Language, Routine, RoutineBody};
use cottle_executor::TriggerRow;
use cottle_optimizer::array_type_of;
use cottle_types::{
    Column, Datum, Environment, Error, Field, Kind, Oid, Result, Row, Type, Volatility, bail, check_stack,
};
pub(crate) use interpreter::Interpreter;
pub(crate) use procedure::blank;
use result::{Expected, Returned};
pub(crate) use sql::pin_statement;
pub(crate) use value::{admit_parameter, pack};

use crate::statement::{SessionState, Triggering};

/// A routine, parsed.
struct Loaded {
    routine: Arc<Routine>,
    /// What an error's context calls it.
    title: Arc<str>,
    /// The fields of its result, if they are output parameters whose types are the same in every call.
    outputs: Option<Arc<[Field]>>,
    code: Code,
}

enum Code {
    Sql(Vec<sql::Statement>),
    PlPgSql(Box<plpgsql::Code>),
}

/// PL/pgSQL is parsed anew for each collation that its arguments come with.
fn parse(state: &SessionState, routine: &Arc<Routine>, collation: Option<Oid>, checks: bool) -> Result<Loaded> {
    let code = match (routine.language, &routine.body) {
        (Language::PlPgSql, RoutineBody::Source { text }) => {
            Code::PlPgSql(Box::new(plpgsql::Code::parse(routine, text, collation, checks)?))
        }
        (Language::Native, RoutineBody::Source { text }) => {
            // Plans call the code that this server has directly.
            bail!(UNDEFINED_FUNCTION, "this server has no implementation of {text}")
        }
        _ => Code::Sql(sql::statements(routine)),
    };
    let types: Vec<String> = routine.signature().into_iter().map(|ty| state.type_name(ty, -1)).collect();
    let title = if routine.oid == Oid::INVALID {
        routine.name.clone()
    } else {
        format!("{}({})", routine.name, types.join(","))
    };
    let are_fixed = |outputs: &Vec<Field>| outputs.len() > 1 && outputs.iter().all(|field| !field.ty.is_polymorphic());
    let outputs = Some(routine.outputs()).filter(are_fixed).map(Arc::from);
    Ok(Loaded { routine: routine.clone(), title: title.into(), outputs, code })
}

/// The language of this name, which the user must be allowed to use.
pub(crate) fn language(state: &SessionState, name: &str) -> Result<Language> {
    let language = match name {
        "sql" => Ok(Language::Sql),
        "plpgsql" => Ok(Language::PlPgSql),
        "c" | "internal" => Err(Error::unsupported(format!("LANGUAGE {name}"))),
        _ => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
    };
    state.check_language(name).and(language)
}

/// Checks a routine that has just been defined, as far as `check_function_bodies` asks.
pub(crate) fn validate(state: &SessionState, routine: &Arc<Routine>) -> Result<()> {
    let is_pseudo = |ty: Type| ty.kind == Kind::Pseudo && !ty.is_polymorphic() || ty == Type::CSTRING;
    let has_pseudo_parameter =
        routine.parameters.iter().any(|parameter| is_pseudo(parameter.ty) || parameter.ty == Type::VOID);
    match routine.language {
        Language::Sql
            if has_pseudo_parameter
                || is_pseudo(routine.result)
                || routine.inputs().any(|input| input.ty == Type::RECORD) =>
        {
            bail!(INVALID_FUNCTION_DEFINITION, "SQL functions cannot take or return this pseudo-type")
        }
        _ if routine.result == Type::TRIGGER && !routine.parameters.is_empty() => {
            bail!(INVALID_FUNCTION_DEFINITION, "trigger functions cannot have declared arguments")
        }
        _ if has_pseudo_parameter || (is_pseudo(routine.result) && routine.result != Type::TRIGGER) => {
            bail!(FEATURE_NOT_SUPPORTED, "PL/pgSQL functions cannot take or return this pseudo-type")
        }
        _ if state.show("check_function_bodies")?.1 == "off" => {
            return Ok(());
        }
        _ => {}
    }
    let checked = state.with_settings(&routine.settings, || match parse(state, routine, None, true)?.code {
        Code::Sql(statements) => sql::validate(state, routine, &statements),
        Code::PlPgSql(code) => code.declared_types(state).map(drop),
    });
    checked.map_err(crate::statement::without_position)
}

/// The arguments of one call. A procedure has one for each OUT parameter too.
#[derive(Clone, Copy, Default)]
struct Actuals<'a> {
    types: &'a [Type],
    columns: &'a [&'a Column],
    row: usize,
}

impl<'a> Actuals<'a> {
    /// The type and the value of an argument.
    #[inline]
    fn get(&self, position: usize) -> Option<(Type, Datum<'a>)> {
        Some((*self.types.get(position)?, self.columns.get(position)?.datum(self.row)))
    }
}

/// One call of a routine.
struct Invocation<'a> {
    arguments: Actuals<'a>,
    expected: Expected,
    triggering: Option<&'a Triggering<'a>>,
    /// A trigger's NEW and OLD.
    rows: &'a mut [Option<TriggerRow>],
    /// Where a function's result may be appended, in which case it is [`Returned::Delivered`].
    out: Option<&'a mut Column>,
    handover: Option<&'a mut plpgsql::Handover>,
    may_end_transactions: bool,
}

impl<'a> Invocation<'a> {
    /// A call that is no trigger's, and may not end transactions.
    #[inline]
    fn new(arguments: Actuals<'a>, expected: Expected) -> Self {
        Self {
            arguments,
            expected,
            triggering: None,
            rows: &mut [],
            out: None,
            handover: None,
            may_end_transactions: false,
        }
    }
}

/// The type that a declared one stands for in a call.
#[inline]
fn actual_type(state: &SessionState, routine: &Routine, arguments: &[Type], declared: Type) -> Type {
    if declared.is_polymorphic() { resolve_polymorphic(state, routine, arguments, declared) } else { declared }
}

fn resolve_polymorphic(state: &SessionState, routine: &Routine, arguments: &[Type], declared: Type) -> Type {
    const ARRAYS: [Type; 2] = [Type::ANYARRAY, Type::ANYCOMPATIBLEARRAY];
    let given = routine.passed().zip(arguments).find(|(parameter, _)| parameter.ty.determines(declared));
    let Some((parameter, actual)) = given else { return declared };
    let family = parameter.ty.polymorphic_range_kind().and_then(|_| state.range_family(*actual).ok());
    let actual = match (family, declared.polymorphic_range_kind()) {
        (Some(family), Some(kind)) => return family.of_kind(kind),
        (Some(family), None) => &{ family.subtype },
        (None, _) => actual,
    };
    match (ARRAYS.contains(&parameter.ty), ARRAYS.contains(&declared)) {
        (true, false) => actual.element(),
        (false, true) => state.with_resolver(|resolver, _| array_type_of(*actual, resolver)),
        _ => None,
    }
    .unwrap_or(*actual)
}

#[inline(always)]
fn invoke(state: &SessionState, loaded: &Arc<Loaded>, invocation: Invocation<'_>) -> Result<Returned> {
    check_stack()?;
    state.check_interrupt()?;
    let routine = &loaded.routine;
    let run = || match &loaded.code {
        Code::Sql(statements) => sql::run(state, routine, statements, invocation),
        Code::PlPgSql(code) => plpgsql::run(state, loaded, code, invocation),
    };
    let run = || if routine.settings.is_empty() { run() } else { state.with_settings(&routine.settings, run) };
    let run = || if routine.security_definer { state.as_role(routine.owner, run) } else { run() };
    state.calls.in_routine(is_read_only(routine), run)
}

#[inline(always)]
fn invoke_function(
    state: &SessionState,
    loaded: &Arc<Loaded>,
    row: &Row<'_>,
    out: Option<&mut Column>,
    handover: Option<&mut plpgsql::Handover>,
) -> Result<Returned> {
    let routine = &loaded.routine;
    if routine.result == Type::TRIGGER {
        bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
    }
    let is_collated = collation_of(row.call.arguments).is_some();
    let plain: Vec<Type> =
        if is_collated { row.call.arguments.iter().map(|ty| ty.plain()).collect() } else { Vec::new() };
    let types = if is_collated { &plain } else { row.call.arguments };
    // The statements of SQL routines find the collation in their variables' types.
    let seen = if matches!(loaded.code, Code::Sql(_)) { row.call.arguments } else { types };
    let arguments = Actuals { types: seen, columns: row.columns, row: row.row };
    let expected = match &loaded.outputs {
        Some(outputs) if row.call.result == Type::RECORD => Expected::record(outputs.clone()),
        _ => Expected::new(state, routine, types, row.call.result, row.call.columns)?,
    };
    invoke(state, loaded, Invocation { out, handover, ..Invocation::new(arguments, expected) })
}

/// The collation that a call's arguments have, unless it is the default.
#[inline]
fn collation_of(arguments: &[Type]) -> Option<Oid> {
    arguments.iter().find_map(|ty| ty.collation.named())
}

fn is_read_only(routine: &Routine) -> bool {
    routine.volatility != Volatility::Volatile
}
