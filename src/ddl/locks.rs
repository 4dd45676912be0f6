//! Which locks a change takes. The levels are PostgreSQL's.
//!
//! A definition is replaced whole, so whoever replaces one must keep others from doing so between its read and its
//! commit. ACCESS EXCLUSIVE on the object, or on the table that it hangs on, does that by itself. An index takes both,
//! since ALTER INDEX leaves its table unlocked. Any weaker level goes with the lock on the definition, which stands where
//! PostgreSQL locks a row of its catalog, and which no query takes.

use std::sync::Arc;

use cottle_catalog::TableLockMode::{self, *};
use cottle_catalog::{Object, Relation};
use cottle_parser::command::{AlterAction, ColumnChange, ConstraintChange, ConstraintKind, ObjectKind, Parameters};
use cottle_types::{Oid, Result};

use super::names::check_not_built_in;
use super::table;
use crate::statement::SessionState;

/// The level of an ALTER, which names the object as one of the kind `named_as`.
pub(super) fn level(named_as: ObjectKind, object: &Object, actions: &[AlterAction]) -> TableLockMode {
    let level = |action: &AlterAction| match (object, action) {
        (Object::Index(_), AlterAction::Rename(_)) if named_as == ObjectKind::Index => ShareUpdateExclusive,
        (_, AlterAction::Owner(_)) => level_of_new_owner(object),
        (Object::Table(_) | Object::Index(_) | Object::Sequence(_), _) => level_on_relation(object, action),
        (Object::Type(ty), _) if ty.relation_oid.is_some() => AccessExclusive,
        (Object::Type(_), _) => level_on_type(action),
        (Object::Routine(_), AlterAction::Rename(_) | AlterAction::SetSchema(_)) => AccessExclusive,
        (Object::Routine(_) | Object::Schema(_), _) => AccessShare,
        (
            Object::ForeignKey(_)
            | Object::Trigger(_)
            | Object::Extension(_)
            | Object::Operator(_)
            | Object::Cast(_)
            | Object::OperatorClass(_)
            | Object::Collation(_),
            _,
        ) => AccessExclusive,
    };
    actions.iter().map(level).max().unwrap_or(AccessExclusive)
}

fn level_of_new_owner(object: &Object) -> TableLockMode {
    match object {
        Object::Schema(_) | Object::Routine(_) => AccessShare,
        Object::Type(ty) if ty.relation_oid.is_none() => AccessShare,
        Object::Table(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => AccessExclusive,
    }
}

fn level_on_relation(object: &Object, action: &AlterAction) -> TableLockMode {
    match action {
        AlterAction::SetParameters(given) | AlterAction::ResetParameters(given) if are_hints(given) => {
            ShareUpdateExclusive
        }
        AlterAction::Column(_, change) if matches!(**change, ColumnChange::PlannerHint) => ShareUpdateExclusive,
        AlterAction::Constraint(_, ConstraintChange::Validate) | AlterAction::ClusterOn(_) => ShareUpdateExclusive,
        AlterAction::AddConstraint(added) if matches!(added.kind, ConstraintKind::ForeignKey(_)) => ShareRowExclusive,
        AlterAction::Triggers { .. } => ShareRowExclusive,
        AlterAction::Sequence(_) if matches!(object, Object::Sequence(_)) => ShareRowExclusive,
        AlterAction::Rename(_)
        | AlterAction::SetSchema(_)
        | AlterAction::Owner(_)
        | AlterAction::AddColumn { .. }
        | AlterAction::DropColumn { .. }
        | AlterAction::Column(..)
        | AlterAction::AddConstraint(_)
        | AlterAction::DropConstraint { .. }
        | AlterAction::Constraint(..)
        | AlterAction::SetParameters(_)
        | AlterAction::ResetParameters(_)
        | AlterAction::SetLogged(_)
        | AlterAction::ReplicaIdentity(..)
        | AlterAction::Sequence(_)
        | AlterAction::Routine(_)
        | AlterAction::AddLabel { .. }
        | AlterAction::RenameLabel { .. }
        | AlterAction::RefreshVersion
        | AlterAction::Nothing => AccessExclusive,
    }
}

/// Whether none of them bears on what a query returns or who may run it.
fn are_hints(given: &Parameters) -> bool {
    const BINDING: [&str; 4] = ["check_option", "security_barrier", "security_invoker", "user_catalog_table"];
    given.iter().all(|(name, _)| !BINDING.contains(&name.as_str()))
}

/// For an enum or a domain.
fn level_on_type(action: &AlterAction) -> TableLockMode {
    match action {
        AlterAction::AddLabel { .. } | AlterAction::RenameLabel { .. } => Exclusive,
        // These test the stored values, so no table may gain a column of the domain meanwhile.
        AlterAction::AddConstraint(added) if !added.attributes.not_valid => AccessExclusive,
        AlterAction::Constraint(_, ConstraintChange::Validate) => AccessExclusive,
        AlterAction::Column(_, change) if matches!(**change, ColumnChange::NotNull(true)) => AccessExclusive,
        AlterAction::Rename(_)
        | AlterAction::SetSchema(_)
        | AlterAction::Owner(_)
        | AlterAction::AddColumn { .. }
        | AlterAction::DropColumn { .. }
        | AlterAction::Column(..)
        | AlterAction::AddConstraint(_)
        | AlterAction::DropConstraint { .. }
        | AlterAction::Constraint(..)
        | AlterAction::SetParameters(_)
        | AlterAction::ResetParameters(_)
        | AlterAction::SetLogged(_)
        | AlterAction::Triggers { .. }
        | AlterAction::ReplicaIdentity(..)
        | AlterAction::ClusterOn(_)
        | AlterAction::Sequence(_)
        | AlterAction::Routine(_)
        | AlterAction::RefreshVersion
        | AlterAction::Nothing => AccessShare,
    }
}

/// Locks an object at a level. The definition of a table is left to [`amend`](super::amend), since many changes to a
/// table replace only what hangs on it.
pub(super) fn lock_at(state: &SessionState, object: &Object, level: TableLockMode) -> Result<()> {
    match object {
        Object::Table(table) => return state.lock_table(table.oid, level),
        Object::Index(index) => {
            // A constraint's name must differ from those that others are giving to the table's other constraints.
            if index.constraint.is_some() {
                state.lock_table(index.table, ShareUpdateExclusive)?;
            }
            state.lock_table(index.oid, level)?;
        }
        Object::Schema(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => state.lock_table(object.table().unwrap_or(object.oid()), level)?,
    }
    state.lock_definition(object.oid())
}

/// Locks an object against all other use, as for dropping it. What hangs on a table is guarded by the table's lock.
pub(super) fn lock_for_change(state: &SessionState, object: &Object) -> Result<()> {
    check_not_built_in(object)?;
    state.lock_table(object.table().unwrap_or(object.oid()), AccessExclusive)?;
    match object {
        Object::ForeignKey(key) => state.lock_table(key.parent, AccessExclusive),
        Object::Index(index) => state.lock_table(index.oid, AccessExclusive),
        Object::Schema(_)
        | Object::Table(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => Ok(()),
    }
}

/// Locks all the indexes of a table that is locked exclusively, in order to replace some, and gives it as it then is.
pub(super) fn lock_indexes(state: &SessionState, table: Oid) -> Result<Arc<Relation>> {
    table::current(state, table)?.all_indexes().try_for_each(|index| state.lock_table(index.oid, AccessExclusive))?;
    table::current(state, table)
}

/// Locks an object that is to change hands, and gives it as it then is.
pub(crate) fn lock_for_new_owner(state: &SessionState, object: &Object) -> Result<Option<Object>> {
    check_not_built_in(object)?;
    lock_at(state, object, level_of_new_owner(object))?;
    Ok(state.catalog().object(object.oid()).cloned())
}
