//! CREATE EXTENSION.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{BOOTSTRAP_ROLE, EXTENSIONS, Extension, Object, Privileges, TypeOids, available_extension};
use cottle_parser::command::CreateExtension;
use cottle_parser::syntax::Name;
use cottle_types::{Error, Result, available_extensions, error};

use super::{alter, names, new_oid, put, put_new, skip_or_fail};
use crate::statement::{DataDefinition, SessionState};

fn create(state: &SessionState, create: &CreateExtension) -> Result<()> {
    let name = &create.name;
    let creation_schema =
        || names::extension_schema(state, &Name { schema: create.schema.clone(), name: name.clone(), position: 0 });
    let existing = state.current_catalog().named(EXTENSIONS, name).cloned();
    let implied = existing.as_ref().filter(|found| matches!(found, Object::Extension(found) if found.is_implied));
    if existing.is_none() || implied.is_some() {
        state.check_database(Privileges::CREATE)?;
    }
    implied.map_or(Ok(()), |implied| super::lock_for_change(state, implied))?;
    // Another may have created it during the wait for the lock.
    let existing = state.current_catalog().named(EXTENSIONS, name).cloned();
    if let Some(Object::Extension(found)) = existing
        && found.is_implied
    {
        let owner = state.current_role();
        let adopted = Object::Extension(Arc::new(Extension { is_implied: false, owner, ..Extension::clone(&found) }));
        put(state, adopted.clone())?;
        return alter::move_to_schema(state, adopted, creation_schema()?);
    }
    if !names::is_free(state, EXTENSIONS, name)? {
        let exists = error!(DUPLICATE_OBJECT, "extension \"{name}\" already exists");
        return skip_or_fail(state, create.if_not_exists, exists);
    }
    let Some(available) = available_extension(name) else {
        let names: Vec<&str> = available_extensions().iter().map(|available| available.extension.name).collect();
        return Err(Error::unsupported(format!("the extension \"{name}\""))
            .with_hint(format!("The extensions are {} and plpgsql.", names.join(", "))));
    };
    let mut extension = Extension::new(new_oid(state)?, creation_schema()?, available);
    extension.version = create.version.clone().unwrap_or(extension.version);
    put_new(state, Object::Extension(Arc::new(extension.clone())))?;
    let new_type = |_| Ok(TypeOids { own: new_oid(state)?, array: new_oid(state)? });
    let type_oids: Vec<TypeOids> = available.members.types.iter().map(new_type).collect::<Result<_>>()?;
    let members = extension.members(available, &type_oids, &|| new_oid(state))?;
    state.as_role(BOOTSTRAP_ROLE, || {
        members.into_iter().try_for_each(|member| alter::claim(state, &member).and_then(|()| put_new(state, member)))
    })
}

impl DataDefinition for CreateExtension {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE EXTENSION".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
