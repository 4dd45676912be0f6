//! CREATE VIEW.

use std::sync::Arc;

use cottle_catalog::{Catalog, Object, Table, TableKind, TableLockMode};
use cottle_parser::command::{CreateView, ObjectKind};
use cottle_types::{Environment, Notice, Oid, Result, bail};

use super::{create_as, names, put, table, temporary};
use crate::session::State;

pub(super) fn create(state: &State, create: &CreateView) -> Result<()> {
    let source = (&*create.query.syntax, &*create.query.text);
    let (plan, query) = state.with_resolver(|resolver, options| {
        cottle_optimizer::pin_query(source, Default::default(), resolver, options)
    })?;
    plan.locks.iter().try_for_each(|(table, mode)| state.lock_table(*table, *mode))?;
    let (plan, name) = (&plan, &create.name.name);
    if plan.locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive) {
        bail!(FEATURE_NOT_SUPPORTED, "views must not contain data-modifying statements in WITH");
    }
    let (catalog, depends_on): (_, Vec<Oid>) = (state.catalog(), plan.locks.iter().map(|(table, _)| *table).collect());
    let is_temporary =
        |oid: &Oid| catalog.object(*oid).is_some_and(|table| temporary::is_temporary_schema(&catalog, table.schema()));
    let reads_temporary = depends_on.iter().any(is_temporary);
    if reads_temporary && !create.temporary {
        state.notice(Notice::new(format!("view \"{name}\" will be a temporary view")));
    }
    let schema = names::creation_schema(state, &create.name, create.temporary || reads_temporary)?;
    let columns = create_as::columns_for(state, plan, &create.columns)?;

    let existing = catalog.named(schema, name).filter(|_| create.or_replace);
    existing.map_or(Ok(()), |existing| names::lock_for_change(state, existing))?;
    if existing.is_some_and(|existing| depends_on.contains(&existing.oid())) {
        bail!(INVALID_OBJECT_DEFINITION, "view \"{name}\" would be defined in terms of itself");
    }
    let kind = TableKind::View { query, rule: state.cluster.store.new_oid()? };
    let view = match existing.and_then(|existing| state.catalog().object(existing.oid()).cloned()) {
        Some(Object::Table(old)) if old.heap().is_none() => {
            let same = |(old, new): (&cottle_catalog::TableColumn, &cottle_catalog::TableColumn)| {
                (&old.name, old.ty, old.typmod) == (&new.name, new.ty, new.typmod)
            };
            if columns.len() < old.columns.len() || !old.columns.iter().zip(&columns).all(same) {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot drop, rename or change the type of a column of view \"{name}\""
                );
            }
            put(state, Object::Table(Arc::new(Table { kind, columns, ..Table::clone(&old) })));
            return Ok(());
        }
        Some(_) => return Err(names::wrong_kind(name, ObjectKind::View)),
        None => {
            names::claim(state, schema, name, false)?;
            table::blank(state, schema, name, kind)?
        }
    };
    put(state, Object::Table(Arc::new(Table { columns, ..view })));
    Ok(())
}

pub(super) fn views_on(catalog: &Catalog, table: Oid) -> impl Iterator<Item = &Arc<Table>> {
    catalog.objects().filter_map(move |object| match object {
        Object::Table(view) if view.query().is_some_and(|query| query.uses.contains(&table.into())) => Some(view),
        _ => None,
    })
}
