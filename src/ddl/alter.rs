//! ALTER: finds and locks the object, does what all kinds have in common, and passes other actions on.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, Strength, TableKind, is_built_in};
use cottle_parser::command::{Alter, AlterAction, ColumnChange, ObjectKind, RoleName};
use cottle_parser::syntax::Name;
use cottle_types::{Environment, Error, Oid, Result, bail};

use super::names::{self, Purpose};
use super::{
    alter_column, alter_table, check_not_in_use, domain, index, locks, ownership, put, routine, schema, sequence,
    skip_or_fail, user_type,
};
use crate::statement::{DataDefinition, SessionState};

/// The [`turn`] of the changes of columns' types.
const RETYPING: u8 = 1;

/// The actions of one statement take effect by kind, whatever their order.
fn turn(action: &AlterAction) -> u8 {
    match action {
        AlterAction::DropColumn { .. } | AlterAction::DropConstraint { .. } => 0,
        AlterAction::Column(_, change) => match **change {
            ColumnChange::Default(None)
            | ColumnChange::NotNull(false)
            | ColumnChange::DropIdentity { .. }
            | ColumnChange::DropExpression { .. } => 0,
            ColumnChange::Type { .. } => RETYPING,
            ColumnChange::NotNull(true) | ColumnChange::SetExpression(_) => 3,
            _ => 5,
        },
        AlterAction::AddColumn { .. } => 2,
        AlterAction::AddConstraint(added)
            if matches!(added.kind, cottle_parser::command::ConstraintKind::Unique(_)) =>
        {
            4
        }
        AlterAction::AddConstraint(_) => 5,
        AlterAction::Rename(_)
        | AlterAction::SetSchema(_)
        | AlterAction::Owner(_)
        | AlterAction::Constraint(..)
        | AlterAction::SetParameters(_)
        | AlterAction::ResetParameters(_)
        | AlterAction::SetLogged(_)
        | AlterAction::Triggers { .. }
        | AlterAction::ReplicaIdentity(..)
        | AlterAction::ClusterOn(_)
        | AlterAction::Sequence(_)
        | AlterAction::Routine(_)
        | AlterAction::AddLabel { .. }
        | AlterAction::RenameLabel { .. }
        | AlterAction::RefreshVersion
        | AlterAction::Nothing => 6,
    }
}

fn alter(state: &SessionState, Alter { kind, name, if_exists, actions }: &Alter) -> Result<()> {
    let only_reads =
        |object: &Object| is_built_in(object.oid()) && matches!(actions[..], [AlterAction::RefreshVersion]);
    let lock = |object: &Object| {
        if only_reads(object) {
            return Ok(());
        }
        names::check_not_built_in(object)?;
        locks::lock_at(state, object, locks::level(*kind, object, actions))
    };
    let original = match names::locate(state, *kind, name, Purpose::Alter, lock) {
        Ok(object) => object,
        Err(error) => return skip_or_fail(state, *if_exists && names::is_missing(&error), error),
    };
    if let (Object::Collation(found), [AlterAction::RefreshVersion]) = (&original, &actions[..]) {
        return super::collation::refresh_version(state, found);
    }
    let (oid, mut actions) = (original.oid(), actions.iter().collect::<Vec<_>>());
    actions.sort_by_key(|action| turn(action));
    let stored = if let Object::Table(table) = &original
        && matches!(table.kind, TableKind::Stored { .. })
    {
        Some(table)
    } else {
        None
    };
    for together in actions.chunk_by(|a, b| stored.is_some() && turn(a) == RETYPING && turn(b) == RETYPING) {
        let action = together[0];
        state.check_interrupt()?;
        let Some(object) = state.catalog().object(oid).cloned() else { break };
        match (action, &object) {
            (AlterAction::Nothing, _) => {}
            (AlterAction::Rename(name), _) => {
                ownership::check_may_rename(state, &object)?;
                rename(state, object, name)?
            }
            (AlterAction::SetSchema(schema), _) => set_schema(state, object, schema)?,
            (AlterAction::Owner(role), _) => set_owner(state, object, role)?,
            (AlterAction::Column(from, change), _) if let ColumnChange::Rename(to) = &**change => {
                rename_column(state, object, from, to)?
            }
            (AlterAction::Sequence(options), Object::Sequence(found)) => sequence::alter(state, found, options)?,
            (AlterAction::SetLogged(logged), Object::Sequence(found)) => sequence::set_logged(state, found, *logged)?,
            (AlterAction::Routine(options), Object::Routine(found)) => routine::alter(state, found, options)?,
            (_, Object::Type(ty)) if ty.domain().is_some() => domain::alter(state, ty, action)?,
            (_, Object::Type(ty)) => user_type::alter(state, ty, action)?,
            (_, Object::Index(found)) => index::alter(state, found, action)?,
            (_, Object::Table(table)) => {
                check_not_in_use(state, oid, &table.name)?;
                match stored.filter(|_| turn(action) == RETYPING) {
                    Some(original) => alter_column::set_types(state, original, together)?,
                    None => alter_table::apply(state, table, action)?,
                }
            }
            _ => return Err(names::wrong_kind(object.name(), ObjectKind::Table)),
        }
    }
    Ok(())
}

/// Makes sure that nothing else has the object's name, which it is about to take.
pub(super) fn claim(state: &SessionState, object: &Object) -> Result<()> {
    let name = object.name();
    let is_free = || object.name_space().map_or(Ok(true), |space| names::is_free(state, space, name));
    match object {
        Object::Routine(found) => routine::claim(state, found),
        Object::Collation(found) => super::collation::claim(state, found),
        Object::Schema(_) if !schema::check_name(name).and_then(|()| is_free())? => {
            bail!(DUPLICATE_SCHEMA, "schema \"{name}\" already exists")
        }
        Object::Type(_) if !is_free()? => bail!(DUPLICATE_OBJECT, "type \"{name}\" already exists"),
        Object::Trigger(trigger)
            if super::table::current(state, trigger.table)?.triggers.iter().any(|other| other.name == name) =>
        {
            bail!(DUPLICATE_OBJECT, "trigger \"{name}\" already exists")
        }
        Object::Table(_) | Object::Index(_) | Object::Sequence(_) => {
            names::claim(state, object.schema(), name, false).map(drop)
        }
        Object::Schema(_)
        | Object::Type(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_) => Ok(()),
    }
}

pub(super) fn rename(state: &SessionState, mut object: Object, name: &str) -> Result<()> {
    if let Object::Routine(routine) = &mut object {
        Arc::make_mut(routine).pin_name();
    }
    *object.name_mut() = name.into();
    match &object {
        Object::Extension(_) => return Err(Error::syntax("an extension cannot be renamed")),
        Object::Index(index) if index.constraint.is_some() => {
            claim(state, &object)?;
            super::constraint::check_free(state, index.table, name)?;
        }
        Object::Schema(_)
        | Object::Table(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => claim(state, &object)?,
    }
    put(state, object)
}

fn rename_column(state: &SessionState, mut object: Object, from: &str, to: &str) -> Result<()> {
    let position = names::column_of(&object, from)?;
    if matches!(&object, Object::Table(table) if table.heap().is_some()) {
        super::column::check_not_system(to)?;
    }
    if let Some(columns) = object.columns_mut() {
        super::column::check_new_name(columns, to)?;
        columns[position].name = to.into();
    }
    put(state, object)
}

/// The indexes and sequences of a table, or the members of an extension, which share its schema.
fn belongings(state: &SessionState, object: &Object) -> Vec<Object> {
    let catalog = state.catalog();
    let found = catalog.dependents(object).into_iter().filter(|(user, dependence)| {
        dependence.strength == Strength::Extension
            || (dependence.strength != Strength::Normal && matches!(user, Object::Index(_) | Object::Sequence(_)))
    });
    let mut found: Vec<Object> = found.map(|(user, _)| user.clone()).collect();
    found.dedup_by_key(|user| user.oid());
    found
}

/// The same, locked.
fn lock_belongings(state: &SessionState, object: &Object) -> Result<Vec<Object>> {
    belongings(state, object).iter().try_for_each(|part| super::lock_for_change(state, part))?;
    Ok(belongings(state, object))
}

fn check_independent(object: &Object, action: &str) -> Result<()> {
    if matches!(object, Object::Sequence(sequence) if sequence.owned_by.is_some()) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot {action} sequence \"{}\", which is linked to a table", object.name());
    }
    Ok(())
}

fn set_schema(state: &SessionState, object: Object, name: &str) -> Result<()> {
    check_independent(&object, "move")?;
    if matches!(object, Object::Index(_) | Object::Schema(_) | Object::Trigger(_)) {
        bail!(WRONG_OBJECT_TYPE, "cannot change the schema of \"{}\" by itself", object.name());
    }
    if name.starts_with("pg_temp") || crate::transaction::is_temporary_schema(&state.catalog(), object.schema()) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot move objects into or out of temporary schemas");
    }
    let target: Oid = names::creation_schema(
        state,
        &Name { schema: Some(name.into()), name: object.name().into(), position: 0 },
        false,
    )?;
    move_to_schema(state, object, target)
}

/// Moves an object with its belongings.
pub(super) fn move_to_schema(state: &SessionState, object: Object, target: Oid) -> Result<()> {
    if target == object.schema() {
        return Ok(());
    }
    for mut moved in lock_belongings(state, &object)?.into_iter().chain([object]) {
        moved.schema_mut().into_iter().for_each(|schema| *schema = target);
        claim(state, &moved)?;
        put(state, moved)?;
    }
    Ok(())
}

fn set_owner(state: &SessionState, object: Object, role: &RoleName) -> Result<()> {
    let (role, _) = ownership::role(state, role)?;
    if object.range_of_multirange().is_some() {
        bail!(WRONG_OBJECT_TYPE, "cannot alter multirange type {}, which follows its range type", object.name());
    }
    if object.owner().is_none_or(|owner| owner == role) {
        return Ok(());
    }
    check_independent(&object, "change the owner of")?;
    let range = if let Object::Type(ty) = &object { ty.range() } else { None };
    if let Some(range) = range {
        let mut multirange = super::for_update(state, range.multirange)?;
        ownership::set_owner(&mut multirange, role);
        put(state, multirange)?;
    }
    for mut given in lock_belongings(state, &object)?
        .into_iter()
        .filter(|part| part.owner().is_some() && part.extension().is_none())
        .chain([object])
    {
        ownership::transfer(state, &mut given, role)?;
        put(state, given)?;
    }
    Ok(())
}

impl DataDefinition for Alter {
    fn tag(&self) -> Cow<'static, str> {
        format!("ALTER {}", self.kind.word().to_uppercase()).into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        alter(state, self)
    }
}
