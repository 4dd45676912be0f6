//! CREATE TYPE ... AS RANGE, which also makes a multirange type, the constructors of both, and a cast between them.

use std::sync::Arc;

use cottle_catalog::{
    Cast, Object, OperatorClass, PG_CATALOG, ParameterMode, Privileges, RangeDefinition, Routine, RoutineBody,
    TableLockMode, TypeShape, UserType,
};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::RangeOptions;
use cottle_parser::syntax::Name;
use cottle_types::range::Constructor;
use cottle_types::{
    Body, CastContext, Environment, Function, IndexMethod, Oid, Result, Type, Volatility, bail, error, find_function,
};

use super::{column, names, new_oid, ownership, put, routine};
use crate::statement::SessionState;

/// Checks the options. The multirange type gets its OID here, and is made by [`add_companions`].
pub(super) fn define(state: &SessionState, options: &RangeOptions) -> Result<RangeDefinition> {
    let (subtype, _) = column::usable_type(state, &options.subtype)?;
    if column::is_pseudo(subtype) {
        bail!(DATATYPE_MISMATCH, "range subtype cannot be {subtype}");
    }
    let catalog = state.catalog();
    let declared = options.operator_class.as_ref().map(|name| &*name.name);
    let class: Option<&OperatorClass> = catalog.check_class(IndexMethod::BTREE, subtype, declared, false)?;
    let collation = options.collation.as_ref().map(|name| collation(state, subtype, name)).transpose()?.flatten();
    if options.canonical.is_some() {
        bail!(INVALID_OBJECT_DEFINITION, "cannot specify a canonical function without a pre-created shell type");
    }
    Ok(RangeDefinition {
        subtype,
        operator_class: class.map(|class| class.name.clone()),
        defined_class: class.map(|class| class.oid).filter(|oid| *oid >= Oid::FIRST_USER),
        collation,
        difference: options.difference.as_ref().map(|name| difference(state, subtype, name)).transpose()?,
        multirange: new_oid(state)?,
    })
}

/// The collation to keep, which is `None` for the subtype's own.
fn collation(state: &SessionState, subtype: Type, name: &Name) -> Result<Option<Oid>> {
    if !subtype.is_collatable() {
        bail!(WRONG_OBJECT_TYPE, "range collation specified but subtype does not support collation");
    }
    let collation = super::collation::declared(state, name, subtype)?;
    Ok(Some(collation).filter(|it| Some(*it) != state.catalog().collation_of_type(subtype)))
}

/// The OID of the function that gives the distance between two values of the subtype.
fn difference(state: &SessionState, subtype: Type, name: &Name) -> Result<Oid> {
    let arguments = [subtype, subtype];
    let may_be_built_in = name.schema.as_deref().is_none_or(|schema| schema == "pg_catalog");
    let defined = routine::named(state, name)?.into_iter().find(|it| !it.is_procedure && it.signature() == arguments);
    let (oid, result, volatility) = match (find_function(&name.name, &arguments).filter(|_| may_be_built_in), defined) {
        (Some(function), _) => (function.oid, function.result, function.volatility),
        (None, Some(routine)) => {
            state.check_privilege_on(routine.oid, Privileges::EXECUTE)?;
            (routine.oid, routine.result, routine.volatility)
        }
        (None, None) => {
            let ty = state.type_name(subtype, -1);
            bail!(UNDEFINED_FUNCTION, "function {name}({ty}, {ty}) does not exist")
        }
    };
    if result != Type::FLOAT8 {
        bail!(INVALID_OBJECT_DEFINITION, "range subtype diff function {name} must return type double precision");
    } else if volatility != Volatility::Immutable {
        bail!(INVALID_OBJECT_DEFINITION, "range subtype diff function {name} must be immutable");
    }
    Ok(oid)
}

/// The name of a multirange type that is given none: `floatmultirange` for `floatrange`, and `span_multirange` for
/// `span`.
fn implied_name(range: &str) -> String {
    const SUFFIX: &str = "_multirange";
    let cut = |name: &str, length: usize| name[..name.floor_char_boundary(length)].to_owned();
    if range.contains("range") {
        cut(&range.replacen("range", "multirange", 1), MAX_NAME_BYTES)
    } else {
        cut(range, MAX_NAME_BYTES - SUFFIX.len()) + SUFFIX
    }
}

/// Adds a part of a new type. Its owner and privileges are not those that the current role's new objects get.
fn put_part(state: &SessionState, object: Object) -> Result<()> {
    state.lock_table(object.oid(), TableLockMode::AccessExclusive)?;
    put(state, object)
}

fn add_multirange(state: &SessionState, range: &UserType, oid: Oid, given: Option<&Name>) -> Result<Arc<UserType>> {
    let name = given.map_or_else(|| implied_name(&range.name), |given| given.name.clone());
    let taken = || {
        error!(DUPLICATE_OBJECT, "type \"{name}\" already exists")
            .with_hint("Give the multirange type another name with the option multirange_type_name.")
    };
    let schema = match given {
        Some(given) if given.schema.as_deref() == Some("pg_catalog") && Type::from_name(&name).is_some() => PG_CATALOG,
        Some(given) => names::creation_schema(state, given, false)?,
        None => range.schema,
    };
    if schema == PG_CATALOG || !names::is_free(state, schema, &name)? {
        return Err(taken());
    }
    ownership::check_may_create_in(state, schema)?;
    let multirange = Arc::new(UserType {
        oid,
        array_oid: new_oid(state)?,
        schema,
        name,
        shape: TypeShape::Multirange(range.oid),
        owner: state.current_role(),
        acl: None,
        ..range.clone()
    });
    put_part(state, Object::Type(multirange.clone())).map(|()| multirange)
}

/// Adds one constructor, in the range type's schema, and gives its OID.
fn add_constructor(state: &SessionState, range: &UserType, made: &UserType, constructor: Constructor) -> Result<Oid> {
    let subtype = range.range().map_or(Type::UNKNOWN, |definition| definition.subtype);
    let arguments = match constructor {
        Constructor::Bounds => vec![subtype, subtype],
        Constructor::BoundsAndBrackets => vec![subtype, subtype, Type::TEXT],
        Constructor::NoRange => Vec::new(),
        Constructor::OneRange => vec![range.ty()],
        Constructor::Ranges => vec![Type::array(range.array_oid, range.ty())],
    };
    let mut routine = Routine {
        oid: new_oid(state)?,
        schema: range.schema,
        name: made.name.clone(),
        body: RoutineBody::Source { text: constructor.code_name().into() },
        strict: constructor.makes_multirange(),
        ..Routine::of_function(&Function::typed("", &arguments, made.ty(), Body::Routine { returns_set: false }))
    };
    if constructor == Constructor::Ranges {
        routine.parameters[0].mode = ParameterMode::Variadic;
    }
    routine::claim(state, &routine)?;
    let oid = routine.oid;
    put_part(state, Object::Routine(Arc::new(routine))).map(|()| oid)
}

/// Makes all that comes with a range type that has just been added.
pub(super) fn add_companions(state: &SessionState, range: &UserType, options: &RangeOptions) -> Result<()> {
    let Some(definition) = range.range() else { return Ok(()) };
    let multirange = add_multirange(state, range, definition.multirange, options.multirange.as_ref())?;
    for constructor in Constructor::ALL {
        let made = if constructor.makes_multirange() { &multirange } else { range };
        let function = add_constructor(state, range, made, constructor)?;
        if constructor == Constructor::OneRange {
            let cast = Cast {
                oid: new_oid(state)?,
                name: format!("from {} to {}", range.name, multirange.name),
                from: range.ty(),
                to: multirange.ty(),
                context: CastContext::Explicit,
                function: Some(function),
                extension: None,
                comment: None,
                is_internal: true,
            };
            put_part(state, Object::Cast(Arc::new(cast)))?;
        }
    }
    Ok(())
}
