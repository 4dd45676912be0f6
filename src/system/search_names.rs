//! `regconfig` and `regdictionary`: the names and OIDs of the rows of `pg_ts_config` and `pg_ts_dict`.

use cottle_parser::quote_identifier;
use cottle_types::{Error, Kind, Oid, Result, Value, bail};

use super::look_up;
use super::object_names::{full_name, parse_name, search_path};
use crate::statement::SessionState;

/// A row of either catalog, whose first three columns these are.
struct Entry {
    oid: Oid,
    name: String,
    schema: Oid,
}

/// The objects of one kind that a column of their catalog finds.
fn entries(state: &SessionState, kind: Kind, column: &str, value: Value) -> Result<Vec<Entry>> {
    let catalog = Oid(if kind == Kind::REGCONFIG { 3602 } else { 3600 });
    let oid = |value: &Value| Oid(value.datum().int() as u32);
    let entry =
        |row: &Vec<Value>| Entry { oid: oid(&row[0]), name: row[1].datum().text().into(), schema: oid(&row[2]) };
    Ok(look_up(state, catalog, column, &value)?.iter().map(entry).collect())
}

/// The object of that name in the first of the schemas that has one.
fn find(state: &SessionState, kind: Kind, schemas: &[Oid], name: &str) -> Result<Option<Oid>> {
    let named = entries(state, kind, if kind == Kind::REGCONFIG { "cfgname" } else { "dictname" }, name.into())?;
    Ok(schemas.iter().find_map(|schema| named.iter().find(|entry| entry.schema == *schema)).map(|entry| entry.oid))
}

/// As SQL, with the schema only if the search path would not find it.
pub(super) fn name_of(state: &SessionState, kind: Kind, oid: Oid) -> Option<String> {
    let entry = entries(state, kind, "oid", oid.into()).ok()?.pop()?;
    Some(match find(state, kind, &search_path(state), &entry.name).ok()? == Some(oid) {
        true => quote_identifier(&entry.name),
        false => full_name(&state.catalog(), entry.schema, &entry.name),
    })
}

pub(super) fn oid_of(state: &SessionState, kind: Kind, text: &str) -> Result<Oid> {
    let name = parse_name(text)?;
    let schemas = match &name.schema {
        Some(schema) => state.resolve_names(|resolver, _| Ok(resolver.schema(schema)))?.into_iter().collect(),
        None => search_path(state),
    };
    let what = if kind == Kind::REGCONFIG { "configuration" } else { "dictionary" };
    match find(state, kind, &schemas, &name.name)? {
        Some(oid) => Ok(oid),
        // PostgreSQL has `simple` of both kinds. Without that, the name may well be one of its own.
        None if find(state, kind, &[cottle_catalog::PG_CATALOG], "simple")?.is_none() => {
            Err(Error::unsupported(format!("the text search {what} \"{text}\"")))
        }
        None => bail!(UNDEFINED_OBJECT, "text search {what} \"{text}\" does not exist"),
    }
}
