//! Column definitions and CHECK constraints, for CREATE TABLE and ALTER TABLE alike.

use cottle_catalog::{Check, Generation, Object, Sql, Table, TableColumn, TableLockMode};
use cottle_optimizer::{Stored, StoredExpression, check_stored, resolve_type};
use cottle_parser::command::{ColumnDefinition, Generated, SequenceOptions, Written};
use cottle_parser::syntax::{Expr, Name, TypeName};
use cottle_types::{Kind, Result, Type, bail};

use super::{names, sequence};
use crate::session::State;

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

pub(super) fn check_not_system(name: &str) -> Result<()> {
    if SYSTEM_COLUMNS.contains(&name) {
        bail!(DUPLICATE_COLUMN, "column name \"{name}\" conflicts with a system column name");
    }
    Ok(())
}

/// Adds a column to a table, a view or a composite type, and keeps its type from being dropped meanwhile.
pub(super) fn push(state: &State, columns: &mut Vec<TableColumn>, column: TableColumn) -> Result<()> {
    check_new_name(columns, &column.name)?;
    if columns.len() >= MOST_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {MOST_COLUMNS} columns");
    }
    let element = column.ty.element().unwrap_or(column.ty);
    if matches!(element.kind, Kind::Pseudo | Kind::Unknown | Kind::Void) || element == Type::RECORD {
        bail!(INVALID_TABLE_DEFINITION, "column \"{}\" has pseudo-type {}", column.name, column.ty);
    }
    if element.builtin().is_none() {
        let owner = || state.catalog().type_owner(element.oid).map(Object::oid);
        owner().map_or(Ok(()), |owner| state.lock_table(owner, TableLockMode::AccessShare))?;
        if owner().is_none() {
            bail!(UNDEFINED_OBJECT, "the type of column \"{}\" no longer exists", column.name);
        }
    }
    columns.push(column);
    Ok(())
}

pub(super) fn typed(state: &State, name: &str, ty: &TypeName) -> Result<TableColumn> {
    let (ty, typmod) = state.with_resolver(|resolver, _| resolve_type(ty, resolver))?;
    Ok(TableColumn { typmod, ..TableColumn::new(name, ty) })
}

/// Adds the column's name, type and nullability. [`define_value`] follows once all the columns are there.
pub(super) fn declare(state: &State, table: &mut Table, definition: &ColumnDefinition) -> Result<usize> {
    check_not_system(&definition.name)?;
    let mut column = match serial_type(&definition.ty) {
        Some(_) if definition.ty.array => bail!(FEATURE_NOT_SUPPORTED, "array of serial is not implemented"),
        Some(_) if definition.generated.is_some() => {
            bail!(SYNTAX_ERROR, "multiple default values specified for column \"{}\"", definition.name)
        }
        Some(ty) => TableColumn { not_null: true, ..TableColumn::new(&*definition.name, ty) },
        None => typed(state, &definition.name, &definition.ty)?,
    };
    column.generation = match definition.generated {
        Some(Generated::Identity { always: true, .. }) => Generation::IdentityAlways,
        Some(Generated::Identity { .. }) => Generation::IdentityByDefault,
        Some(Generated::Stored(_)) => Generation::Stored,
        _ => Generation::None,
    };
    column.not_null |= definition.not_null || matches!(definition.generated, Some(Generated::Identity { .. }));
    push(state, &mut table.columns, column)?;
    Ok(table.columns.len() - 1)
}

/// Sets the column's default, making its sequence if it has one.
pub(super) fn define_value(
    state: &State,
    table: &mut Table,
    position: usize,
    definition: &ColumnDefinition,
) -> Result<()> {
    let TableColumn { ty, typmod, .. } = table.columns[position];
    table.columns[position].default_oid = state.cluster.store.new_oid()?;
    table.columns[position].default = match &definition.generated {
        Some(Generated::Default(default)) => Some(checked(state, default, Stored::Default(ty, typmod), table)?),
        Some(Generated::Stored(expression)) => Some(checked(state, expression, Stored::Generated(ty, typmod), table)?),
        Some(Generated::Identity { options, .. }) => Some(counter(state, table, position, options)?),
        None if serial_type(&definition.ty).is_some() => {
            Some(counter(state, table, position, &SequenceOptions::default())?)
        }
        None => None,
    };
    Ok(())
}

/// Makes the column's own sequence, and gives the default that draws from it.
fn counter(state: &State, table: &Table, position: usize, options: &SequenceOptions) -> Result<Sql> {
    let column = &table.columns[position];
    let name = names::choose(&table.name, &column.name, "seq", |name| names::is_free(state, table.schema, name))?;
    let oid = sequence::make(state, table.schema, name, column.ty, Some((table.oid, position)), options)?;
    Ok(sequence::default_text(oid))
}

pub(super) fn examine(
    state: &State,
    expression: &Written<Expr>,
    role: Stored,
    table: &Table,
) -> Result<StoredExpression> {
    state.with_resolver(|resolver, options| {
        check_stored((&expression.syntax, &expression.text), role, table, resolver, options)
    })
}

/// The text to keep of an expression that is fit for its role.
pub(super) fn checked(state: &State, expression: &Written<Expr>, role: Stored, table: &Table) -> Result<Sql> {
    Ok(examine(state, expression, role, table)?.sql)
}

pub(super) fn has_constraint(state: &State, table: &Table, name: &str) -> bool {
    let catalog = state.catalog();
    let mut indexes = catalog.relation(table.oid).into_iter().flat_map(|relation| &relation.indexes);
    table.checks.iter().any(|check| check.name == name)
        || indexes.any(|index| index.constraint.is_some() && index.name == name)
}

/// Gives the constraint's name.
pub(super) fn add_check(state: &State, table: &mut Table, name: Option<&str>, check: &Written<Expr>) -> Result<String> {
    let StoredExpression { mut columns, sql, .. } = examine(state, check, Stored::Check, table)?;
    columns.dedup();
    let name = match name {
        Some(name) if has_constraint(state, table, name) => {
            bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name)
        }
        Some(name) => name.to_owned(),
        None => {
            let column = if let [only] = columns[..] { &table.columns[only].name } else { "" };
            names::choose(&table.name, column, "check", |name| Ok(!has_constraint(state, table, name)))?
        }
    };
    // They are tested in the order of their names.
    let position = table.checks.partition_point(|other| other.name < name);
    table.checks.insert(
        position,
        Check {
            name: name.clone(),
            expression: sql,
            oid: state.cluster.store.new_oid()?,
            validated: true,
            enforced: true,
            no_inherit: false,
            comment: None,
        },
    );
    Ok(name)
}

/// The columns that LIKE takes from another relation.
pub(super) fn like(state: &State, name: &Name) -> Result<Vec<TableColumn>> {
    let source = names::lock_table(state, name, TableLockMode::AccessShare)?;
    let plain = |(_, c): (usize, &TableColumn)| TableColumn {
        typmod: c.typmod,
        not_null: c.not_null,
        ..TableColumn::new(&*c.name, c.ty)
    };
    Ok(source.live_columns().map(plain).collect())
}
