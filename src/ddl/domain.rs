//! Domains.

use std::sync::Arc;

use cottle_catalog::{
    Check, Domain, NotNull, Object, Sql, Table, TableColumn, TableKind, TableLockMode, TypeShape, UserType,
};
use cottle_optimizer::Stored;
use cottle_parser::command::{
    AlterAction, ColumnChange, ColumnDefinition, Constraint, ConstraintChange, ConstraintKind, Generated, Written,
};
use cottle_parser::syntax::Expr;
use cottle_types::{Oid, Result, bail, error};

use super::{column, constraint, new_oid, put, rewrite, skip_or_fail};
use crate::statement::SessionState;

/// The domain without its constraints, which [`add_constraint`] adds once it exists.
pub(super) fn define(state: &SessionState, definition: &ColumnDefinition) -> Result<Domain> {
    let TableColumn { ty: base, typmod, collation, .. } =
        column::typed(state, "value", &definition.ty, &definition.collation)?;
    if column::is_pseudo(base) {
        bail!(DATATYPE_MISMATCH, "\"{}\" is not a valid base type for a domain", definition.ty.name);
    }
    let mut domain =
        Domain { base, typmod, not_null: None, default: None, checks: Vec::new(), collation, nominal_collation: None };
    domain.default = match &definition.generated {
        Some(Generated::Default(default)) => Some(pin(state, &domain, default, Stored::Default(base, typmod))?),
        Some(_) => bail!(FEATURE_NOT_SUPPORTED, "specifying GENERATED not supported for domains"),
        None => None,
    };
    Ok(domain)
}

fn pin(state: &SessionState, domain: &Domain, expression: &Written<Expr>, purpose: Stored) -> Result<Sql> {
    let mut row = Table::new([Oid::INVALID; 3], Oid::INVALID, "", TableKind::Virtual);
    row.columns.push(TableColumn { typmod: domain.typmod, ..TableColumn::new("value", domain.base) });
    let mut sql = column::examine(state, expression, purpose, &row)?.sql;
    sql.objects.retain(|pin| pin.oid != row.oid);
    sql.columns.retain(|(table, _)| *table != row.oid);
    sql.uses.retain(|used| used.object != row.oid);
    Ok(sql)
}

/// Binds `text` as the new expression of a domain's check.
pub(super) fn replace_check(state: &SessionState, oid: Oid, check: Oid, text: String) -> Result<()> {
    let written = Written { syntax: cottle_parser::parse_expression(&text)?, span: 0..text.len(), text };
    state.lock_table(oid, cottle_catalog::TableLockMode::AccessExclusive)?;
    amend(state, oid, |domain| {
        let expression = pin(state, domain, &written, Stored::Check)?;
        domain.checks.iter_mut().filter(|it| it.oid == check).for_each(|it| it.expression = expression.clone());
        Ok(())
    })
}

fn amend(state: &SessionState, oid: Oid, change: impl FnOnce(&mut Domain) -> Result<()>) -> Result<()> {
    let Some(Object::Type(mut ty)) = state.catalog().object(oid).cloned() else { return Ok(()) };
    if let TypeShape::Domain(domain) = &mut Arc::make_mut(&mut ty).shape {
        change(domain)?;
    }
    put(state, Object::Type(ty))
}

/// Fails if a stored value of the domain breaks the check, or with no check is NULL.
fn verify(state: &SessionState, oid: Oid, check: Option<&Check>) -> Result<()> {
    let catalog = state.catalog();
    for (table, position) in catalog.object(oid).map(|domain| rewrite::holders(state, domain)).unwrap_or_default() {
        let (column, name) = (&table.columns[position], &table.name);
        if !std::iter::successors(Some(column.ty), |ty| Some(catalog.domain(ty.oid)?.base)).any(|ty| ty.oid == oid) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter the domain because column \"{name}.{}\" holds it within another type",
                column.name
            );
        }
        state.lock_table(table.oid, TableLockMode::Share)?;
        let table = super::table::current(state, table.oid)?.table.clone();
        let error = match check {
            Some(check)
                if constraint::is_broken(
                    state,
                    &table,
                    &constraint::over_column(&check.expression, table.oid, position),
                )? =>
            {
                error!(
                    CHECK_VIOLATION,
                    "column \"{}\" of table \"{name}\" contains values that violate the new constraint", column.name
                )
            }
            None if constraint::has_nulls(state, &table, position)? => {
                error!(NOT_NULL_VIOLATION, "column \"{}\" of table \"{name}\" contains null values", column.name)
            }
            _ => continue,
        };
        return Err(error.with_table(name).with_column(&*column.name));
    }
    Ok(())
}

pub(super) fn add_constraint(
    state: &SessionState,
    ty: &UserType,
    Constraint { name, kind, attributes }: &Constraint,
) -> Result<()> {
    let name_for = |label| constraint::name_for(state, (ty.oid, &ty.name), name.as_deref(), "", label);
    if attributes.no_inherit || attributes.enforced.is_some() {
        bail!(INVALID_OBJECT_DEFINITION, "a domain's constraint cannot be NO INHERIT or ENFORCED");
    }
    amend(state, ty.oid, |domain| {
        match kind {
            ConstraintKind::NotNull(_) if domain.not_null.is_some() => {}
            ConstraintKind::NotNull(_) => {
                verify(state, ty.oid, None)?;
                domain.not_null = Some(NotNull { oid: new_oid(state)?, name: name_for("not_null")?, comment: None });
            }
            ConstraintKind::Check(written) => {
                let (name, expression) = (name_for("check")?, pin(state, domain, written, Stored::Check)?);
                let check = Check {
                    oid: new_oid(state)?,
                    name,
                    expression,
                    validated: !attributes.not_valid,
                    enforced: true,
                    no_inherit: false,
                    comment: None,
                };
                if check.validated {
                    verify(state, ty.oid, Some(&check))?;
                }
                constraint::insert_check(&mut domain.checks, check);
            }
            _ => bail!(SYNTAX_ERROR, "key constraints are not possible for domains"),
        }
        Ok(())
    })
}

pub(super) fn alter(state: &SessionState, ty: &Arc<UserType>, action: &AlterAction) -> Result<()> {
    let named = |name| constraint::named(state, &Object::Type(ty.clone()), name).map(|(_, oid)| oid);
    if let AlterAction::AddConstraint(added) = action {
        return add_constraint(state, ty, added);
    }
    if matches!(action, AlterAction::Column(_, change) if matches!(**change, ColumnChange::NotNull(true))) {
        let kind = ConstraintKind::NotNull(String::new());
        return add_constraint(state, ty, &Constraint { name: None, kind, attributes: Default::default() });
    }
    if let AlterAction::DropConstraint { name, if_exists, .. } = action
        && let Err(error) = named(name)
    {
        return skip_or_fail(state, *if_exists, error);
    }
    amend(state, ty.oid, |domain| {
        match action {
            AlterAction::Column(_, change) if let ColumnChange::Default(default) = &**change => {
                let purpose = Stored::Default(domain.base, domain.typmod);
                domain.default = default.as_ref().map(|default| pin(state, domain, default, purpose)).transpose()?;
            }
            AlterAction::Column(_, change) if matches!(**change, ColumnChange::NotNull(false)) => {
                domain.not_null = None
            }
            AlterAction::DropConstraint { name, .. } => {
                domain.checks.retain(|check| check.name != *name);
                domain.not_null.take_if(|not_null| not_null.name == *name);
            }
            AlterAction::Constraint(name, ConstraintChange::Rename(to)) => {
                let oid = named(name)?;
                constraint::check_free(state, ty.oid, to)?;
                constraint::rename_among(&mut domain.checks, domain.not_null.iter_mut(), oid, to);
            }
            AlterAction::Constraint(name, ConstraintChange::Validate) => {
                let oid = named(name)?;
                for check in domain.checks.iter_mut().filter(|check| check.oid == oid) {
                    verify(state, ty.oid, Some(check))?;
                    check.validated = true;
                }
            }
            _ => bail!(WRONG_OBJECT_TYPE, "a domain cannot be altered in this way"),
        }
        Ok(())
    })
}
