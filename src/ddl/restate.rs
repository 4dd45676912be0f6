//! Carries a table's expressions over a change of its columns' types.
//!
//! The stored text of an expression leaves its literals' types and its conversions to be worked out from the columns. So
//! it is printed with all of those spelt out, while the columns are as they were, and that text is bound in its place.

use std::sync::Arc;

use cottle_catalog::{Generation, Index, KeySource, Object, Part, Sql, Table};
use cottle_optimizer::{Stored, StoredExpression, check_stored, print_expression};
use cottle_types::{Result, SqlState, error};

use super::{domain, put, table};
use crate::statement::{SessionState, without_position};

/// `sql`, which is borrowed from `holder`, bound again over the table `new`.
fn restated(
    state: &SessionState,
    sql: &Sql,
    holder: &Object,
    purpose: Stored,
    new: &Table,
) -> Result<StoredExpression> {
    let bound = state.with_resolver(|resolver, options| {
        let text = print_expression(sql, holder, false, resolver, options)?;
        check_stored((&cottle_parser::parse_expression(&text)?, &text), purpose, new, resolver, options)
    });
    bound.map_err(without_position)
}

/// Restates the defaults, checks and indexes that involve the columns at `positions`. The catalog still holds `old`.
pub(super) fn expressions(state: &SessionState, old: &Arc<Table>, new: &mut Table, positions: &[usize]) -> Result<()> {
    let holder = Object::Table(old.clone());
    let is_affected = |sql: &Sql| sql.columns_used(old.oid).any(|position| positions.contains(&position));
    for &position in positions {
        let (was, now) = (&old.columns[position], &new.columns[position]);
        let Some(default) = was.default.as_ref().filter(|_| !was.generation.is_identity()) else { continue };
        let purpose = match was.generation {
            Generation::Stored => Stored::Generated(now.ty, now.typmod),
            _ => Stored::Default(now.ty, now.typmod),
        };
        let default = restated(state, default, &holder, purpose, new).map_err(|error| match error.state {
            SqlState::DATATYPE_MISMATCH => {
                error!(
                    DATATYPE_MISMATCH,
                    "default for column \"{}\" cannot be cast automatically to its new type", was.name
                )
            }
            _ => error,
        })?;
        new.columns[position].default = Some(default.sql);
    }
    for (index, check) in old.checks.iter().enumerate().filter(|(_, check)| is_affected(&check.expression)) {
        new.checks[index].expression = restated(state, &check.expression, &holder, Stored::Check, new)?.sql;
    }
    for index in table::current(state, old.oid)?.all_indexes() {
        let is_key = index.keys.iter().filter_map(|key| key.column()).any(|position| positions.contains(&position));
        if is_key || index.expressions().any(is_affected) {
            put(state, Object::Index(Arc::new(restated_index(state, index, old, new)?)))?;
        }
    }
    Ok(())
}

/// Runs `change`, which gives the fields of `owner` at `positions` other types, and restates the checks of the domains
/// that read those fields. No column can hold such a domain's values.
pub(super) fn domains_around(
    state: &SessionState,
    owner: &Object,
    positions: &[usize],
    change: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (catalog, mut printed) = (state.catalog(), Vec::new());
    for (user, dependence) in catalog.dependents(owner) {
        let Object::Type(ty) = user else { continue };
        let is_changed = positions.iter().any(|position| dependence.on == (owner.oid(), *position).into());
        let checks = ty.domain().map_or(&[][..], |domain| &domain.checks);
        for check in checks.iter().filter(|check| is_changed && dependence.part == Part::Check(check.oid)) {
            printed.push((
                ty.oid,
                check.oid,
                state.with_resolver(|resolver, options| {
                    print_expression(&check.expression, user, false, resolver, options)
                })?,
            ));
        }
    }
    change()?;
    printed
        .into_iter()
        .try_for_each(|(ty, check, text)| domain::replace_check(state, ty, check, text))
        .map_err(without_position)
}

fn restated_index(state: &SessionState, index: &Arc<Index>, old: &Table, new: &Table) -> Result<Index> {
    let (holder, mut changed) = (Object::Index(index.clone()), Index::clone(index));
    for (was, key) in index.keys.iter().zip(&mut changed.keys) {
        let (old_type, ty) = match &was.source {
            KeySource::Column(position) => (old.columns[*position].ty, new.columns[*position].ty),
            KeySource::Expression(sql) => {
                let expression = restated(state, sql, &holder, Stored::IndexKey, new)?;
                key.source = KeySource::Expression(expression.sql);
                (restated(state, sql, &holder, Stored::IndexKey, old)?.ty, expression.ty)
            }
        };
        let catalog = state.catalog();
        let declared = catalog.unusual_class(index.method, old_type, was.operator_class.as_deref());
        key.set_class(catalog.check_class(
            index.method,
            ty,
            declared.map(|class| &*class.name),
            index.is_declared_unique(),
        )?);
    }
    if let Some(predicate) = &index.predicate {
        changed.predicate = Some(restated(state, predicate, &holder, Stored::IndexPredicate, new)?.sql);
    }
    Ok(changed)
}
