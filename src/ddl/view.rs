//! CREATE VIEW, and keeping views right as their tables change.
//!
//! A view is its query's text, bound again whenever it is used. A change to a table that would make that text
//! mean something else is refused.

use std::sync::Arc;

use cottle_catalog::{Catalog, Object, Resolver, SearchPath, Table, TableKind, TableLockMode};
use cottle_optimizer::Options;
use cottle_optimizer::plan::ResultColumn;
use cottle_parser::command::{CreateView, ObjectKind};
use cottle_types::{Environment, Error, Notice, Oid, Result, bail};

use super::{create_as, names, put, table, temporary};
use crate::session::State;

pub(super) fn create(state: &State, create: &CreateView) -> Result<()> {
    let compiled =
        state.compile_once(|resolver, options| cottle_optimizer::compile(&create.query.syntax, resolver, options))?;
    let (plan, name) = (compiled.plan(), &create.name.name);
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
    let mut search_path = state.with_resolver(|resolver, _| resolver.search_path());
    search_path.retain(|oid| reads_temporary || Some(*oid) != state.temporary_schema.get());
    let columns = create_as::columns_for(state, plan, &create.columns)?;

    let existing = catalog.named(schema, name).filter(|_| create.or_replace);
    existing.map_or(Ok(()), |existing| names::lock_for_change(state, existing))?;
    if existing.is_some_and(|existing| depends_on.contains(&existing.oid())) {
        bail!(INVALID_OBJECT_DEFINITION, "view \"{name}\" would be defined in terms of itself");
    }
    let kind = TableKind::View { query: create.query.text.clone(), search_path, depends_on };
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
            let before = Dependents::of(state, old.oid);
            put(state, Object::Table(Arc::new(Table { kind, columns, ..Table::clone(&old) })));
            return before.check_unchanged(state, "adding columns to a view");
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
        Object::Table(view) if matches!(&view.kind, TableKind::View { depends_on, .. } if depends_on.contains(&table)) => Some(view),
        _ => None,
    })
}

/// The columns that a view's text yields as things stand.
type Meaning = Vec<ResultColumn>;

fn meaning(state: &State, view: &Table) -> Option<Meaning> {
    let TableKind::View { query, search_path, .. } = &view.kind else { return None };
    let catalog = state.catalog();
    let schemas = search_path.iter().filter_map(|oid| Some(catalog.object(*oid)?.name().to_owned())).collect();
    let path = SearchPath { temporary: None, schemas };
    let query = cottle_parser::parse_query(query).ok()?;
    let plan = cottle_optimizer::compile(&query, &Resolver::new(&catalog, &path, state), &Options::new(state)).ok()?;
    plan.result
}

/// The views on a relation, each with its meaning before a change.
pub(super) struct Dependents(Vec<(Arc<Table>, Option<Meaning>)>);

impl Dependents {
    pub fn of(state: &State, table: Oid) -> Self {
        Self(views_on(&state.catalog(), table).map(|view| (view.clone(), meaning(state, view))).collect())
    }

    pub fn changed(self, state: &State) -> Vec<Arc<Table>> {
        self.0.into_iter().filter(|(view, before)| meaning(state, view) != *before).map(|(view, _)| view).collect()
    }

    pub fn check_unchanged(self, state: &State, action: &str) -> Result<()> {
        match self.changed(state).first() {
            Some(view) => Err(Error::unsupported(format!("{action} in a way that affects view \"{}\"", view.name))
                .with_hint("Drop the view first, and create it again afterwards.")),
            None => Ok(()),
        }
    }
}
