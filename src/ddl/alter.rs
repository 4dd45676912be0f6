//! ALTER: finds and locks the object, renames it, or passes each action on.

use cottle_catalog::Object;
use cottle_parser::command::{Alter, AlterAction, ObjectKind};
use cottle_types::{Environment, Error, Result, error};

use super::{alter_table, check_not_in_use, names, put, sequence, skip_or_fail, user_type};
use crate::session::State;

pub(super) fn alter(state: &State, Alter { kind, name, if_exists, actions }: &Alter) -> Result<()> {
    let Some(object) = names::lock_named(state, name, |object| names::lock_for_change(state, object))? else {
        let missing = if *kind == ObjectKind::Type {
            error!(UNDEFINED_OBJECT, "type \"{name}\" does not exist")
        } else {
            names::no_such_relation(name)
        };
        return skip_or_fail(state, *if_exists, missing);
    };
    // ALTER TABLE serves for any relation.
    let found = names::kind_of(&object);
    if found != *kind && (*kind != ObjectKind::Table || found == ObjectKind::Type) {
        return Err(names::wrong_kind(&name.name, *kind));
    }
    check_not_in_use(state, object.oid(), object.name())?;
    for action in actions {
        state.check_interrupt()?;
        match (action, &object) {
            (AlterAction::Hint, _) => {}
            (AlterAction::Rename(name), _) => rename(state, &object, name)?,
            (AlterAction::Sequence(options), Object::Sequence(found)) => sequence::alter(state, found, options)?,
            (_, Object::Type(ty)) => user_type::alter(state, ty, action)?,
            (AlterAction::RenameColumn { .. }, Object::Table(table)) => alter_table::apply(state, table.oid, action)?,
            (_, Object::Table(table)) if found == ObjectKind::Table => alter_table::apply(state, table.oid, action)?,
            (AlterAction::SetDefault { .. }, Object::Table(_)) => {
                return Err(Error::unsupported("a default for a view's column"));
            }
            _ => return Err(names::wrong_kind(&name.name, ObjectKind::Table)),
        }
    }
    Ok(())
}

fn rename(state: &State, object: &Object, name: &str) -> Result<()> {
    names::claim(state, object.schema(), name, false)?;
    let mut renamed = object.clone();
    *renamed.name_mut() = name.into();
    put(state, renamed);
    Ok(())
}
