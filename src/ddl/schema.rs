//! CREATE SCHEMA.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{NO_SCHEMA, Object, Privileges, Schema};
use cottle_parser::command::{Command, CreateSchema, RoleName};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::Name;
use cottle_types::{Result, bail, error};

use super::{names, new_oid, ownership, put_new, skip_or_fail};
use crate::statement::{Arguments, DataDefinition, Reply, SessionState};

pub(super) fn check_name(name: &str) -> Result<()> {
    if name.starts_with("pg_") {
        bail!(RESERVED_NAME, "unacceptable schema name \"{name}\": the prefix \"pg_\" is reserved for system schemas");
    }
    Ok(())
}

fn create(state: &SessionState, CreateSchema { name, owner, if_not_exists, elements }: &CreateSchema) -> Result<()> {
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

/// The kinds of element that others may depend on, in the order in which they are made. Each gives the name that says
/// in which schema. Any other, such as a GRANT, comes after them.
const ORDERED: [fn(&Command) -> Option<&Name>; 5] = [
    |element| if let Command::CreateSequence(create) = element { Some(&create.name) } else { None },
    |element| if let Command::CreateTable(create) = element { Some(&create.table.name) } else { None },
    |element| if let Command::CreateView(create) = element { Some(&create.name) } else { None },
    |element| if let Command::CreateIndex(create) = element { Some(&create.table) } else { None },
    |element| if let Command::CreateTrigger(create) = element { Some(&create.table) } else { None },
];

/// The elements may come in any order, and their names are looked for in the new schema first.
fn create_elements(state: &SessionState, schema: &str, elements: &[Command]) -> Result<()> {
    let mut ordered = Vec::new();
    for element in elements {
        let found = ORDERED.iter().enumerate().find_map(|(turn, name_in)| Some((turn, name_in(element)?)));
        let (turn, name) = found.map_or((ORDERED.len(), None), |(turn, name)| (turn, Some(name)));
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
        ordered
            .iter()
            .try_for_each(|(_, element)| state.run_command(element, Arguments::None, &mut Reply::nowhere()).map(drop))
    })
}

impl DataDefinition for CreateSchema {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE SCHEMA".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
