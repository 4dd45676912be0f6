//! How much room relations and databases take.

use cottle_catalog::{Catalog, Object};
use cottle_storage::{Heap, PAGE_SIZE};
use cottle_types::{Builder, Column, Error, Result, Row, bail};

use crate::segment::Segment;
use crate::statement::{DeclareWithSession, SessionState};

fn heap_of(state: &SessionState, object: &Object) -> Option<Heap> {
    let Segment::Heap(heap) = Segment::of(object)? else { return None };
    state.cluster.storage.heap(heap).ok()
}

/// The pages of a relation's own segment.
pub(super) fn own_pages(state: &SessionState, object: &Object) -> u64 {
    match Segment::of(object) {
        Some(Segment::Tree(tree)) => state.cluster.storage.tree(tree).map_or(0, |tree| tree.page_count().into()),
        Some(Segment::Heap(heap)) => state.cluster.storage.heap(heap).map_or(0, |heap| heap.page_count().into()),
        None => 0,
    }
}

/// The bytes of a relation's own segment, of its large values, and of its indexes.
fn parts(state: &SessionState, catalog: &Catalog, object: &Object) -> [i64; 3] {
    let indexes = catalog.relation(object.oid()).into_iter().flat_map(|relation| relation.all_indexes());
    let indexes = indexes.filter_map(|index| catalog.object(index.oid)).map(|index| own_pages(state, index)).sum();
    let large = heap_of(state, object).map_or(0, |heap| heap.overflow_page_count().into());
    [own_pages(state, object), large, indexes].map(|pages| pages as i64 * PAGE_SIZE as i64)
}

/// The sum of the [`parts`] from `FIRST` to `LAST`.
fn size<const FIRST: usize, const LAST: usize>(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let catalog = state.catalog();
    out.put(catalog.type_owner(a.oid(0)).map(|object| parts(state, &catalog, object)[FIRST..=LAST].iter().sum::<i64>()))
}

fn fork_size(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    match a.text(1) {
        "main" => size::<0, 0>(state, a, out),
        "fsm" | "vm" | "init" => out.put(0),
        _ => Err(Error::invalid_parameter("invalid fork name")),
    }
}

fn database_size(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let by_name = a.ty(0).kind.is_string();
    let known = state.catalog();
    let found = if by_name { known.database_named(a.text(0)) } else { known.database(a.oid(0)) };
    let may_connect = |it: &&std::sync::Arc<cottle_catalog::DatabaseDefinition>| {
        known.rights(state.current_role(), it.guarded()).0.contains(cottle_catalog::Privileges::CONNECT)
    };
    if found.filter(may_connect).is_none()
        && found.is_some()
        && !state.has_privileges_of(cottle_catalog::predefined::READ_ALL_STATS)
    {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for database");
    }
    let catalog = match found.and_then(|found| state.cluster.database(found.oid)) {
        Some(database) => database.catalog().0,
        None if by_name => bail!(INVALID_CATALOG_NAME, "database \"{}\" does not exist", a.text(0)),
        None => bail!(UNDEFINED_OBJECT, "database with OID {} does not exist", a.oid(0)),
    };
    out.put(total(state, &catalog))
}

fn total(state: &SessionState, catalog: &Catalog) -> i64 {
    catalog.objects().map(|object| parts(state, catalog, object)[..2].iter().sum::<i64>()).sum()
}

/// Everything is in the default tablespace.
fn tablespace_size(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let is_default = if a.ty(0).kind.is_string() { a.text(0) == "pg_default" } else { a.oid(0).0 == 1663 };
    let databases: Vec<_> = state.cluster.roster.lock().databases.values().filter(|_| is_default).cloned().collect();
    out.put(databases.iter().map(|database| total(state, &database.catalog().0)).sum::<i64>())
}

pub(super) fn declare(builder: &mut Builder) {
    builder.session_scalar("pg_tablespace_size(name) int8", tablespace_size).volatile();
    builder.session_scalar("pg_tablespace_size(oid) int8", tablespace_size).volatile();
    builder.session_scalar("pg_relation_size(regclass) int8", size::<0, 0>).volatile();
    builder.session_scalar("pg_relation_size(regclass, text) int8", fork_size).volatile();
    builder.session_scalar("pg_table_size(regclass) int8", size::<0, 1>).volatile();
    builder.session_scalar("pg_indexes_size(regclass) int8", size::<2, 2>).volatile();
    builder.session_scalar("pg_total_relation_size(regclass) int8", size::<0, 2>).volatile();
    builder.session_scalar("pg_database_size(name) int8", database_size).volatile();
    builder.session_scalar("pg_database_size(oid) int8", database_size).volatile();
}
