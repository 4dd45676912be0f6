//! The constraints of a table that is locked: finding them by name, and CHECK and NOT NULL. Keys are in `index` and
//! `foreign_key`.

use std::sync::Arc;

use cottle_catalog::{Check, Deferral, NotNull, Object, Part, Sql, Table};
use cottle_optimizer::{Stored, compile_stored};
use cottle_parser::command::{Attributes, Constraint, ConstraintKind, UniqueKey, Written};
use cottle_parser::syntax::Expr;
use cottle_types::{Datum, Oid, Result, bail, error};

use super::{alter, amend, column, drop, for_update, foreign_key, index, names, new_oid, rewrite, table};
use crate::statement::SessionState;

/// The object whose definition holds a constraint, and the constraint's OID.
pub(super) type Found = (Object, Oid);

pub(super) fn deferral(attributes: Attributes) -> Deferral {
    match (attributes.initially_deferred, attributes.is_deferrable()) {
        (Some(true), _) => Deferral::InitiallyDeferred,
        (_, true) => Deferral::InitiallyImmediate,
        _ => Deferral::NotDeferrable,
    }
}

/// A constraint of a table or a domain.
pub(super) fn named(state: &SessionState, owner: &Object, name: &str) -> Result<Found> {
    let catalog = state.catalog();
    let (checks, not_nulls): (&[Check], Vec<&NotNull>) = match owner {
        Object::Table(table) => {
            (&table.checks, table.columns.iter().flat_map(|column| &column.not_null_constraint).collect())
        }
        Object::Type(ty) if let Some(domain) = ty.domain() => (&domain.checks, domain.not_null.iter().collect()),
        Object::Schema(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => (&[], Vec::new()),
    };
    let mut own =
        checks.iter().map(|check| (&check.name, check.oid)).chain(not_nulls.iter().map(|it| (&it.name, it.oid)));
    let attached = || {
        let relation = catalog.relation(owner.oid())?;
        let indexes =
            relation.indexes.iter().filter_map(|it| Some((Object::Index(it.clone()), it.constraint.as_ref()?.oid)));
        let keys = relation.foreign_keys.iter().map(|it| (Object::ForeignKey(it.clone()), it.oid));
        let triggers = relation.triggers.iter().filter_map(|it| Some((Object::Trigger(it.clone()), it.constraint?)));
        indexes.chain(keys).chain(triggers).find(|(object, _)| object.name() == name)
    };
    let found = own.find(|(known, _)| *known == name).map(|(_, oid)| (owner.clone(), oid)).or_else(attached);
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "constraint \"{name}\" of \"{}\" does not exist", owner.name()))
}

pub(super) fn is_free(state: &SessionState, owner: Oid, name: &str) -> bool {
    state.catalog().object(owner).is_none_or(|owner| named(state, owner, name).is_err())
}

pub(super) fn check_free(state: &SessionState, owner: Oid, name: &str) -> Result<()> {
    if !is_free(state, owner, name) {
        bail!(DUPLICATE_OBJECT, "constraint \"{name}\" already exists");
    }
    Ok(())
}

/// The name given, or else one made of the owner's, the columns' and `label`.
pub(super) fn name_for(
    state: &SessionState,
    (owner, owner_name): (Oid, &str),
    given: Option<&str>,
    columns: &str,
    label: &str,
) -> Result<String> {
    match given {
        Some(name) => check_free(state, owner, name).map(|()| name.into()),
        None => names::choose(owner_name, columns, label, |name| Ok(is_free(state, owner, name))),
    }
}

/// Adds constraints that were declared together: keys before what may refer to them, and the primary key first.
pub(super) fn add_all(state: &SessionState, table: Oid, mut constraints: Vec<Constraint>) -> Result<()> {
    constraints.sort_by_key(|constraint| match &constraint.kind {
        ConstraintKind::Check(_) => 0,
        ConstraintKind::NotNull(_) => 1 + u8::from(constraint.name.is_none()),
        ConstraintKind::Unique(key) => 3 + u8::from(!key.primary),
        ConstraintKind::ForeignKey(_) => 5,
    });
    let mut keys = Vec::new();
    for constraint in &mut constraints {
        constraint.attributes.not_valid = false;
        if let ConstraintKind::Unique(key) = &constraint.kind {
            // One with no name that repeats another adds nothing.
            let shape = (UniqueKey { primary: false, ..key.clone() }, deferral(constraint.attributes));
            if !key.primary && constraint.name.is_none() && keys.contains(&shape) {
                continue;
            }
            keys.push(shape);
        }
        add(state, table, constraint)?;
    }
    Ok(())
}

pub(super) fn add(state: &SessionState, table: Oid, Constraint { name, kind, attributes }: &Constraint) -> Result<()> {
    let name = name.as_deref();
    match kind {
        ConstraintKind::Check(check) => add_check(state, table, name, check, *attributes),
        ConstraintKind::NotNull(column) => {
            let position = names::column(&table::current(state, table)?.table, column)?;
            set_not_null(state, table, position, name, !attributes.not_valid)
        }
        ConstraintKind::Unique(key) => index::add_constraint(state, table, name, key, deferral(*attributes)),
        ConstraintKind::ForeignKey(references) => foreign_key::add(state, table, name, references, *attributes),
    }
}

/// Keeps checks in the order of their names.
pub(super) fn insert_check(checks: &mut Vec<Check>, check: Check) {
    checks.insert(checks.partition_point(|other| other.name < check.name), check);
}

fn add_check(
    state: &SessionState,
    oid: Oid,
    name: Option<&str>,
    written: &Written<Expr>,
    attributes: Attributes,
) -> Result<()> {
    let table = table::current(state, oid)?.table.clone();
    let examined = column::examine(state, written, Stored::Check, &table)?;
    let column = if let [only] = examined.columns[..] { &table.columns[only].name } else { "" };
    let (name, enforced) =
        (name_for(state, (oid, &table.name), name, column, "check")?, attributes.enforced != Some(false));
    let validated = enforced && !attributes.not_valid;
    let check = Check {
        oid: new_oid(state)?,
        name,
        expression: examined.sql,
        validated,
        enforced,
        no_inherit: attributes.no_inherit,
        comment: None,
    };
    if validated {
        verify_check(state, &table, &check)?;
    }
    amend(state, oid, |table| {
        insert_check(&mut table.checks, check);
        Ok(())
    })
}

/// Whether a condition is FALSE for any row that is committed now.
pub(super) fn is_broken(state: &SessionState, table: &Arc<Table>, condition: &Sql) -> Result<bool> {
    if table::is_untouched(state, table) {
        return state
            .with_resolver(|resolver, options| compile_stored(condition, Stored::Check, Some(table), resolver, options))
            .map(|_| false);
    }
    let compiled = state
        .compile_once(|resolver, options| compile_stored(condition, Stored::Check, Some(table), resolver, options))?;
    let mut execution = rewrite::latest(state, compiled)?;
    while let Some(batch) = execution.next(state, state)? {
        if (0..batch.rows).any(|row| matches!(batch.columns[0].datum(row), Datum::Bool(false))) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A condition on `value`, as one on a column of a table.
pub(super) fn over_column(condition: &Sql, table: Oid, position: usize) -> Sql {
    let mut sql = condition.clone();
    sql.columns.insert(
        0,
        (table, (0..=position).map(|at| if at == position { "value".into() } else { String::new() }).collect()),
    );
    sql
}

pub(super) fn has_nulls(state: &SessionState, table: &Arc<Table>, position: usize) -> Result<bool> {
    Ok(!table::is_untouched(state, table)
        && is_broken(state, table, &over_column(&Sql::plain("num_nulls(value) = 0"), table.oid, position))?)
}

pub(super) fn verify_check(
    state: &SessionState,
    table: &Arc<Table>,
    Check { name, expression, .. }: &Check,
) -> Result<()> {
    if is_broken(state, table, expression)? {
        let error = error!(
            CHECK_VIOLATION,
            "check constraint \"{name}\" of relation \"{}\" is violated by some row", table.name
        );
        return Err(error.with_table(&*table.name).with_constraint(name));
    }
    Ok(())
}

pub(super) fn set_not_null(
    state: &SessionState,
    oid: Oid,
    position: usize,
    name: Option<&str>,
    validates: bool,
) -> Result<()> {
    let table = table::current(state, oid)?.table.clone();
    let column = &table.columns[position];
    if column.not_null {
        return Ok(());
    }
    if validates && has_nulls(state, &table, position)? {
        let error = error!(
            NOT_NULL_VIOLATION,
            "column \"{}\" of relation \"{}\" contains null values", column.name, table.name
        );
        return Err(error.with_table(&*table.name).with_column(&*column.name));
    }
    let constraint = match column.not_null_constraint.clone() {
        Some(constraint) => constraint,
        None => NotNull {
            oid: new_oid(state)?,
            name: name_for(state, (oid, &table.name), name, &column.name, "not_null")?,
            comment: None,
        },
    };
    amend(state, oid, |table| {
        table.columns[position].not_null = validates;
        // One that is being validated may have been given a comment during the scan.
        table.columns[position].not_null_constraint.get_or_insert(constraint);
        Ok(())
    })
}

pub(super) fn drop_not_null(state: &SessionState, oid: Oid, position: usize) -> Result<()> {
    let relation = table::current(state, oid)?;
    amend(state, oid, |table| {
        let column = &mut table.columns[position];
        if relation
            .indexes
            .iter()
            .any(|index| index.is_primary() && index.keys.iter().any(|key| key.column() == Some(position)))
        {
            bail!(INVALID_TABLE_DEFINITION, "column \"{}\" is in a primary key", column.name);
        } else if column.generation.is_identity() {
            bail!(SYNTAX_ERROR, "column \"{}\" of relation \"{}\" is an identity column", column.name, table.name);
        }
        (column.not_null, column.not_null_constraint) = (false, None);
        Ok(())
    })
}

fn not_null_position(object: &Object, constraint: Oid) -> Option<usize> {
    object
        .columns()?
        .iter()
        .position(|column| column.not_null_constraint.as_ref().is_some_and(|it| it.oid == constraint))
}

pub(super) fn remove(state: &SessionState, (object, oid): Found, cascade: bool) -> Result<()> {
    if let Object::Trigger(trigger) = &object {
        let name = &trigger.name;
        bail!(DEPENDENT_OBJECTS_STILL_EXIST, "cannot drop constraint {name} because trigger {name} requires it");
    }
    match not_null_position(&object, oid) {
        Some(position) => drop_not_null(state, object.oid(), position),
        None => drop::remove(
            state,
            &[(object.oid(), if object.table().is_some() { Part::Whole } else { Part::Check(oid) })],
            cascade,
        ),
    }
}

/// Renames whichever of these has the OID.
pub(super) fn rename_among<'a>(
    checks: &mut [Check],
    not_nulls: impl Iterator<Item = &'a mut NotNull>,
    oid: Oid,
    name: &str,
) {
    checks.iter_mut().filter(|check| check.oid == oid).for_each(|check| check.name = name.into());
    checks.sort_by(|this, that| this.name.cmp(&that.name));
    not_nulls.filter(|it| it.oid == oid).for_each(|it| it.name = name.into());
}

pub(super) fn rename(state: &SessionState, table: Oid, (object, oid): Found, name: &str) -> Result<()> {
    if !matches!(object, Object::Index(_)) {
        check_free(state, table, name)?;
    }
    if object.table().is_some() {
        return alter::rename(state, for_update(state, object.oid())?, name);
    }
    amend(state, table, |table| {
        rename_among(
            &mut table.checks,
            table.columns.iter_mut().flat_map(|column| &mut column.not_null_constraint),
            oid,
            name,
        );
        Ok(())
    })
}

pub(super) fn validate(state: &SessionState, (object, oid): Found) -> Result<()> {
    let unenforced = || error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot validate NOT ENFORCED constraint");
    match (not_null_position(&object, oid), object) {
        (Some(position), object) => set_not_null(state, object.oid(), position, None, true),
        (_, Object::ForeignKey(key)) if !key.enforced => Err(unenforced()),
        (_, Object::ForeignKey(key)) => foreign_key::validate_existing(state, &key),
        (_, Object::Table(table)) if let Some(at) = table.checks.iter().position(|check| check.oid == oid) => {
            match &table.checks[at] {
                check if !check.enforced => return Err(unenforced()),
                check if check.validated => return Ok(()),
                check => verify_check(state, &table, check)?,
            }
            amend(state, table.oid, |table| {
                table.checks[at].validated = true;
                Ok(())
            })
        }
        (_, other) => bail!(
            WRONG_OBJECT_TYPE,
            "constraint \"{}\" is not a foreign key, check or not-null constraint",
            other.name()
        ),
    }
}
