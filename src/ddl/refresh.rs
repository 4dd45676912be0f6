//! REFRESH MATERIALIZED VIEW. The plain form gives the view a new heap. CONCURRENTLY computes the rows into a table of
//! its own, and then deletes and inserts those that differ, so readers go on and each sees the rows of its snapshot.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{
    Catalog, Change, Index, IndexKey, Object, PinnedName, Privileges, Resolver, SearchPath, Sql, StorageResult, Table,
    TableKind, TableLockMode,
};
use cottle_optimizer::{RoutineStatement, compile_in_routine};
use cottle_parser::command::{ObjectKind, Refresh};
use cottle_storage::Reading;
use cottle_types::{Error, Result, bail, error};

use super::create_as::start_query;
use super::{check_not_in_use, names, new_oid, ownership, rewrite, table};
use crate::statement::{DataDefinition, Execution, SessionState, without_position};

fn refresh(state: &SessionState, Refresh { name, concurrently, with_data }: &Refresh) -> Result<()> {
    let mode = if *concurrently { TableLockMode::Exclusive } else { TableLockMode::AccessExclusive };
    let not_materialized =
        || error!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a {}", name.name, ObjectKind::MaterializedView.word());
    let mut view = Table::clone(&*names::lock_checked(state, name, mode, |view| match view.kind {
        TableKind::Materialized { .. } => ownership::check_privilege(state, view.oid, Privileges::MAINTAIN, &[]),
        _ => Err(not_materialized()),
    })?);
    let (oid, relation) = (view.oid, table::current(state, view.oid)?);
    let owner = view.owner;
    let TableKind::Materialized { query, populated, .. } = &mut view.kind else { return Err(not_materialized()) };
    let key = relation.indexes.iter().find(|index| index.unique && index.expressions().next().is_none());
    match (concurrently, *populated, with_data) {
        (true, false, _) => {
            bail!(FEATURE_NOT_SUPPORTED, "CONCURRENTLY cannot be used when the materialized view is not populated")
        }
        (true, _, false) => bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together"),
        (true, ..) if key.is_none() => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot refresh \"{name}\" concurrently: it has no unique index on plain columns"
        ),
        _ => check_not_in_use(state, oid, &name.name)?,
    }
    let source = state.on_behalf_of(owner, || with_data.then(|| start_query(state, query)).transpose())?;
    *populated = *with_data;
    state.on_behalf_of(owner, || match (source, key.filter(|_| *concurrently)) {
        (Some(source), Some(key)) => apply_difference(state, &relation.table, key, source),
        (Some(source), None) => {
            rewrite::replace_heap(state, view, |view| rewrite::fill_for_all(state, view, source).map(drop))
        }
        (None, _) => rewrite::replace_heap(state, view, |_| Ok(())),
    })
}

/// Makes the view's rows those of `source`. A row stays if it has the same `key` and the same bytes.
fn apply_difference(state: &SessionState, view: &Table, key: &Index, source: Execution) -> Result<()> {
    let transaction = state.transaction();
    let heap = view.heap().ok_or_else(|| Error::internal("a materialized view has no heap"))?;
    // The difference is from the newest rows, and would make no sense on top of older ones.
    if source.snapshot.reading() == Reading::Transaction
        && transaction.heap(heap).and_then(|heap| heap.has_changed_since(&source.snapshot)).sql()?
    {
        return Err(cottle_storage::Error::ConcurrentUpdate).sql();
    }
    let scratch = transaction.create_heap(true).sql()?;
    let oids = [new_oid(state)?, new_oid(state)?, new_oid(state)?];
    let kind = TableKind::Stored { heap: scratch, temporary: true, system: false };
    let fresh = Arc::new(Table { columns: view.columns.clone(), ..Table::new(oids, view.schema, "", kind) });
    rewrite::fill(state, &fresh, source)?;
    let stored = Table { kind: TableKind::Stored { heap, temporary: false, system: false }, ..view.clone() };
    let tables = Sides::new(state, Arc::new(stored), fresh);

    let row = |side: &str| (0..view.columns.len()).map(|at| format!("{side}.c{at}")).collect::<Vec<_>>().join(", ");
    let same = |this: &str, that: &str| {
        let keys = key.keys.iter().filter_map(IndexKey::column).map(|at| format!("{this}.c{at} = {that}.c{at} AND "));
        format!("{} record_image_eq(ROW({}), ROW({}))", keys.collect::<String>(), row(this), row(that))
    };
    // The view's index would not notice a second copy of a row that stays.
    let repeated = format!(
        "SELECT FROM fresh, fresh AS other WHERE {} AND fresh.ctid <> other.ctid AND ROW({}) IS NOT NULL LIMIT 1",
        same("fresh", "other"),
        row("fresh")
    );
    if tables.run(&repeated)? {
        bail!(
            CARDINALITY_VIOLATION,
            "new data for materialized view \"{}\" contains duplicate rows without any null columns",
            view.name
        );
    }
    let matches = same("stored", "fresh");
    tables.run(&format!("DELETE FROM stored WHERE NOT EXISTS (SELECT FROM fresh WHERE {matches})"))?;
    tables.run(&format!(
        "INSERT INTO stored SELECT * FROM fresh WHERE NOT EXISTS (SELECT FROM stored WHERE {matches})"
    ))?;
    transaction.drop_heap(scratch).sql()
}

/// A private catalog in which the view is a table that can be written, and its new rows are another. Statements call
/// them `stored` and `fresh`, and their columns `c0`, `c1` and so on.
struct Sides<'a> {
    state: &'a SessionState,
    catalog: Catalog,
    tables: [(&'static str, Arc<Table>); 2],
}

impl<'a> Sides<'a> {
    fn new(state: &'a SessionState, stored: Arc<Table>, fresh: Arc<Table>) -> Self {
        let (mut catalog, tables) = (Catalog::clone(&state.catalog()), [("stored", stored), ("fresh", fresh)]);
        tables.iter().for_each(|(_, table)| catalog.apply(&Change::Put(Object::Table(table.clone()))));
        Self { state, catalog, tables }
    }

    /// Says whether the statement returned a row.
    fn run(&self, text: &str) -> Result<bool> {
        let (state, mut sql) = (self.state, Sql::plain(text));
        self.tables[0].1.columns.iter().for_each(|column| self.catalog.pin_equality(column.ty, &mut sql));
        for (name, table) in &self.tables {
            sql.objects.push(PinnedName { schema: None, name: (*name).into(), oid: table.oid });
            sql.columns.push((table.oid, (0..table.columns.len()).map(|position| format!("c{position}")).collect()));
        }
        let syntax = cottle_parser::parse_query(text)?;
        let path = SearchPath { schemas: vec!["pg_catalog".into()], role: state.current_role(), temporary: None };
        let compiled = state.compile_once(|_, options| {
            let statement = RoutineStatement { pinned: Some(&sql), ..Default::default() };
            let mut plan =
                compile_in_routine(&syntax, statement, &Resolver::new(&self.catalog, &path, state), options)?;
            plan.demands.clear();
            Ok(plan)
        });
        let mut execution = rewrite::latest(state, compiled.map_err(without_position)?)?;
        Ok(execution.next(state, state)?.is_some())
    }
}

impl DataDefinition for Refresh {
    fn tag(&self) -> Cow<'static, str> {
        "REFRESH MATERIALIZED VIEW".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        refresh(state, self)
    }
}
