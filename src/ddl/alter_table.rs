//! The actions of ALTER TABLE, on a table that is locked. Adding or dropping a column rewrites nothing, unless
//! every row needs a value of its own.

use std::sync::Arc;

use cottle_catalog::{Generation, KeySource, Object, Table, TableColumn};
use cottle_optimizer::{Stored, compile, compile_expressions};
use cottle_parser::command::{AlterAction, ColumnDefinition, Constraint, ConstraintKind};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::{Expr, ExprKind, Test};
use cottle_storage::Reading;
use cottle_types::{Error, Oid, Result, Type, Volatility, bail, error};

use super::{column, drop, index, names, put, sequence, skip_or_fail, table};
use crate::session::{Execution, State, without_position};

fn save(state: &State, table: &Table) -> Arc<Table> {
    let table = Arc::new(table.clone());
    put(state, Object::Table(table.clone()));
    table
}

pub(super) fn apply(state: &State, oid: Oid, action: &AlterAction) -> Result<()> {
    let mut table = Table::clone(&table::current(state, oid)?.table);
    match action {
        AlterAction::AddColumn { column, if_not_exists } if table.column_position(&column.name).is_some() => {
            let error =
                error!(DUPLICATE_COLUMN, "column \"{}\" of relation \"{}\" already exists", column.name, table.name);
            skip_or_fail(state, *if_not_exists, error)
        }
        AlterAction::AddColumn { column, .. } => add_column(state, table, column),
        AlterAction::DropColumn { name, if_exists, cascade } => match names::column(&table, name) {
            Ok(position) => drop_column(state, oid, position, *cascade),
            Err(error) => skip_or_fail(state, *if_exists, error),
        },
        AlterAction::RenameColumn { from, to } => rename_column(state, table, from, to),
        AlterAction::SetDefault { column, default } => {
            let position = names::column(&table, column)?;
            let TableColumn { ty, typmod, generation, .. } = table.columns[position];
            if generation != Generation::None {
                bail!(
                    SYNTAX_ERROR,
                    "column \"{column}\" of relation \"{}\" is an identity or generated column",
                    table.name
                );
            }
            let text =
                default.as_ref().map(|default| column::checked(state, default, Stored::Default(ty, typmod), &table));
            table.columns[position].default = text.transpose()?;
            save(state, &table);
            Ok(())
        }
        AlterAction::SetNotNull { column, not_null: true } => set_not_null(state, oid, names::column(&table, column)?),
        AlterAction::SetNotNull { column, not_null: false } => drop_not_null(state, table, column),
        AlterAction::AddConstraint(constraint) => add_constraint(state, oid, constraint),
        AlterAction::DropConstraint { name, if_exists } if !column::has_constraint(state, &table, name) => {
            let error = error!(UNDEFINED_OBJECT, "constraint \"{name}\" of relation \"{}\" does not exist", table.name);
            skip_or_fail(state, *if_exists, error)
        }
        AlterAction::DropConstraint { name, .. } => {
            table.checks.retain(|check| check.name != *name);
            save(state, &table);
            let relation = table::current(state, oid)?;
            let mut enforcing =
                relation.indexes.iter().filter(|index| index.constraint.is_some() && index.name == *name);
            enforcing.try_for_each(|index| drop::remove_index(state, index))
        }
        _ => Err(Error::unsupported("this form of ALTER TABLE")),
    }
}

/// Whether `operand IS test` holds for any row that is committed now.
fn any_row(state: &State, table: &Arc<Table>, operand: Expr, test: Test) -> Result<bool> {
    let condition = ExprKind::Is { operand: Box::new(operand), test, negated: false }.at(0);
    let wanted = [(&condition, Some((Type::BOOL, -1)))];
    let compiled =
        state.compile_once(|resolver, options| compile_expressions(&wanted, Some(table), resolver, options))?;
    let mut execution = Execution::under(state.transaction().snapshot(Reading::Statement), compiled, Vec::new())?;
    while let Some(batch) = execution.next(state, state)? {
        if (0..batch.rows).any(|row| batch.columns[0].bool(row)) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn set_not_null(state: &State, oid: Oid, position: usize) -> Result<()> {
    let mut table = table::current(state, oid)?.table.clone();
    let name = table.columns[position].name.clone();
    if !table.columns[position].not_null {
        if any_row(state, &table, ExprKind::Column(vec![name.clone()]).at(0), Test::Null)? {
            let error =
                error!(NOT_NULL_VIOLATION, "column \"{name}\" of relation \"{}\" contains null values", table.name);
            return Err(error.with_table(&*table.name).with_column(name));
        }
        Arc::make_mut(&mut table).columns[position].not_null = true;
        put(state, Object::Table(table));
    }
    Ok(())
}

fn drop_not_null(state: &State, mut table: Table, name: &str) -> Result<()> {
    let (relation, position) = (table::current(state, table.oid)?, names::column(&table, name)?);
    if relation
        .primary_key()
        .is_some_and(|index| index.keys.iter().any(|key| key.source == KeySource::Column(position)))
    {
        bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
    }
    if matches!(table.columns[position].generation, Generation::IdentityAlways | Generation::IdentityByDefault) {
        bail!(SYNTAX_ERROR, "column \"{name}\" of relation \"{}\" is an identity column", table.name);
    }
    table.columns[position].not_null = false;
    save(state, &table);
    Ok(())
}

fn add_constraint(state: &State, oid: Oid, constraint: &Constraint) -> Result<()> {
    let old = table::current(state, oid)?.table.clone();
    match &constraint.kind {
        ConstraintKind::Check(check) => {
            let mut table = Table::clone(&old);
            let name = column::add_check(state, &mut table, constraint.name.as_deref(), check)?;
            if any_row(state, &old, check.syntax.clone(), Test::False)? {
                let error = error!(
                    CHECK_VIOLATION,
                    "check constraint \"{name}\" of relation \"{}\" is violated by some row", old.name
                );
                return Err(error.with_table(&*old.name).with_constraint(name));
            }
            save(state, &table);
            Ok(())
        }
        ConstraintKind::Unique { primary, columns, .. } => {
            for position in names::distinct_columns(&old, columns)?.into_iter().filter(|_| *primary) {
                set_not_null(state, oid, position)?;
            }
            index::add_constraint(state, oid, constraint)
        }
    }
}

/// Values of a table's row type carry their fields, and would fall out of step with it.
fn check_row_type_unused(state: &State, table: &Table) -> Result<()> {
    match drop::columns_of_type(&state.catalog(), table.row_type).first() {
        Some((user, _)) => {
            Err(Error::unsupported(format!("changing the columns of a table whose row type \"{}\" uses", user.name())))
        }
        None => Ok(()),
    }
}

fn add_column(state: &State, mut table: Table, definition: &ColumnDefinition) -> Result<()> {
    check_row_type_unused(state, &table)?;
    let position = column::declare(state, &mut table, definition)?;
    column::define_value(state, &mut table, position, definition)?;
    let TableColumn { ty, typmod, generation, not_null, default, .. } = table.columns[position].clone();
    if ty.element().unwrap_or(ty).oid == table.row_type {
        bail!(INVALID_TABLE_DEFINITION, "composite type {} cannot be made a member of itself", table.name);
    }
    let mut varies = generation == Generation::Stored;
    if let Some(text) = default.filter(|_| !varies) {
        let role = Stored::Default(ty, typmod);
        let syntax = cottle_parser::parse_expression(&text.text)?;
        let written = cottle_parser::command::Written { syntax, text: text.text.clone(), span: 0..0 };
        varies = column::examine(state, &written, role, &table)?.volatility == Volatility::Volatile;
        if !varies {
            let compiled = state.compile_once(|resolver, options| {
                cottle_optimizer::compile_stored(&text, role, None, resolver, options)
            });
            table.columns[position].missing = state.collect(compiled.map_err(without_position)?)?.concat().remove(0);
        }
    }
    table.columns[position].not_null = not_null && !table.columns[position].missing.is_null();
    save(state, &table);
    if varies {
        let target = crate::system::full_name(&state.catalog(), table.schema, &table.name);
        let update = cottle_parser::parse_query(&format!(
            "UPDATE {target} SET {} = DEFAULT",
            quote_identifier(&definition.name)
        ))?;
        let compiled =
            state.compile_once(|resolver, options| compile(&update, resolver, options)).map_err(without_position)?;
        let mut execution = Execution::under(state.transaction().snapshot(Reading::Statement), compiled, Vec::new())?;
        while execution.next(state, state)?.is_some() {}
    }
    if not_null {
        set_not_null(state, table.oid, position)?;
    }
    definition.constraints.iter().try_for_each(|constraint| add_constraint(state, table.oid, constraint))
}

pub(super) fn drop_column(state: &State, oid: Oid, position: usize, cascade: bool) -> Result<()> {
    let before = table::current(state, oid)?.table.clone();
    check_row_type_unused(state, &before)?;
    let refusal =
        || drop::has_dependents(&format!("column {} of table {}", before.columns[position].name, before.name));
    let reads = |sql: &cottle_catalog::Sql| sql.uses.contains(&(oid, position).into());
    for (generated, _) in before.live_columns().filter(|(_, column)| column.default.as_ref().is_some_and(reads)) {
        if cascade { drop_column(state, oid, generated, true)? } else { return Err(refusal()) }
    }
    let relation = table::current(state, oid)?;
    let mut table = Table::clone(&relation.table);
    for index in &relation.indexes {
        if index.included.contains(&position)
            || index.keys.iter().any(|key| key.column() == Some(position))
            || index.expressions().any(reads)
        {
            drop::remove_index(state, index)?;
        }
    }
    table.checks.clear();
    for check in &relation.table.checks {
        if !reads(&check.expression) {
            table.checks.push(check.clone());
        }
    }
    // The field keeps its place in records. Its type may be dropped later, so only the layout stays meaningful.
    let ty = table.columns[position].ty;
    table.columns[position] =
        TableColumn { dropped: true, ..TableColumn::new(format!("........pg.dropped.{}........", position + 1), ty) };
    save(state, &table);
    let mut doomed: Vec<Object> = super::view::views_on(&state.catalog(), oid)
        .filter(|view| view.query().is_some_and(reads))
        .cloned()
        .map(Object::Table)
        .collect();
    if !doomed.is_empty() && !cascade {
        return Err(refusal());
    }
    let catalog = state.catalog();
    doomed.extend(
        sequence::owned_by(&catalog, oid)
            .filter(|owned| owned.owned_by == Some((oid, position)))
            .cloned()
            .map(Object::Sequence),
    );
    drop::remove_all(state, doomed, cascade)
}

fn rename_column(state: &State, mut table: Table, from: &str, to: &str) -> Result<()> {
    let position = names::column(&table, from)?;
    column::check_new_name(&table.columns, to)?;
    column::check_not_system(to)?;
    table.columns[position].name = to.into();
    save(state, &table);
    Ok(())
}
