//! CREATE TYPE, and changes to an enum's labels and a composite type's attributes.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{Object, Part, TableColumn, TypeShape, UserType};
use cottle_parser::MAX_NAME_BYTES;
use cottle_parser::command::{AlterAction, ColumnChange, CreateType, TypeBody};
use cottle_types::{EnumLabel, Error, Result, bail, error};

use super::rewrite::{self, Reshaping};
use super::{alter_column, column, domain, drop, names, put, put_new, range_type, skip_or_fail};
use crate::statement::{DataDefinition, SessionState};

fn check_label(labels: &[EnumLabel], name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        bail!(INVALID_NAME, "invalid enum label \"{name}\": labels must be {MAX_NAME_BYTES} bytes or less");
    }
    if labels.iter().any(|label| *label.name == *name) {
        bail!(DUPLICATE_OBJECT, "enum label \"{name}\" already exists");
    }
    Ok(())
}

fn create(state: &SessionState, CreateType { name, body }: &CreateType) -> Result<()> {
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
            fields.iter().try_for_each(|field| {
                column::push(&mut columns, column::typed(state, &field.name, &field.ty, &field.collation)?)
            })?;
            TypeShape::Composite(columns)
        }
        TypeBody::Domain(definition) => TypeShape::Domain(Box::new(domain::define(state, definition)?)),
        TypeBody::Range(options) => TypeShape::Range(Box::new(range_type::define(state, options)?)),
    };
    let owner = cottle_catalog::BOOTSTRAP_ROLE;
    let ty = Arc::new(UserType {
        extension: None,
        oid,
        array_oid,
        relation_oid,
        schema,
        name: name.name.clone(),
        shape,
        owner,
        acl: None,
        comment: None,
    });
    put_new(state, Object::Type(ty.clone()))?;
    if let TypeBody::Range(options) = body {
        return range_type::add_companions(state, &ty, options);
    }
    let TypeBody::Domain(definition) = body else { return Ok(()) };
    definition.constraints.iter().try_for_each(|constraint| domain::add_constraint(state, &ty, constraint))
}

fn alter_attributes(state: &SessionState, mut object: Object, action: &AlterAction) -> Result<()> {
    let (position, new) = match action {
        AlterAction::DropColumn { name, if_exists, cascade } => {
            return match names::column_of(&object, name) {
                Ok(position) => drop::remove(state, &[(object.oid(), Part::Column(position))], *cascade),
                Err(error) => skip_or_fail(state, *if_exists, error),
            };
        }
        AlterAction::AddColumn { column, .. } => {
            (None, column::typed(state, &column.name, &column.ty, &column.collation)?)
        }
        AlterAction::Column(name, change) if let ColumnChange::Type { ty, collation, using: None } = &**change => {
            let position = names::column_of(&object, name)?;
            alter_column::check_type_is_free(state, &object, position)?;
            (Some(position), column::typed(state, name, ty, collation)?)
        }
        _ => bail!(WRONG_OBJECT_TYPE, "a composite type cannot be altered in this way"),
    };
    let ty = new.ty;
    column::check_not_recursive(state, &object, ty)?;
    match (position, object.columns_mut()) {
        (Some(position), Some(columns)) => {
            column::check_type(&new)?;
            columns[position] = TableColumn { comment: columns[position].comment.take(), ..new };
        }
        (None, Some(columns)) => column::push(columns, new)?,
        _ => {}
    }
    super::restate::domains_around(state, &object, position.as_slice(), || put(state, object.clone()))?;
    if position.is_none() { rewrite::reshape_holders(state, &object, Reshaping::Append(ty)) } else { Ok(()) }
}

pub(super) fn alter(state: &SessionState, ty: &UserType, action: &AlterAction) -> Result<()> {
    if ty.relation_oid.is_some() {
        return alter_attributes(state, Object::Type(Arc::new(ty.clone())), action);
    }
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
        _ => bail!(WRONG_OBJECT_TYPE, "{} is not a composite type", ty.name),
    }
    put(state, Object::Type(Arc::new(UserType { shape: TypeShape::Enum(labels.into()), ..ty.clone() })))
}

impl DataDefinition for CreateType {
    fn tag(&self) -> Cow<'static, str> {
        if matches!(self.body, TypeBody::Domain(_)) { "CREATE DOMAIN" } else { "CREATE TYPE" }.into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
