//! COMMENT ON.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, TableLockMode, TypeShape};
use cottle_parser::command::{Comment, ObjectKind, ObjectName};
use cottle_types::{Result, bail};

use super::names::{self, Purpose};
use super::{constraint, for_update, locks, put};
use crate::statement::{DataDefinition, SessionState};

fn comment(state: &SessionState, Comment { kind, name, text }: &Comment) -> Result<()> {
    let part = &name.name.name;
    let lock = |object: &Object| {
        let hangs_on_table = *kind == ObjectKind::Constraint || matches!(object, Object::Trigger(_));
        let level = if hangs_on_table { TableLockMode::AccessShare } else { TableLockMode::ShareUpdateExclusive };
        locks::lock_at(state, object, level)
    };
    let locate = |kind: ObjectKind, name: &ObjectName| names::locate(state, kind, name, Purpose::Comment, lock);
    let object = match (kind, &name.within) {
        (ObjectKind::Column, Some((_, table))) => {
            let mut object = for_update(state, locate(ObjectKind::Column, &table.clone().into())?.oid())?;
            let position = names::column_of(&object, part)?;
            object.columns_mut().into_iter().for_each(|columns| columns[position].comment.clone_from(text));
            object
        }
        (ObjectKind::Constraint, Some((kind, owner))) => {
            let owner = locate(*kind, &owner.clone().into())?;
            let (holder, oid) = constraint::named(state, &owner, part)?;
            let mut object = for_update(state, holder.oid())?;
            let Some(comment) = constraint_comment(&mut object, oid) else {
                bail!(UNDEFINED_OBJECT, "constraint \"{part}\" was concurrently dropped")
            };
            comment.clone_from(text);
            object
        }
        _ => {
            let mut object = for_update(state, locate(*kind, name)?.oid())?;
            // Dumps comment on `plpgsql`, whose definition is not stored.
            if object.comment() == text.as_deref() {
                return Ok(());
            }
            names::check_not_built_in(&object)?;
            object.comment_mut().clone_from(text);
            object
        }
    };
    put(state, object)
}

fn constraint_comment(object: &mut Object, oid: cottle_types::Oid) -> Option<&mut Option<String>> {
    let (checks, not_nulls): (_, Vec<_>) = match object {
        Object::Index(index) => return Some(&mut Arc::make_mut(index).constraint.as_mut()?.comment),
        Object::Table(table) => {
            let table = Arc::make_mut(table);
            (&mut table.checks, table.columns.iter_mut().flat_map(|column| &mut column.not_null_constraint).collect())
        }
        Object::Type(ty) => {
            let TypeShape::Domain(domain) = &mut Arc::make_mut(ty).shape else { return None };
            (&mut domain.checks, domain.not_null.iter_mut().collect())
        }
        other @ (Object::Schema(_)
        | Object::Sequence(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_)) => return Some(other.comment_mut()),
    };
    let check = checks.iter_mut().find(|check| check.oid == oid).map(|check| &mut check.comment);
    check.or_else(|| Some(&mut not_nulls.into_iter().find(|not_null| not_null.oid == oid)?.comment))
}

impl DataDefinition for Comment {
    fn tag(&self) -> Cow<'static, str> {
        "COMMENT".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        comment(state, self)
    }
}
