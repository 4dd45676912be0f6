//! Defines foreign keys. `crate::integrity` enforces them.

use std::sync::Arc;

use cottle_catalog::{
    ForeignKey, Generation, Index, Object, Privileges, ReferentialAction, Relation, Table, TableLockMode,
};
use cottle_parser::command::{Attributes, References};
use cottle_types::{CastContext, Environment, Oid, Result, Type, bail, error, find_operator};

use super::{column, constraint, for_update, names, new_oid, ownership, put, table};
use crate::integrity;
use crate::statement::SessionState;

fn positions(table: &Table, columns: &[String]) -> Result<Vec<usize>> {
    let position = |name: &String| match table.column_position(name) {
        Some(position) => Ok(position),
        None if column::is_system(name) => {
            bail!(FEATURE_NOT_SUPPORTED, "system columns cannot be used in foreign keys")
        }
        None => bail!(UNDEFINED_COLUMN, "column \"{name}\" referenced in foreign key constraint does not exist"),
    };
    columns.iter().map(position).collect()
}

/// The parent's columns, and the index that keeps them unique.
fn parent_key(parent: &Relation, named: &[String]) -> Result<(Vec<usize>, Oid)> {
    let (name, wanted) = (&parent.table.name, positions(&parent.table, named)?);
    if wanted.iter().enumerate().any(|(index, position)| wanted[..index].contains(position)) {
        bail!(INVALID_FOREIGN_KEY, "foreign key referenced-columns list must not contain duplicates");
    }
    let columns =
        |index: &Index| index.keys.iter().map(|key| key.column()).collect::<Option<Vec<_>>>().unwrap_or_default();
    let fits = |index: &&Arc<Index>| match columns(index) {
        _ if named.is_empty() => index.is_primary(),
        own => {
            index.is_declared_unique()
                && index.predicate.is_none()
                && own.len() == wanted.len()
                && wanted.iter().all(|position| own.contains(position))
        }
    };
    match parent.indexes.iter().filter(fits).min_by_key(|index| !index.unique) {
        Some(index) if index.unique => Ok((if named.is_empty() { columns(index) } else { wanted }, index.oid)),
        Some(_) => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot use a deferrable unique constraint for referenced table \"{name}\""
        ),
        None if named.is_empty() => bail!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{name}\""),
        None => bail!(
            INVALID_FOREIGN_KEY,
            "there is no unique constraint matching given keys for referenced table \"{name}\""
        ),
    }
}

fn check_types(state: &SessionState, key: &ForeignKey) -> Result<()> {
    let (child, parent) = (table::current(state, key.table)?, table::current(state, key.parent)?);
    let are_comparable = |own: Type, other: Type| {
        find_operator("=", Some(other), own).is_some()
            || state.catalog().find_cast(own, other).is_some_and(|cast| cast.context == CastContext::Implicit)
    };
    for (own, other) in key.columns.iter().zip(&key.parent_columns) {
        let (own, other) = (&child.table.columns[*own], &parent.table.columns[*other]);
        let catalog = state.catalog();
        let collations = [own, other].map(|column| column.collation.or(catalog.collation_of_type(column.ty)));
        if let [Some(this), Some(that)] = collations.map(|oid| catalog.collation(oid?))
            && this.oid != that.oid
            && !(this.is_deterministic && that.is_deterministic)
        {
            let detail = "If either key column's collation is nondeterministic, both must have the same one.";
            return Err(error!(COLLATION_MISMATCH, "foreign key constraint \"{}\" cannot be implemented", key.name)
                .with_detail(detail));
        }
        if !are_comparable(state.catalog().base_type(own.ty, -1).0, state.catalog().base_type(other.ty, -1).0) {
            let types = [own, other].map(|column| state.type_name(column.ty, -1)).join(" and ");
            return Err(error!(DATATYPE_MISMATCH, "foreign key constraint \"{}\" cannot be implemented", key.name)
                .with_detail(format!(
                    "Key columns \"{}\" and \"{}\" are of incompatible types: {types}.",
                    own.name, other.name
                )));
        }
    }
    Ok(())
}

fn check_actions(table: &Table, key: &ForeignKey) -> Result<()> {
    use ReferentialAction::*;
    if let Some(other) = key.set_on_delete.iter().find(|position| !key.columns.contains(position)) {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "column \"{}\" referenced in ON DELETE SET action must be part of foreign key",
            table.columns[*other].name
        );
    }
    let assigns =
        matches!(key.on_update, Cascade | SetNull | SetDefault) || matches!(key.on_delete, SetNull | SetDefault);
    if assigns && key.columns.iter().any(|position| table.columns[*position].generation == Generation::Stored) {
        bail!(SYNTAX_ERROR, "invalid action for foreign key constraint containing generated column");
    }
    Ok(())
}

/// Where the columns make no key, which is reported once the table is locked, a privilege on any column will do.
fn check_may_reference(state: &SessionState, parent: &Table, named: &[String]) -> Result<()> {
    let check = |columns: &[usize]| ownership::check_privilege(state, parent.oid, Privileges::REFERENCES, columns);
    match parent_key(&*table::current(state, parent.oid)?, named) {
        Ok((columns, _)) => check(&columns),
        Err(_) if parent.live_columns().any(|(position, _)| check(&[position]).is_ok()) => Ok(()),
        Err(fault) => check(&[]).or(Err(fault)),
    }
}

pub(super) fn add(
    state: &SessionState,
    table: Oid,
    name: Option<&str>,
    references: &References,
    attributes: Attributes,
) -> Result<()> {
    use ReferentialAction::*;
    let parent = names::lock_stored(state, &references.parent, TableLockMode::ShareRowExclusive, |parent| {
        check_may_reference(state, parent, &references.parent_columns)
    })?;
    let child = table::current(state, table)?.table.clone();
    if parent.is_temporary() != child.is_temporary() || (parent.unlogged && !child.unlogged) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "a table may reference only tables that last as it does: permanent, unlogged or temporary"
        );
    }
    let (columns, mut set_on_delete) =
        (positions(&child, &references.columns)?, positions(&child, &references.set_on_delete)?);
    set_on_delete.sort_unstable();
    set_on_delete.dedup();
    let (parent_columns, index) = parent_key(&*table::current(state, parent.oid)?, &references.parent_columns)?;
    ownership::check_privilege(state, parent.oid, Privileges::REFERENCES, &parent_columns)?;
    let [on_update, on_delete] = [references.on_update, references.on_delete]
        .map(|action| [NoAction, Restrict, Cascade, SetNull, SetDefault][action as usize]);
    let key = ForeignKey {
        oid: new_oid(state)?,
        name: constraint::name_for(state, (table, &child.name), name, &references.columns.join("_"), "fkey")?,
        table,
        columns,
        parent: parent.oid,
        parent_columns,
        index,
        match_full: references.match_full,
        on_update,
        on_delete,
        set_on_delete,
        deferral: constraint::deferral(attributes),
        validated: false,
        enforced: attributes.enforced != Some(false),
        suspended_for_child: false,
        suspended_for_parent: false,
        comment: None,
    };
    check_actions(&child, &key)?;
    if key.columns.len() != key.parent_columns.len() {
        bail!(INVALID_FOREIGN_KEY, "number of referencing and referenced columns for foreign key disagree");
    }
    check_types(state, &key)?;
    if key.enforced && !attributes.not_valid {
        validate(state, Arc::new(key))
    } else {
        put(state, Object::ForeignKey(Arc::new(key)))
    }
}

/// VALIDATE CONSTRAINT, beside which both tables are written and the key may be given a comment.
pub(super) fn validate_existing(state: &SessionState, key: &Arc<ForeignKey>) -> Result<()> {
    if key.validated {
        return Ok(());
    }
    state.lock_table(key.parent, TableLockMode::RowShare)?;
    verify(state, key)?;
    let Object::ForeignKey(mut key) = for_update(state, key.oid)? else { return Ok(()) };
    Arc::make_mut(&mut key).validated = true;
    put(state, Object::ForeignKey(key))
}

fn verify(state: &SessionState, key: &Arc<ForeignKey>) -> Result<()> {
    if table::is_untouched(state, &table::current(state, key.table)?.table) {
        return Ok(());
    }
    integrity::verify_foreign_key(state, key)
}

fn validate(state: &SessionState, mut key: Arc<ForeignKey>) -> Result<()> {
    verify(state, &key)?;
    Arc::make_mut(&mut key).validated = true;
    put(state, Object::ForeignKey(key))
}

/// After a column's type or values have changed, makes sure that the keys on it still hold.
pub(super) fn recheck(state: &SessionState, table: Oid, position: usize) -> Result<()> {
    let relation = table::current(state, table)?;
    let own = relation.foreign_keys.iter().filter(|key| key.columns.contains(&position));
    for key in own.chain(relation.referenced_by.iter().filter(|key| key.parent_columns.contains(&position))) {
        super::lock_for_change(state, &Object::ForeignKey(key.clone()))?;
        check_types(state, key)?;
        if key.validated {
            integrity::verify_foreign_key(state, key)?;
        }
    }
    Ok(())
}

/// ALTER CONSTRAINT.
pub(super) fn alter(state: &SessionState, object: Object, attributes: Attributes) -> Result<()> {
    let Object::ForeignKey(mut key) = object.clone() else {
        bail!(WRONG_OBJECT_TYPE, "the constraint is not a foreign key constraint")
    };
    if attributes.enforced.is_some_and(|enforced| enforced != key.enforced) {
        super::lock_for_change(state, &object)?;
    }
    if attributes.not_valid || attributes.no_inherit {
        bail!(FEATURE_NOT_SUPPORTED, "a foreign key cannot be altered to be NOT VALID or NO INHERIT");
    }
    let changed = Arc::make_mut(&mut key);
    if attributes.deferrable.or(attributes.initially_deferred).is_some() {
        changed.deferral = constraint::deferral(attributes);
    }
    match attributes.enforced.filter(|enforced| *enforced != changed.enforced) {
        Some(enforced) => (changed.enforced, changed.validated) = (enforced, false),
        None => return put(state, Object::ForeignKey(key)),
    }
    if key.enforced { validate(state, key) } else { put(state, Object::ForeignKey(key)) }
}
