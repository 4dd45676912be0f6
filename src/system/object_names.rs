//! Objects' names as text, and the `reg*` types' way between names and OIDs.

use cottle_catalog::{Catalog, NO_SCHEMA, Object};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::Name;
use cottle_types::{Environment, Error, Kind, Oid, Result, all_functions, bail, error, functions};

use crate::cluster::{SUPERUSER, SUPERUSER_OID};
use crate::ddl;
use crate::session::State;
use crate::settings::identifiers;

/// As SQL, with the schema.
pub(crate) fn full_name(catalog: &Catalog, schema: Oid, name: &str) -> String {
    format!("{}.{}", quote_identifier(catalog.object(schema).map_or("", Object::name)), quote_identifier(name))
}

/// As SQL, with the schema only if the search path would not find it.
pub(crate) fn qualified_name(state: &State, object: &Object) -> String {
    if state.with_resolver(|resolver, _| resolver.find(None, object.name()).map(Object::oid)) == Some(object.oid()) {
        quote_identifier(object.name()).to_string()
    } else {
        full_name(&state.catalog(), object.schema(), object.name())
    }
}

pub(crate) fn object_name(state: &State, kind: Kind, oid: Oid) -> Option<String> {
    match (kind, state.catalog().object(oid)) {
        (Kind::RegNamespace, Some(Object::Schema(schema))) => Some(quote_identifier(&schema.name).to_string()),
        (Kind::RegClass, Some(object @ (Object::Table(_) | Object::Index(_) | Object::Sequence(_)))) => {
            Some(qualified_name(state, object))
        }
        (Kind::RegType, _) => state
            .with_resolver(|resolver, _| cottle_optimizer::type_from_oid(oid, resolver))
            .map(|ty| state.type_name(ty, -1)),
        (Kind::RegRole, _) => (oid == SUPERUSER_OID).then(|| SUPERUSER.into()),
        (Kind::RegProc, _) => {
            all_functions().iter().find(|function| function.oid == oid).map(|function| function.name.into())
        }
        _ => None,
    }
}

pub(super) fn parse_name(text: &str) -> Result<Name> {
    let mut parts = identifiers(text, '.').unwrap_or_default();
    match (parts.pop(), parts.pop()) {
        (Some(name), schema) if parts.is_empty() => Ok(Name { schema, name, position: 0 }),
        _ => bail!(INVALID_NAME, "invalid name syntax"),
    }
}

pub(crate) fn object_oid(state: &State, kind: Kind, text: &str) -> Result<Oid> {
    if kind == Kind::RegType {
        return Ok(state.parse_type_name(text)?.0.oid);
    }
    let name = parse_name(text);
    match kind {
        Kind::RegClass => {
            let name = name?;
            let found = ddl::find(state, &name)?.filter(|object| !matches!(object, Object::Type(_)));
            found.map(|object| object.oid()).ok_or_else(|| ddl::no_such_relation(&name))
        }
        Kind::RegNamespace => {
            let found = state.catalog().named(NO_SCHEMA, &name?.to_string()).map(Object::oid);
            found.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{text}\" does not exist"))
        }
        Kind::RegRole if name.as_ref().is_ok_and(|name| name.to_string() == SUPERUSER) => Ok(SUPERUSER_OID),
        Kind::RegRole => bail!(UNDEFINED_OBJECT, "role \"{text}\" does not exist"),
        Kind::RegProc => match functions(&name?.name) {
            [function] => Ok(function.oid),
            [] => bail!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist"),
            _ => bail!(AMBIGUOUS_FUNCTION, "more than one function named \"{text}\""),
        },
        _ => Err(Error::unsupported("looking up an operator, a collation or a function's signature by name")),
    }
}
