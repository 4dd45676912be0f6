//! The actions of ALTER TABLE and ALTER VIEW, on a relation that is locked. Adding or dropping a column rewrites
//! nothing, unless every row needs a value of its own.

use std::sync::Arc;

use cottle_catalog::{
    Firing, Generation, Index, IndexKey, Object, Part, ReplicaIdentity, Table, TableKind, TableLockMode,
};
use cottle_optimizer::{Stored, compile_stored};
use cottle_parser::command::{AlterAction, ColumnChange, ColumnDefinition, ConstraintChange, ObjectKind};
use cottle_types::{Oid, Result, Value, Volatility, bail, error};

use super::rewrite::{self, Reshaping};
use super::{
    alter_column, amend, column, constraint, drop, for_update, kept_bytes, names, parameters, put, sequence,
    skip_or_fail, table, view,
};
use crate::statement::{SessionState, without_position};

fn is_allowed(table: &Table, action: &AlterAction) -> bool {
    match (&table.kind, action) {
        (TableKind::Stored { .. }, _) | (_, AlterAction::SetParameters(_) | AlterAction::ResetParameters(_)) => true,
        (TableKind::View { .. }, AlterAction::Column(_, change)) => matches!(**change, ColumnChange::Default(_)),
        (TableKind::Materialized { .. }, AlterAction::Column(_, change)) => {
            matches!(**change, ColumnChange::Hint | ColumnChange::PlannerHint)
        }
        (TableKind::Materialized { .. }, AlterAction::ClusterOn(_)) => true,
        _ => false,
    }
}

pub(super) fn apply(state: &SessionState, table: &Arc<Table>, action: &AlterAction) -> Result<()> {
    let (oid, object) = (table.oid, Object::Table(table.clone()));
    if !is_allowed(table, action) {
        return Err(names::wrong_kind(&table.name, ObjectKind::Table));
    }
    match action {
        AlterAction::AddColumn { column, if_not_exists } if table.column_position(&column.name).is_some() => {
            let error =
                error!(DUPLICATE_COLUMN, "column \"{}\" of relation \"{}\" already exists", column.name, table.name);
            skip_or_fail(state, *if_not_exists, error)
        }
        AlterAction::AddColumn { column, .. } => add_column(state, table, column),
        AlterAction::DropColumn { name, if_exists, cascade } => match names::column_of(&object, name) {
            Ok(position) => drop::remove(state, &[(oid, Part::Column(position))], *cascade),
            Err(error) => skip_or_fail(state, *if_exists, error),
        },
        AlterAction::Column(name, change) => {
            alter_column::apply(state, table, names::column_of(&object, name)?, change)
        }
        AlterAction::AddConstraint(added) => constraint::add(state, oid, added),
        AlterAction::DropConstraint { name, if_exists, cascade } => match constraint::named(state, &object, name) {
            Ok(found) => constraint::remove(state, found, *cascade),
            Err(error) => skip_or_fail(state, *if_exists, error),
        },
        AlterAction::Constraint(name, change) => {
            let found = constraint::named(state, &object, name)?;
            match change {
                ConstraintChange::Rename(to) => constraint::rename(state, oid, found, to),
                ConstraintChange::Validate => constraint::validate(state, found),
                ConstraintChange::Attributes(attributes) => super::foreign_key::alter(state, found.0, *attributes),
            }
        }
        AlterAction::SetParameters(given) => {
            amend(state, oid, |table| parameters::set(&mut table.options, names::kind_of(&object), given))?;
            view::check_options(state, oid)
        }
        AlterAction::ResetParameters(given) => amend(state, oid, |table| parameters::reset(&mut table.options, given)),
        AlterAction::SetLogged(logged) => set_logged(state, oid, *logged),
        AlterAction::Triggers { name, firing, with_keys } => {
            set_firing(state, oid, name.as_deref(), *firing)?;
            if *with_keys { suspend_keys(state, oid, *firing == 'D') } else { Ok(()) }
        }
        AlterAction::ReplicaIdentity(kind, index) => {
            let identity = match (*kind, index) {
                (_, Some(name)) => ReplicaIdentity::Index { index: identifying_index(state, oid, name)? },
                ("full", _) => ReplicaIdentity::Full,
                ("nothing", _) => ReplicaIdentity::Nothing,
                _ => ReplicaIdentity::Default,
            };
            put(state, Object::Table(Arc::new(Table { replica_identity: identity, ..Table::clone(table) })))
        }
        AlterAction::ClusterOn(name) => {
            let chosen = name.as_ref().map(|name| own_index(state, oid, name)).transpose()?;
            super::cluster::mark(state, oid, chosen.as_deref())
        }
        _ => bail!(SYNTAX_ERROR, "a table cannot be altered in this way"),
    }
}

pub(super) fn own_index(state: &SessionState, table: Oid, name: &str) -> Result<Arc<Index>> {
    let relation = table::current(state, table)?;
    let found = relation.indexes.iter().find(|index| index.name == name).cloned();
    found.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", relation.table.name)
    })
}

fn add_column(state: &SessionState, old: &Arc<Table>, definition: &ColumnDefinition) -> Result<()> {
    let (oid, object) = (old.oid, Object::Table(old.clone()));
    let position = amend(state, oid, |table| column::declare(state, table, definition))?;
    column::check_not_recursive(state, &object, table::current(state, oid)?.table.columns[position].ty)?;
    column::define_value(state, oid, position, definition)?;
    let mut table = Table::clone(&table::current(state, oid)?.table);
    let added = &table.columns[position];
    if added.default.is_some() {
        rewrite::check_no_holders(state, &object)?;
    }
    rewrite::reshape_holders(state, &object, Reshaping::Append(added.ty))?;
    match common_value(state, added)? {
        Some(value) => {
            table.columns[position].missing = value;
            put(state, Object::Table(Arc::new(table)))?;
        }
        None => rewrite::recompute(state, oid, position)?,
    }
    constraint::add_all(state, oid, column::constraints(definition))
}

/// The value that every present row has in a new column, unless each needs its own.
fn common_value(state: &SessionState, column: &cottle_catalog::TableColumn) -> Result<Option<Value>> {
    if column.generation == Generation::Stored || kept_bytes::is_constrained(state, column.ty) {
        return Ok(None);
    }
    let catalog = state.catalog();
    let domains = std::iter::successors(catalog.domain(column.ty.oid), |domain| catalog.domain(domain.base.oid));
    let Some(default) = column.default.iter().chain(domains.flat_map(|domain| &domain.default)).next() else {
        return Ok(Some(Value::Null));
    };
    let purpose = Stored::Default(column.ty, column.typmod);
    let compiled = state
        .compile_once(|resolver, options| compile_stored(default, purpose, None, resolver, options))
        .map_err(without_position)?;
    if compiled.plan().sole_row().is_none_or(|row| row.iter().any(|value| value.volatility() == Volatility::Volatile)) {
        return Ok(None);
    }
    Ok(state.collect(compiled)?.concat().pop())
}

fn set_logged(state: &SessionState, oid: Oid, logged: bool) -> Result<()> {
    let (catalog, relation) = (state.catalog(), table::current(state, oid)?);
    let others: Vec<Oid> = match logged {
        true => relation.foreign_keys.iter().map(|key| key.parent).collect(),
        false => relation.referenced_by.iter().map(|key| key.table).collect(),
    };
    let differs =
        |other: &Oid| *other != oid && catalog.relation(*other).is_some_and(|other| other.table.unlogged == logged);
    if relation.table.is_temporary() || others.iter().any(differs) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot change whether table \"{}\" is logged: it is temporary, or a logged table would reference an unlogged one",
            relation.table.name
        );
    }
    sequence::owned_by(state, oid).iter().try_for_each(|owned| sequence::set_logged(state, owned, logged))?;
    put(state, Object::Table(Arc::new(Table { unlogged: !logged, ..Table::clone(&relation.table) })))
}

/// In PostgreSQL foreign keys are triggers, and loaders disable them along with the rest.
fn suspend_keys(state: &SessionState, table: Oid, suspends: bool) -> Result<()> {
    let relation = table::current(state, table)?;
    if !relation.foreign_keys.is_empty() || !relation.referenced_by.is_empty() {
        super::ownership::check_superuser(state, "enable or disable the checks of a foreign key")?;
    }
    for found in relation.foreign_keys.iter().chain(&relation.referenced_by) {
        // The key hangs on its child, whose exclusive lock is enough for changing it. Only this table's writes differ.
        state.lock_table(found.table, TableLockMode::AccessShare)?;
        let Object::ForeignKey(mut key) = for_update(state, found.oid)? else { continue };
        let changed = Arc::make_mut(&mut key);
        if changed.table == table {
            changed.suspended_for_child = suspends;
        }
        if changed.parent == table {
            changed.suspended_for_parent = suspends;
        }
        put(state, Object::ForeignKey(key))?;
    }
    Ok(())
}

fn set_firing(state: &SessionState, table: Oid, name: Option<&str>, letter: char) -> Result<()> {
    let relation = table::current(state, table)?;
    if let Some(name) = name.filter(|name| relation.triggers.iter().all(|trigger| trigger.name != *name)) {
        bail!(UNDEFINED_OBJECT, "trigger \"{name}\" for table \"{}\" does not exist", relation.table.name);
    }
    for found in relation.triggers.iter().filter(|trigger| name.is_none_or(|name| trigger.name == name)) {
        let Object::Trigger(mut trigger) = for_update(state, found.oid)? else { continue };
        Arc::make_mut(&mut trigger).firing = match letter {
            'O' => Firing::Origin,
            'R' => Firing::Replica,
            'A' => Firing::Always,
            _ => Firing::Disabled,
        };
        put(state, Object::Trigger(trigger))?;
    }
    Ok(())
}

/// The index of this name, if its keys tell every row of the table from every other at all times.
fn identifying_index(state: &SessionState, table: Oid, name: &str) -> Result<Oid> {
    let (index, relation) = (own_index(state, table, name)?, super::table::current(state, table)?);
    let is_nullable = |key: &IndexKey| key.column().is_some_and(|position| !relation.table.columns[position].not_null);
    if !index.is_declared_unique() {
        bail!(WRONG_OBJECT_TYPE, "cannot use non-unique index \"{name}\" as replica identity");
    } else if !index.unique || index.expressions().next().is_some() {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "cannot use deferrable, partial or expression index \"{name}\" as replica identity"
        );
    } else if index.keys.iter().any(is_nullable) {
        bail!(WRONG_OBJECT_TYPE, "index \"{name}\" cannot be used as replica identity because a column is nullable");
    }
    Ok(index.oid)
}
