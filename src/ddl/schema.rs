//! CREATE SCHEMA.

use std::sync::Arc;

use cottle_catalog::{NO_SCHEMA, Object, Privileges, Schema};
use cottle_parser::command::{Command, CreateSchema, RoleName};
use cottle_parser::quote_identifier;
use cottle_types::{Result, bail, error};

use super::{names, new_oid, ownership, put_new, skip_or_fail};
use crate::session::{Reply, State};

pub(super) fn check_name(name: &str) -> Result<()> {
    if name.starts_with("pg_") {
        bail!(RESERVED_NAME, "unacceptable schema name \"{name}\": the prefix \"pg_\" is reserved for system schemas");
    }
    Ok(())
}

pub(super) fn create(
    state: &State,
    CreateSchema { name, owner, if_not_exists, elements }: &CreateSchema,
) -> Result<()> {
    let (owner, owner_name) = ownership::role(state, owner.as_ref().unwrap_or(&RoleName::Current))?;
    let name = name.as_ref().unwrap_or(&owner_name);
    state.check_database(Privileges::CREATE)?;
    state.check_can_become(owner).and_then(|()| check_name(name))?;
    if !names::is_free(state, NO_SCHEMA, name)? {
        return skip_or_fail(state, *if_not_exists, error!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists"));
    }
    let oid = new_oid(state)?;
    put_new(state, Object::Schema(Arc::new(Schema::new(oid, name, owner))))?;
    if elements.is_empty() { Ok(()) } else { state.as_role(owner, || create_elements(state, name, elements)) }
}

/// The elements may come in any order, and their names are looked for in the new schema first.
fn create_elements(state: &State, schema: &str, elements: &[Command]) -> Result<()> {
    let mut ordered = Vec::new();
    for element in elements {
        let (turn, name) = match element {
            Command::CreateSequence(create) => (0, Some(&create.name)),
            Command::CreateTable(create) => (1, Some(&create.table.name)),
            Command::CreateView(create) => (2, Some(&create.name)),
            Command::CreateIndex(create) => (3, Some(&create.table)),
            Command::CreateTrigger(create) => (4, Some(&create.table)),
            _ => (5, None),
        };
        if let Some(other) = name.and_then(|name| name.schema.as_ref()).filter(|other| *other != schema) {
            bail!(
                INVALID_SCHEMA_DEFINITION,
                "CREATE specifies a schema ({other}) different from the one being created ({schema})"
            );
        }
        ordered.push((turn, element));
    }
    ordered.sort_by_key(|(turn, _)| *turn);
    let path = match state.show("search_path")?.1 {
        rest if matches!(rest.trim(), "" | "\"\"") => quote_identifier(schema),
        rest => format!("{}, {rest}", quote_identifier(schema)),
    };
    state.with_settings(&[("search_path".into(), path)], || {
        ordered.iter().try_for_each(|(_, element)| crate::command::run(state, element, &mut Reply::nowhere()).map(drop))
    })
}
