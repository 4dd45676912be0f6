//! CREATE TYPE, and changes to an enum's labels.

use std::sync::Arc;

use cottle_catalog::{Object, TypeShape, UserType};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::{AlterAction, CreateType, TypeBody};
use cottle_types::{EnumLabel, Error, Result, bail, error};

use super::{column, names, put, skip_or_fail};
use crate::session::State;

fn check_label(labels: &[EnumLabel], name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        bail!(INVALID_NAME, "invalid enum label \"{name}\": labels must be {MAX_NAME_BYTES} bytes or less");
    }
    if labels.iter().any(|label| *label.name == *name) {
        bail!(DUPLICATE_OBJECT, "enum label \"{name}\" already exists");
    }
    Ok(())
}

pub(super) fn create(state: &State, CreateType { name, body }: &CreateType) -> Result<()> {
    let schema = names::creation_schema(state, name, false)?;
    if !names::is_free(state, schema, &name.name)? {
        bail!(DUPLICATE_OBJECT, "type \"{}\" already exists", name.name);
    }
    let new_oid = || state.cluster.store.new_oid();
    let (oid, array_oid) = (new_oid()?, new_oid()?);
    let relation_oid = matches!(body, TypeBody::Composite(_)).then(new_oid).transpose()?;
    let shape = match body {
        TypeBody::Enum(names) => {
            let mut labels = Vec::new();
            for name in names {
                check_label(&labels, name)?;
                labels.push(EnumLabel { oid: new_oid()?, order: labels.len() as f64 + 1.0, name: (**name).into() });
            }
            TypeShape::Enum(labels.into())
        }
        TypeBody::Composite(fields) => {
            let mut columns = Vec::new();
            fields
                .iter()
                .try_for_each(|(name, ty)| column::push(state, &mut columns, column::typed(state, name, ty)?))?;
            TypeShape::Composite(columns)
        }
    };
    put(
        state,
        Object::Type(Arc::new(UserType {
            oid,
            array_oid,
            relation_oid,
            owner: cottle_catalog::BOOTSTRAP_ROLE,
            acl: None,
            comment: None,
            schema,
            name: name.name.clone(),
            shape,
        })),
    );
    Ok(())
}

pub(super) fn alter(state: &State, ty: &UserType, action: &AlterAction) -> Result<()> {
    let TypeShape::Enum(labels) = &ty.shape else { bail!(WRONG_OBJECT_TYPE, "{} is not an enum", ty.name) };
    let mut labels = labels.to_vec();
    let position_of = |labels: &[EnumLabel], name: &str| {
        let position = labels.iter().position(|label| *label.name == *name);
        position.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "\"{name}\" is not an existing enum label"))
    };
    match action {
        AlterAction::RenameLabel { from, to } => {
            let position = position_of(&labels, from)?;
            check_label(&labels, to)?;
            labels[position].name = (**to).into();
        }
        AlterAction::AddLabel { label, if_not_exists, beside } => {
            if let Err(error) = check_label(&labels, label) {
                return skip_or_fail(state, *if_not_exists && label.len() <= MAX_NAME_BYTES, error);
            }
            let position = match beside {
                Some((neighbour, before)) => position_of(&labels, neighbour)? + usize::from(!before),
                None => labels.len(),
            };
            // Index keys hold the labels' orders, so those that exist never change.
            let order = match (
                position.checked_sub(1).map(|before| labels[before].order),
                labels.get(position).map(|after| after.order),
            ) {
                (Some(before), Some(after)) => before.midpoint(after),
                (None, Some(after)) => after - 1.0,
                (before, None) => before.unwrap_or(0.0) + 1.0,
            };
            if labels.iter().any(|other| other.order == order) {
                return Err(Error::unsupported("adding so many labels between the same two"));
            }
            labels.insert(position, EnumLabel { oid: state.cluster.store.new_oid()?, order, name: (**label).into() });
        }
        _ => return Err(Error::unsupported("this form of ALTER TYPE")),
    }
    put(state, Object::Type(Arc::new(UserType { shape: TypeShape::Enum(labels.into()), ..ty.clone() })));
    Ok(())
}
