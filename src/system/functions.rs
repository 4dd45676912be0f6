//! Functions about the session, its settings and the sizes of things.

use std::time::Duration;

use cottle_catalog::{Catalog, Object};
use cottle_storage::PAGE_SIZE;
use cottle_types::{Array, Builder, Column, Oid, Result, Row, Type, Value, bail};

use crate::cluster::SUPERUSER;
use crate::session::State;

fn state<'a>(arguments: &Row<'a>) -> Result<&'a State> {
    State::of(arguments.environment())
}

fn version() -> String {
    format!(
        "PostgreSQL 18.0 (Cottle {}) on {}-{}, 64-bit",
        env!("CARGO_PKG_VERSION"),
        std::env::consts::ARCH,
        std::env::consts::OS
    )
}

/// Those of the search path that exist.
fn schemas(state: &State, with_implicit: bool) -> Vec<String> {
    let (catalog, named) = (state.catalog(), state.effective().search_path.clone());
    let oids = state.with_resolver(|resolver, _| match with_implicit {
        true => resolver.search_path(),
        false => named.iter().filter_map(|name| resolver.schema(name)).collect(),
    });
    oids.into_iter().filter_map(|oid| Some(catalog.object(oid)?.name().to_owned())).collect()
}

fn current_setting(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    match state(arguments)?.show(arguments.text(0)) {
        Err(_) if arguments.count() > 1 && arguments.bool(1) => out.put(Value::Null),
        shown => out.put(shown?.1),
    }
}

fn set_config(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    if arguments.is_null(0) {
        bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name");
    }
    let (state, name) = (state(arguments)?, arguments.text(0));
    state.set(
        name,
        arguments.optional(1).map(|text| text.text()),
        arguments.optional(2).is_some_and(|local| local.bool()),
    )?;
    out.put(state.show(name)?.1)
}

fn sleep(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let seconds = arguments.float(0).clamp(0.0, 1e9);
    out.put(state(arguments)?.backend.signals.sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default())?)
}

/// The pages of a relation's own segment, of its large values, and of its indexes.
pub(super) fn pages(state: &State, catalog: &Catalog, oid: Oid) -> Option<[u64; 3]> {
    let storage = &state.cluster.storage;
    let of_tree = |tree| storage.tree(tree).map_or(0, |tree| u64::from(tree.page_count()));
    let heap = match catalog.object(oid)? {
        Object::Index(index) => return Some([of_tree(index.tree), 0, 0]),
        Object::Table(table) => table.heap(),
        Object::Sequence(sequence) => Some(sequence.heap),
        _ => return None,
    };
    let Some(heap) = heap.and_then(|heap| storage.heap(heap).ok()) else { return Some([0; 3]) };
    let indexes = catalog.relation(oid).into_iter().flat_map(|relation| &relation.indexes);
    Some([heap.page_count().into(), heap.overflow_page_count().into(), indexes.map(|index| of_tree(index.tree)).sum()])
}

/// The bytes of the parts of [`pages`] from `FIRST` to `LAST`.
fn size<const FIRST: usize, const LAST: usize>(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    let state = state(arguments)?;
    let pages = pages(state, &state.catalog(), arguments.oid(0));
    out.put(pages.map(|pages| pages[FIRST..=LAST].iter().sum::<u64>() as i64 * PAGE_SIZE as i64))
}

pub(super) fn declare(builder: &mut Builder) {
    builder.scalar("version() text", |_, out| out.put(version())).stable();
    builder.scalar("current_database() name", |a, out| out.put(&*state(a)?.backend.database.name)).stable();
    for signature in ["current_user() name", "session_user() name", "getpgusername() name"] {
        builder.scalar(signature, |_, out| out.put(SUPERUSER)).stable();
    }
    builder.scalar("current_schema() name", |a, out| out.put(schemas(state(a)?, false).into_iter().next())).stable();
    builder
        .scalar("current_schemas(bool) _name", |a, out| {
            out.put(Array::value(
                Type::NAME,
                &schemas(state(a)?, a.bool(0)).into_iter().map(Value::from).collect::<Vec<_>>(),
            )?)
        })
        .stable();
    builder.scalar("current_setting(text) text", current_setting).stable();
    builder.scalar("current_setting(text, bool) text", current_setting).stable();
    builder.scalar("set_config(text, text, bool) text", set_config).volatile().lax();
    builder.scalar("pg_backend_pid() int4", |a, out| out.put(state(a)?.backend.process_id())).stable();
    builder.scalar("pg_postmaster_start_time() timestamptz", |a, out| out.put(state(a)?.cluster.started)).stable();
    builder.scalar("pg_is_in_recovery() bool", |_, out| out.put(false)).volatile();
    builder.scalar("pg_sleep(float8) void", sleep).volatile();
    builder.scalar("txid_current() int8", |a, out| out.put(state(a)?.transaction().assign_id().0 as i64)).stable();
    builder
        .scalar("cottle_log_position() int8", |a, out| out.put(state(a)?.cluster.storage.log_end().0 as i64))
        .volatile();
    builder.scalar("pg_relation_size(regclass) int8", size::<0, 0>).volatile();
    builder.scalar("pg_table_size(regclass) int8", size::<0, 1>).volatile();
    builder.scalar("pg_indexes_size(regclass) int8", size::<2, 2>).volatile();
    builder.scalar("pg_total_relation_size(regclass) int8", size::<0, 2>).volatile();
}
