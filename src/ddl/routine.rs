//! CREATE FUNCTION and CREATE PROCEDURE, and finding and altering them. `crate::routine` runs them.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{
    Language, Object, Parallel, Parameter, ParameterMode, Routine, RoutineBody, TableKind, TableLockMode,
};
use cottle_optimizer::Stored;
use cottle_parser::command::{
    CreateRoutine, InlineBody, Mode, ObjectKind, ObjectName, ParameterType, RoutineOptions, RoutineParameter,
    RoutineSetting,
};
use cottle_parser::syntax::Name;
use cottle_types::{Environment, Error, Oid, Result, Type, Volatility, bail, error};

use super::{column, locks, names, new_oid, ownership, put, put_new};
use crate::statement::{DataDefinition, SessionState};

const MOST_PARAMETERS: usize = 100;

fn invalid(message: &str) -> Error {
    error!(INVALID_FUNCTION_DEFINITION, "{message}")
}

fn resolve(state: &SessionState, ty: &ParameterType) -> Result<Type> {
    match ty {
        ParameterType::Named(name) => Ok(column::usable_type(state, name)?.0),
        ParameterType::OfColumn(table, name) => {
            let table = names::lock_table(state, table, TableLockMode::AccessShare)?;
            let ty = table.columns[names::column(&table, name)?].ty;
            ownership::check_type_usage(state, ty).map(|()| ty)
        }
    }
}

fn show(state: &SessionState, name: &str, types: &[Type]) -> String {
    format!("{name}({})", types.iter().map(|ty| state.type_name(*ty, -1)).collect::<Vec<_>>().join(", "))
}

/// The routines of a name, in the order of the search path.
pub(super) fn named(state: &SessionState, name: &Name) -> Result<Vec<Arc<Routine>>> {
    state.resolve_names(|resolver, _| match name.schema.as_deref() {
        Some(schema) if schema != "pg_temp" && resolver.schema(schema).is_none() => Err(names::no_such_schema(schema)),
        schema => Ok(resolver.routines(schema, &name.name).into_iter().cloned().collect()),
    })
}

pub(crate) fn find(
    state: &SessionState,
    kind: ObjectKind,
    ObjectName { name, parameters, .. }: &ObjectName,
) -> Result<Arc<Routine>> {
    let mut found = named(state, name)?;
    let Some(parameters) = parameters else {
        found.retain(|routine| kind == ObjectKind::Routine || routine.is_procedure == (kind == ObjectKind::Procedure));
        return match found.first() {
            None => bail!(UNDEFINED_FUNCTION, "could not find a {} named \"{name}\"", kind.word()),
            Some(first) if found.iter().any(|other| other.signature() != first.signature()) => {
                bail!(AMBIGUOUS_FUNCTION, "{} name \"{name}\" is not unique", kind.word())
            }
            Some(first) => Ok(first.clone()),
        };
    };
    let inputs = parameters.iter().filter(|parameter| parameter.mode != Some(Mode::Out));
    let types = inputs.map(|parameter| resolve(state, &parameter.ty)).collect::<Result<Vec<_>>>()?;
    // With no modes, the list may also be of all of a procedure's parameters.
    let lists_all = kind != ObjectKind::Function && parameters.iter().all(|parameter| parameter.mode.is_none());
    let by_inputs = found.iter().find(|routine| routine.signature() == types);
    let by_all = found.iter().find(|routine| {
        lists_all && routine.is_procedure && routine.passed().map(|it| it.ty).eq(types.iter().copied())
    });
    match (by_inputs, by_all) {
        (Some(this), Some(that)) if this.oid != that.oid => {
            bail!(AMBIGUOUS_FUNCTION, "{} name \"{name}\" is not unique", kind.word())
        }
        (Some(routine), _) | (_, Some(routine)) => Ok(routine.clone()),
        _ => bail!(UNDEFINED_FUNCTION, "{} {} does not exist", kind.word(), show(state, &name.to_string(), &types)),
    }
}

/// The routine that has the same name, schema and inputs. No other gets them until the transaction ends.
fn twin(state: &SessionState, routine: &Routine) -> Result<Option<Arc<Routine>>> {
    state.lock_name(
        (state.backend.database.oid, routine.schema),
        &format!("{}{:?}", routine.name, routine.signature()),
    )?;
    Ok(present_twin(state, routine))
}

fn present_twin(state: &SessionState, routine: &Routine) -> Option<Arc<Routine>> {
    let catalog = state.catalog();
    let mut overloads = catalog.routines_named(&routine.name).iter().filter_map(|oid| catalog.routine(*oid));
    overloads.find(|other| other.schema == routine.schema && other.signature() == routine.signature()).cloned()
}

pub(super) fn claim(state: &SessionState, routine: &Routine) -> Result<()> {
    if twin(state, routine)?.is_some() {
        bail!(DUPLICATE_FUNCTION, "function {} already exists", show(state, &routine.name, &routine.signature()));
    }
    Ok(())
}

fn parameters(state: &SessionState, written: &[RoutineParameter], is_procedure: bool) -> Result<Vec<Parameter>> {
    use ParameterMode::*;
    let (mut all, nowhere) =
        (Vec::<Parameter>::new(), cottle_catalog::Table::new([Oid::INVALID; 3], Oid::INVALID, "", TableKind::Virtual));
    for RoutineParameter { mode, name, ty, default } in written {
        let (mode, ty) =
            (mode.map_or(In, |mode| [In, Out, InOut, Variadic, Table][mode as usize]), resolve(state, ty)?);
        let is_passed = is_procedure || mode.is_input();
        let clashes = |other: &Parameter| {
            other.name == *name
                && (other.mode.is_input() && mode.is_input() || other.mode.is_output() && mode.is_output())
        };
        let faults = [
            (
                is_passed && all.iter().any(|other| other.mode == Variadic),
                "VARIADIC parameter must be the last input parameter",
            ),
            (
                mode == Variadic
                    && !ty.is_array()
                    && ![Type::ANYARRAY, Type::ANYCOMPATIBLEARRAY, Type::ANY].contains(&ty),
                "VARIADIC parameter must be an array",
            ),
            (!name.is_empty() && all.iter().any(clashes), "a parameter name is used more than once"),
            (default.is_some() && !mode.is_input(), "only input parameters can have default values"),
            (
                default.is_none() && is_passed && all.iter().any(|other| other.default.is_some()),
                "input parameters after one with a default value must also have defaults",
            ),
        ];
        faults.into_iter().find(|(is_wrong, _)| *is_wrong).map_or(Ok(()), |(_, message)| Err(invalid(message)))?;
        let default = default
            .as_ref()
            .map(|default| column::examine(state, default, Stored::Argument(ty), &nowhere))
            .transpose()?;
        all.push(Parameter { name: name.clone(), mode, ty, default: default.map(|examined| examined.sql) });
    }
    if all.iter().filter(|parameter| parameter.mode.is_input()).count() > MOST_PARAMETERS {
        bail!(TOO_MANY_ARGUMENTS, "functions cannot have more than {MOST_PARAMETERS} arguments");
    }
    Ok(all)
}

fn result_type(state: &SessionState, create: &CreateRoutine, parameters: &[Parameter]) -> Result<Type> {
    let outputs: Vec<Type> =
        parameters.iter().filter(|parameter| parameter.mode.is_output()).map(|parameter| parameter.ty).collect();
    let implied = match outputs[..] {
        [] => create.is_procedure.then_some(Type::VOID),
        [only] if !create.is_procedure => Some(only),
        _ => Some(Type::RECORD),
    };
    let result = match (create.returns.as_ref().map(|ty| resolve(state, ty)).transpose()?, implied) {
        (Some(declared), Some(implied)) if declared != implied => {
            return Err(invalid(&format!("function result type must be {implied} because of OUT parameters")));
        }
        (declared, implied) => declared.or(implied).ok_or_else(|| invalid("function result type must be specified"))?,
    };
    let is_given =
        |wanted: Type| parameters.iter().any(|parameter| parameter.mode.is_input() && parameter.ty.determines(wanted));
    if !outputs.into_iter().chain([result]).filter(|ty| ty.is_polymorphic()).all(is_given) {
        return Err(invalid("cannot determine result data type")
            .with_detail("A polymorphic result needs a polymorphic input of its family, and a range needs a range."));
    }
    Ok(result)
}

fn configure(state: &SessionState, routine: &mut Routine, options: &RoutineOptions) -> Result<()> {
    let RoutineOptions { volatility, strict, leakproof, parallel, cost, rows, .. } = options;
    if routine.is_procedure
        && (volatility.is_some() || strict.or(*leakproof).is_some() || parallel.is_some() || cost.or(*rows).is_some())
    {
        return Err(invalid("invalid attribute in procedure definition"));
    } else if cost.iter().chain(rows).any(|estimate| *estimate <= 0.0) || (rows.is_some() && !routine.returns_set) {
        bail!(
            INVALID_PARAMETER_VALUE,
            "COST and ROWS must be positive, and ROWS is only for a function that returns a set"
        );
    }
    if *leakproof == Some(true) {
        ownership::check_superuser(state, "define a leakproof function")?;
    }
    routine.parallel = match parallel.as_deref() {
        None => routine.parallel,
        Some("safe") => Parallel::Safe,
        Some("restricted") => Parallel::Restricted,
        Some("unsafe") => Parallel::Unsafe,
        Some(_) => bail!(SYNTAX_ERROR, "parameter \"parallel\" must be SAFE, RESTRICTED, or UNSAFE"),
    };
    (routine.volatility, routine.strict) = (volatility.unwrap_or(routine.volatility), strict.unwrap_or(routine.strict));
    (routine.cost, routine.rows) = (cost.unwrap_or(routine.cost), rows.unwrap_or(routine.rows));
    routine.leakproof = leakproof.unwrap_or(routine.leakproof);
    routine.security_definer = options.security_definer.unwrap_or(routine.security_definer);
    for setting in &options.settings {
        let (name, value) = match setting {
            RoutineSetting::Set(set) => (Some(&set.name), crate::context::setting_text(set)?),
            RoutineSetting::FromCurrent(name) => (Some(name), Some(state.show(name)?.1)),
            RoutineSetting::Reset(name) => (name.as_ref(), None),
        };
        routine.settings.retain(|(known, _)| name.is_some_and(|name| !name.eq_ignore_ascii_case(known)));
        routine.settings.extend(name.cloned().zip(value));
    }
    state.with_settings(&routine.settings, || Ok(()))
}

fn check_replaceable(old: &Routine, new: &Routine) -> Result<()> {
    let defaults =
        |routine: &Routine| routine.parameters.iter().filter(|parameter| parameter.default.is_some()).count();
    let is_aggregate = old.native().is_some_and(|native| native.aggregate_kind().is_some());
    let fault = if old.is_procedure != new.is_procedure || is_aggregate {
        bail!(WRONG_OBJECT_TYPE, "cannot change routine kind");
    } else if (old.result, old.returns_set) != (new.result, new.returns_set)
        || (old.result == Type::RECORD && old.outputs() != new.outputs())
    {
        "cannot change return type of existing function"
    } else if old.inputs().zip(new.inputs()).any(|(old, new)| !old.name.is_empty() && old.name != new.name) {
        "cannot change name of input parameter"
    } else if defaults(new) < defaults(old) {
        "cannot remove parameter defaults from existing function"
    } else {
        return Ok(());
    };
    Err(invalid(fault).with_hint(format!("Drop {} first.", old.name)))
}

fn create(state: &SessionState, create: &CreateRoutine) -> Result<()> {
    let schema = names::creation_schema(state, &create.name, false)?;
    let implied = create.body.as_ref().map(|_| "sql");
    let language = crate::routine::language(
        state,
        create.options.language.as_deref().or(implied).ok_or_else(|| invalid("no language specified"))?,
    )?;
    let parameters = parameters(state, &create.parameters, create.is_procedure)?;
    let mut routine = Routine {
        oid: new_oid(state)?,
        schema,
        name: create.name.name.clone(),
        is_procedure: create.is_procedure,
        result: result_type(state, create, &parameters)?,
        parameters,
        returns_set: create.returns_set,
        language,
        body: RoutineBody::Atomic { statements: Vec::new() },
        volatility: Volatility::Volatile,
        strict: false,
        security_definer: false,
        leakproof: false,
        parallel: Parallel::Unsafe,
        cost: 100.0,
        rows: if create.returns_set { 1000.0 } else { 0.0 },
        settings: Vec::new(),
        extension: None,
        owner: cottle_catalog::BOOTSTRAP_ROLE,
        acl: None,
        comment: None,
    };
    configure(state, &mut routine, &create.options)?;
    routine.body = match (create.options.source.as_deref(), &create.body) {
        (Some([text]), None) => RoutineBody::Source { text: text.clone() },
        (None, Some(_)) if language != Language::Sql => {
            return Err(invalid("inline SQL function body only valid for language SQL"));
        }
        (None, Some(_)) if routine.inputs().any(|input| input.ty.is_polymorphic()) => {
            return Err(invalid("SQL function with unquoted function body cannot have polymorphic arguments"));
        }
        (None, Some(InlineBody::Return(query))) => {
            RoutineBody::Return { query: crate::routine::pin_statement(state, &routine, query)? }
        }
        (None, Some(InlineBody::Atomic(all))) => RoutineBody::Atomic {
            statements: all
                .iter()
                .map(|it| crate::routine::pin_statement(state, &routine, it))
                .collect::<Result<_>>()?,
        },
        _ => return Err(invalid("a routine needs exactly one body")),
    };
    if let Some(old) = present_twin(state, &routine).filter(|_| create.or_replace) {
        ownership::check_owner(state, &Object::Routine(old))?;
    }
    if let Some(old) = twin(state, &routine)?.filter(|_| create.or_replace) {
        ownership::check_owner(state, &Object::Routine(old.clone()))?;
        locks::lock_at(state, &Object::Routine(old), TableLockMode::AccessShare)?;
    }
    let routine = match twin(state, &routine)?.filter(|_| create.or_replace) {
        Some(old) => {
            check_replaceable(&old, &routine)?;
            let routine = Arc::new(Routine {
                oid: old.oid,
                owner: old.owner,
                acl: old.acl.clone(),
                comment: old.comment.clone(),
                extension: old.extension,
                ..routine
            });
            put(state, Object::Routine(routine.clone())).map(|()| routine)?
        }
        None => {
            claim(state, &routine)?;
            let routine = Arc::new(routine);
            put_new(state, Object::Routine(routine.clone())).map(|()| routine)?
        }
    };
    crate::routine::validate(state, &routine)
}

pub(super) fn alter(state: &SessionState, routine: &Routine, options: &RoutineOptions) -> Result<()> {
    let mut routine = routine.clone();
    configure(state, &mut routine, options)?;
    put(state, Object::Routine(Arc::new(routine)))
}

impl DataDefinition for CreateRoutine {
    fn tag(&self) -> Cow<'static, str> {
        if self.is_procedure { "CREATE PROCEDURE" } else { "CREATE FUNCTION" }.into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
