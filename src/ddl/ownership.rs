//! What DDL asks about roles: who owns a new object, and who may change or use one.

use cottle_catalog::{BOOTSTRAP_ROLE, Object, Privileges};
use cottle_parser::command::RoleName;
use cottle_types::{Oid, Result, bail};

use crate::cluster::SUPERUSER;
use crate::session::State;

/// The role's OID and name.
pub(super) fn role(_: &State, name: &RoleName) -> Result<(Oid, String)> {
    match name {
        RoleName::Named(name) if name != SUPERUSER => bail!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"),
        _ => Ok((BOOTSTRAP_ROLE, SUPERUSER.into())),
    }
}

/// Gives a new object its owner and its first privileges, if the current role may make it.
pub(super) fn adopt(state: &State, object: &mut Object) -> Result<()> {
    let (current, _) = role(state, &RoleName::Current)?;
    object.owner_mut().into_iter().for_each(|owner| *owner = current);
    Ok(())
}

/// Fails unless the current role may alter or drop the object.
pub(super) fn check_owner(_: &State, _: &Object) -> Result<()> {
    Ok(())
}

/// Fails unless the current role holds the privilege on the object, or on each of these columns of it.
pub(super) fn check_privilege(_: &State, _: Oid, _: Privileges, _columns: &[usize]) -> Result<()> {
    Ok(())
}

/// OWNER TO, if the current role may give the object to this one.
pub(super) fn transfer(_: &State, object: &mut Object, to: Oid) -> Result<()> {
    object.owner_mut().into_iter().for_each(|owner| *owner = to);
    Ok(())
}

pub(super) fn check_superuser(_: &State, _action: &str) -> Result<()> {
    Ok(())
}
