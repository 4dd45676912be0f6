//! Runs users' functions and procedures.
//!
//! A plan calls a routine through [`call`] or [`start`], a trigger through [`fire`], and CALL and DO come by way of
//! `procedure`. Each session parses a routine once. Its statements are planned in the shared cache with its variables
//! as their parameters (`statement`), and `sql` or `plpgsql` runs them. `value` converts what they yield.

mod plpgsql;
mod procedure;
mod result;
mod sql;
mod statement;
mod value;

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use cottle_catalog::{Language, Routine, RoutineBody, Version};
use cottle_executor::TriggerRow;
use cottle_optimizer::array_type_of;
use cottle_storage::{Reading, Snapshot};
use cottle_types::{
    Column, Environment, Field, Kind, Oid, Result, Row, RowSource, Type, Value, Volatility, bail, check_stack, error,
};
use hashbrown::HashMap;
pub(crate) use plpgsql::Triggering;
pub(crate) use procedure::{anonymous, blank, call_columns, call_procedure};
use result::{Expected, Returned};
pub(crate) use sql::pin_statement;
pub(crate) use statement::{Assumed, Memos, Passed, plan_with_variables};
pub(crate) use value::{admit_parameter, check_domain, pack};

use crate::plan_cache::Compiled;
use crate::session::State;

/// How many routines a session keeps parsed.
const MOST_LOADED: usize = 1024;

/// What a session keeps for the sake of routines.
#[derive(Default)]
pub(crate) struct Routines {
    loaded: RefCell<HashMap<Oid, Arc<Loaded>>>,
    /// The statements in progress that may call routines, outermost first.
    running: RefCell<Vec<(Arc<Compiled>, Snapshot)>>,
    /// The PL/pgSQL routines in progress, each with the line and the name of its current statement.
    frames: RefCell<Vec<(Arc<Loaded>, usize, &'static str)>>,
    depth: Cell<usize>,
    /// Whether the innermost routine in progress is not volatile.
    is_read_only: Cell<bool>,
    /// Whether the next CALL or DO comes from a procedure that may end transactions.
    passes_control: Cell<bool>,
    /// The variables of the routine whose utility statement is running.
    lent: RefCell<Option<statement::Lent>>,
    casts: RefCell<HashMap<(Type, Type, i32), Arc<Memos>>>,
    /// The fields of composite types, as of one catalog.
    shapes: RefCell<(Version, Shapes)>,
    cursors_named: Cell<u64>,
}

type Shapes = HashMap<Oid, Arc<[Field]>>;

impl Routines {
    pub fn is_nested(&self) -> bool {
        self.depth.get() > 0
    }

    /// Whether a statement in progress reads or writes the table.
    pub fn is_using(&self, table: Oid) -> bool {
        self.running
            .borrow()
            .iter()
            .any(|(compiled, _)| compiled.plan().locks.iter().any(|(locked, _)| *locked == table))
    }

    /// The calling statement's snapshot, if the routine in progress reads under that.
    #[inline]
    pub fn shared_snapshot(&self) -> Option<Ref<'_, Snapshot>> {
        let running = self.is_read_only.get().then(|| self.running.borrow())?;
        Ref::filter_map(running, |running| running.last().map(|(_, snapshot)| snapshot)).ok()
    }

    /// Runs `work` as a part of a statement, whose snapshot the stable functions that it calls then share.
    pub fn within<T>(&self, compiled: &Arc<Compiled>, snapshot: &Snapshot, work: impl FnOnce() -> T) -> T {
        self.running.borrow_mut().push((compiled.clone(), snapshot.clone()));
        let outcome = work();
        self.running.borrow_mut().pop();
        outcome
    }
}

/// The snapshot of the statement that called the routine.
fn caller_snapshot(state: &State) -> Snapshot {
    let shared = state.routines.running.borrow().last().map(|(_, snapshot)| snapshot.clone());
    shared.unwrap_or_else(|| state.transaction().snapshot(Reading::Statement))
}

/// A routine, parsed.
pub(crate) struct Loaded {
    routine: Arc<Routine>,
    /// What an error's context calls it.
    title: String,
    code: Code,
}

enum Code {
    Sql(Vec<sql::Statement>),
    PlPgSql(Box<plpgsql::Code>),
}

fn parse(state: &State, routine: &Arc<Routine>, checks: bool) -> Result<Loaded> {
    let code = match (routine.language, &routine.body) {
        (Language::PlPgSql, RoutineBody::Source { text }) => {
            Code::PlPgSql(Box::new(plpgsql::Code::parse(routine, text, checks)?))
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
    Ok(Loaded { routine: routine.clone(), title, code })
}

fn load(state: &State, oid: Oid) -> Result<Arc<Loaded>> {
    let known = state.routines.loaded.borrow().get(&oid).cloned();
    let catalog = state.current_catalog();
    let routine =
        catalog.routine(oid).ok_or_else(|| error!(UNDEFINED_FUNCTION, "function with OID {oid} does not exist"))?;
    if let Some(known) = known.filter(|known| Arc::ptr_eq(&known.routine, routine)) {
        return Ok(known);
    }
    let routine = routine.clone();
    drop(catalog);
    let loaded = Arc::new(parse(state, &routine, false).map_err(crate::session::without_position)?);
    let all = &mut *state.routines.loaded.borrow_mut();
    if all.len() >= MOST_LOADED {
        all.clear();
    }
    all.insert(oid, loaded.clone());
    Ok(loaded)
}

/// Checks a routine that has just been defined, as far as `check_function_bodies` asks.
pub(crate) fn validate(state: &State, routine: &Arc<Routine>) -> Result<()> {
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
    let checked = state.with_settings(&routine.settings, || match parse(state, routine, true)?.code {
        Code::Sql(statements) => sql::validate(state, routine, &statements),
        Code::PlPgSql(code) => code.declared_types(state).map(drop),
    });
    checked.map_err(crate::session::without_position)
}

/// One call of a routine.
struct Invocation<'a> {
    /// The type and value of each argument. A procedure has one for each OUT parameter too.
    arguments: Vec<(Type, Value)>,
    expected: Expected,
    triggering: Option<&'a Triggering<'a>>,
    may_end_transactions: bool,
}

/// The type that a declared one stands for in a call.
fn actual_type(state: &State, routine: &Routine, arguments: &[(Type, Value)], declared: Type) -> Type {
    const ARRAYS: [Type; 2] = [Type::ANYARRAY, Type::ANYCOMPATIBLEARRAY];
    let family = |ty: Type| {
        ty.is_polymorphic()
            .then(|| [Type::ANYCOMPATIBLE, Type::ANYCOMPATIBLEARRAY, Type::ANYCOMPATIBLENONARRAY].contains(&ty))
    };
    let given = routine
        .passed()
        .zip(arguments)
        .find(|(parameter, _)| declared.is_polymorphic() && family(parameter.ty) == family(declared));
    let Some((parameter, (actual, _))) = given else { return declared };
    match (ARRAYS.contains(&parameter.ty), ARRAYS.contains(&declared)) {
        (true, false) => actual.element(),
        (false, true) => state.with_resolver(|resolver, _| array_type_of(*actual, resolver)),
        _ => None,
    }
    .unwrap_or(*actual)
}

fn invoke(state: &State, loaded: &Arc<Loaded>, invocation: Invocation<'_>) -> Result<Returned> {
    check_stack()?;
    state.check_interrupt()?;
    let routine = &loaded.routine;
    let run = || match &loaded.code {
        Code::Sql(statements) => sql::run(state, routine, statements, invocation),
        Code::PlPgSql(code) => plpgsql::run(state, loaded, code, invocation),
    };
    state.routines.depth.update(|depth| depth + 1);
    let was_read_only = state.routines.is_read_only.replace(is_read_only(routine));
    let run = || if routine.settings.is_empty() { run() } else { state.with_settings(&routine.settings, run) };
    let outcome = if routine.security_definer { state.as_role(routine.owner, run) } else { run() };
    state.routines.is_read_only.set(was_read_only);
    state.routines.depth.update(|depth| depth - 1);
    outcome
}

fn invoke_function(state: &State, loaded: &Arc<Loaded>, row: &Row<'_>) -> Result<Returned> {
    let routine = &loaded.routine;
    if routine.result == Type::TRIGGER {
        bail!(FEATURE_NOT_SUPPORTED, "trigger functions can only be called as triggers");
    }
    let arguments: Vec<_> = (0..row.count()).map(|index| (row.ty(index), row.datum(index).to_value())).collect();
    let expected = Expected::new(state, routine, &arguments, row.call.result, row.call.columns)?;
    invoke(state, loaded, Invocation { arguments, expected, triggering: None, may_end_transactions: false })
}

/// Appends a function's result.
pub(crate) fn call(state: &State, routine: Oid, row: &Row<'_>, out: &mut Column) -> Result<()> {
    let loaded = load(state, routine)?;
    out.put(invoke_function(state, &loaded, row)?.into_value())
}

/// The same for one that returns a set.
pub(crate) fn start(state: &State, routine: Oid, row: &Row<'_>) -> Result<Box<dyn RowSource>> {
    invoke_function(state, &load(state, routine)?, row)?.into_rows(state)
}

/// Runs a trigger's function, and gives the row that it returns.
pub(crate) fn fire(state: &State, triggering: &Triggering<'_>) -> Result<Option<TriggerRow>> {
    let loaded = load(state, triggering.trigger.function)?;
    let expected = Expected::row_of(state, Type::new(triggering.table.row_type, Kind::Record))?;
    match invoke(
        state,
        &loaded,
        Invocation { arguments: Vec::new(), expected, triggering: Some(triggering), may_end_transactions: false },
    )? {
        Returned::Fields(row) => Ok(Some(row)),
        _ => Ok(None),
    }
}

fn is_read_only(routine: &Routine) -> bool {
    routine.volatility != Volatility::Volatile
}
