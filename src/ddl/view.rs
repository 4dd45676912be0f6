//! CREATE VIEW.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;

use cottle_catalog::{Object, Sql, Table, TableColumn, TableKind, TableLockMode};
use cottle_optimizer::{Variables, pin_query, why_not_updatable};
use cottle_parser::command::{CreateView, ObjectKind};
use cottle_parser::syntax::Query;
use cottle_types::{Environment, Notice, Oid, Result, bail, error};

use super::{create_as, names, new_oid, ownership, parameters, put, put_new, table};
use crate::plan_cache::Compiled;
use crate::statement::{DataDefinition, SessionState};

/// The plan of a query that is to define a view, with its tables locked, and the form in which to keep it.
pub(super) fn pin(state: &SessionState, query: &Query, text: &str) -> Result<(Arc<Compiled>, Sql)> {
    let pinned = RefCell::default();
    let compiled = state.compile_once(|resolver, options| {
        let (mut plan, sql) = pin_query((query, text), Variables::default(), resolver, options)?;
        pinned.replace(sql);
        // Privileges count when the view is read.
        plan.demands.clear();
        Ok(plan)
    })?;
    if compiled.plan().locks.iter().any(|(_, mode)| *mode == TableLockMode::RowExclusive) {
        bail!(FEATURE_NOT_SUPPORTED, "views must not contain data-modifying statements in WITH");
    }
    Ok((compiled, pinned.take()))
}

pub(super) fn reads_temporary(state: &SessionState, query: &Sql) -> bool {
    let catalog = state.catalog();
    let is_temporary = |object: &Object| {
        matches!(object, Object::Table(_) | Object::Sequence(_))
            && crate::transaction::is_temporary_schema(&catalog, object.schema())
    };
    query.uses.iter().filter_map(|used| catalog.object(used.object)).any(is_temporary)
}

fn create(state: &SessionState, create: &CreateView) -> Result<()> {
    let (name, (compiled, query)) = (&create.name.name, pin(state, &create.query.syntax, &create.query.text)?);
    let is_temporary = reads_temporary(state, &query);
    if is_temporary && !create.temporary {
        state.notice(Notice::new(format!("view \"{name}\" will be a temporary view")));
    }
    let schema = names::creation_schema(state, &create.name, create.temporary || is_temporary)?;
    let mut columns = create_as::columns_for(state, compiled.plan(), &create.columns)?;
    let (options, kind) =
        (parameters::new(ObjectKind::View, &create.parameters)?, TableKind::View { query, rule: new_oid(state)? });
    let existing = || state.catalog().named(schema, name).filter(|_| create.or_replace).cloned();
    if let Some(existing) = existing() {
        ownership::check_owner(state, &existing)?;
        super::lock_for_change(state, &existing)?;
    }
    let view = match existing() {
        Some(Object::Table(old)) if old.is_view() => {
            let same = |(old, new): (&TableColumn, &TableColumn)| old.field() == new.field();
            if columns.len() < old.columns.len() || !old.columns.iter().zip(&columns).all(same) {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot drop, rename or change the type of a column of view \"{name}\""
                );
            }
            columns.splice(..old.columns.len(), old.columns.iter().cloned());
            put(state, Object::Table(Arc::new(Table { kind, columns, options, ..Table::clone(&old) })))?;
            old.oid
        }
        Some(_) => return Err(names::wrong_kind(name, ObjectKind::View)),
        None => {
            names::claim(state, schema, name, false)?;
            let view = Arc::new(Table { columns, options, ..table::blank(state, schema, name, kind)? });
            put_new(state, Object::Table(view.clone())).map(|()| view.oid)?
        }
    };
    check_options(state, view)
}

pub(super) fn check_options(state: &SessionState, view: Oid) -> Result<()> {
    let view = table::current(state, view)?;
    if view.table.check_option().is_some()
        && let Some(reason) = state.with_resolver(|resolver, options| why_not_updatable(&view, resolver, options))?
    {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "WITH CHECK OPTION is supported only on automatically updatable views"
        )
        .with_hint(reason));
    }
    Ok(())
}

impl DataDefinition for CreateView {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE VIEW".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        create(state, self)
    }
}
