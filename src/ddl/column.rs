//! Column definitions, for CREATE TABLE and ALTER TABLE alike.

use std::sync::Arc;

use cottle_catalog::{Generation, Object, Sql, Table, TableColumn};
use cottle_optimizer::{Stored, StoredExpression, check_stored, resolve_type};
use cottle_parser::command::{ColumnDefinition, Constraint, ConstraintKind, Generated, SequenceOptions, Written};
use cottle_parser::syntax::{Expr, Name, TypeName};
use cottle_types::{Kind, Oid, Result, Type, bail};

use super::{amend, new_oid, ownership, put, sequence, table};
use crate::statement::SessionState;

const MOST_COLUMNS: usize = 1600;
const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];

fn serial_type(ty: &TypeName) -> Option<Type> {
    match (&ty.name.schema, &*ty.name.name) {
        (None, "smallserial" | "serial2") => Some(Type::INT2),
        (None, "serial" | "serial4") => Some(Type::INT4),
        (None, "bigserial" | "serial8") => Some(Type::INT8),
        _ => None,
    }
}

pub(super) fn check_new_name(columns: &[TableColumn], name: &str) -> Result<()> {
    if columns.iter().any(|column| !column.dropped && column.name == name) {
        bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
    }
    Ok(())
}

pub(crate) fn is_system(name: &str) -> bool {
    SYSTEM_COLUMNS.contains(&name)
}

pub(super) fn check_not_system(name: &str) -> Result<()> {
    if is_system(name) {
        bail!(DUPLICATE_COLUMN, "column name \"{name}\" conflicts with a system column name");
    }
    Ok(())
}

pub(super) fn is_pseudo(ty: Type) -> bool {
    let element = ty.element().unwrap_or(ty);
    matches!(element.kind, Kind::Pseudo | Kind::Unknown | Kind::Void) || element == Type::RECORD
}

pub(super) fn check_type(column: &TableColumn) -> Result<()> {
    if is_pseudo(column.ty) {
        bail!(INVALID_TABLE_DEFINITION, "column \"{}\" has pseudo-type {}", column.name, column.ty);
    }
    Ok(())
}

/// Fails if a value of `ty` would contain one of the composite type that `object` defines.
pub(super) fn check_not_recursive(state: &SessionState, object: &Object, ty: Type) -> Result<()> {
    let (catalog, mut pending, mut seen) = (state.catalog(), vec![ty], Vec::new());
    while let Some(ty) = pending.pop() {
        let Some(owner) =
            catalog.type_owner(ty.oid).filter(|owner| ty.builtin().is_none() && !seen.contains(&owner.oid()))
        else {
            continue;
        };
        if owner.oid() == object.oid() {
            bail!(INVALID_TABLE_DEFINITION, "composite type {} cannot be made a member of itself", object.name());
        }
        seen.push(owner.oid());
        pending.extend(
            owner.columns().unwrap_or_default().iter().filter(|column| !column.dropped).map(|column| column.ty),
        );
        pending.extend(catalog.domain(owner.oid()).map(|domain| domain.base));
        pending.extend(catalog.range_family(ty.element().unwrap_or(ty)).map(|family| family.subtype));
    }
    Ok(())
}

/// Adds a column to a table, a view or a composite type.
pub(super) fn push(columns: &mut Vec<TableColumn>, column: TableColumn) -> Result<()> {
    check_new_name(columns, &column.name)?;
    if columns.len() >= MOST_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {MOST_COLUMNS} columns");
    }
    check_type(&column).map(|()| columns.push(column))
}

/// A type that the current role may use in a definition.
pub(super) fn usable_type(state: &SessionState, ty: &TypeName) -> Result<(Type, i32)> {
    let (ty, typmod) = state.resolve_names(|resolver, _| resolve_type(ty, resolver))?;
    ownership::check_type_usage(state, ty).map(|()| (ty, typmod))
}

pub(super) fn typed(state: &SessionState, name: &str, ty: &TypeName, collation: &Option<Name>) -> Result<TableColumn> {
    let (ty, typmod) = usable_type(state, ty)?;
    let collation = collation.as_ref().map(|name| super::collation::declared(state, name, ty)).transpose()?;
    Ok(TableColumn {
        typmod,
        collation: collation.filter(|it| Some(*it) != state.catalog().collation_of_type(ty)),
        ..TableColumn::new(name, ty)
    })
}

/// Adds the column's name and type. [`define_value`] follows once all the columns are there.
pub(super) fn declare(state: &SessionState, table: &mut Table, definition: &ColumnDefinition) -> Result<usize> {
    check_not_system(&definition.name)?;
    let mut column = match serial_type(&definition.ty) {
        Some(_) if definition.ty.array => bail!(FEATURE_NOT_SUPPORTED, "array of serial is not implemented"),
        Some(_) if definition.generated.is_some() => {
            bail!(SYNTAX_ERROR, "multiple default values specified for column \"{}\"", definition.name)
        }
        Some(ty) => TableColumn::new(&*definition.name, ty),
        None => typed(state, &definition.name, &definition.ty, &definition.collation)?,
    };
    if let Some(Generated::Computed { is_virtual, .. }) = definition.generated {
        (column.generation, column.is_virtual) = (Generation::Stored, is_virtual);
    }
    push(&mut table.columns, column)?;
    Ok(table.columns.len() - 1)
}

/// The column's constraints, with the NOT NULL that a serial or identity column implies.
pub(super) fn constraints(definition: &ColumnDefinition) -> Vec<Constraint> {
    let counts =
        serial_type(&definition.ty).is_some() || matches!(definition.generated, Some(Generated::Identity { .. }));
    let implied = counts.then(|| Constraint {
        name: None,
        kind: ConstraintKind::NotNull(definition.name.clone()),
        attributes: Default::default(),
    });
    definition.constraints.iter().cloned().chain(implied).collect()
}

/// Sets the column's default, making its sequence if it has one.
pub(super) fn define_value(
    state: &SessionState,
    table: Oid,
    position: usize,
    definition: &ColumnDefinition,
) -> Result<()> {
    match &definition.generated {
        Some(Generated::Default(expression) | Generated::Computed { expression, .. }) => {
            set_default(state, table, position, expression)
        }
        Some(Generated::Identity { always, options }) => make_identity(state, table, position, *always, options),
        None if serial_type(&definition.ty).is_some() => {
            let default = sequence::make_for_column(state, table, position, false, &SequenceOptions::default())?;
            keep_default(state, table, position, Some(default))
        }
        None => Ok(()),
    }
}

pub(super) fn identity(always: bool) -> Generation {
    if always { Generation::IdentityAlways } else { Generation::IdentityByDefault }
}

pub(super) fn make_identity(
    state: &SessionState,
    table: Oid,
    position: usize,
    always: bool,
    options: &SequenceOptions,
) -> Result<()> {
    let default = sequence::make_for_column(state, table, position, true, options)?;
    amend(state, table, |table| {
        (table.columns[position].generation, table.columns[position].default) = (identity(always), Some(default));
        Ok(())
    })
}

/// Whether it is NULL, perhaps cast to `ty`.
fn is_null_of(state: &SessionState, expression: &Expr, ty: Type) -> bool {
    use cottle_parser::syntax::ExprKind::{Cast, Null};
    match &expression.kind {
        Cast(operand, name) if matches!(operand.kind, Null) => state
            .with_resolver(|resolver, _| cottle_optimizer::resolve_type(name, resolver))
            .is_ok_and(|it| it == (ty, -1)),
        kind => matches!(kind, Null),
    }
}

/// Sets the expression that gives a column's default, or a generated column's value.
pub(super) fn set_default(state: &SessionState, table: Oid, position: usize, expression: &Written<Expr>) -> Result<()> {
    let table = table::current(state, table)?.table.clone();
    let TableColumn { ty, typmod, generation, .. } = table.columns[position];
    let purpose =
        if generation == Generation::Stored { Stored::Generated(ty, typmod) } else { Stored::Default(ty, typmod) };
    let StoredExpression { sql, columns, .. } = examine(state, expression, purpose, &table)?;
    if let Some(other) =
        columns.iter().map(|other| &table.columns[*other]).find(|other| other.generation == Generation::Stored)
    {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "cannot use generated column \"{}\" in column generation expression",
            other.name
        );
    }
    // As in PostgreSQL, a NULL that has to be fitted to a length or a precision counts as an expression.
    let is_null = is_null_of(state, &expression.syntax, ty) && (typmod < 0 || ty.kind == cottle_types::Kind::Interval);
    let says_nothing = is_null && generation == Generation::None && state.catalog().domain(ty.oid).is_none();
    keep_default(state, table.oid, position, (!says_nothing).then_some(sql))
}

pub(super) fn keep_default(state: &SessionState, table: Oid, position: usize, default: Option<Sql>) -> Result<()> {
    let mut table = Table::clone(&table::current(state, table)?.table);
    (table.columns[position].default, table.columns[position].default_oid) = (default, new_oid(state)?);
    put(state, Object::Table(Arc::new(table)))
}

pub(super) fn examine(
    state: &SessionState,
    expression: &Written<Expr>,
    purpose: Stored,
    table: &Table,
) -> Result<StoredExpression> {
    state.resolve_names(|resolver, options| {
        check_stored((&expression.syntax, &expression.text), purpose, table, resolver, options)
    })
}
