//! Functions that tell what an index can do, and of the other properties of relations that tools ask for.

use cottle_catalog::{Index, Object, ReplicaIdentity};
use cottle_types::{Builder, Column, IndexMethod, Oid, Result, Row, StoredRows, Structure};

use crate::segment::Segment;
use crate::statement::{DeclareWithSession, SessionRowFunction, SessionState};

/// Puts what `ask` says of the object that the first argument names, or NULL if there is none.
fn of_object<T>(
    state: &SessionState,
    a: &Row<'_>,
    out: &mut Column,
    ask: impl FnOnce(&Object) -> Option<T>,
) -> Result<()>
where
    Option<T>: cottle_types::Output,
{
    out.put(state.catalog().object(a.oid(0)).and_then(ask))
}

fn method_has(method: Oid, property: &str) -> Option<bool> {
    let method = IndexMethod::ALL.iter().find(|known| known.oid == method)?;
    match property {
        "can_order" | "can_unique" | "can_include" => Some(method.is_ordered()),
        "can_multi_col" => Some(method.takes_several_keys),
        "can_exclude" => Some(false),
        _ => None,
    }
}

fn index_has(object: &Object, property: &str) -> Option<bool> {
    let Object::Index(index) = object else { return None };
    match property {
        "clusterable" => Some(index.method.is_ordered()),
        "index_scan" | "backward_scan" => Some(index.method.structure != Structure::Inverted),
        "bitmap_scan" => Some(true),
        _ => None,
    }
}

/// `number` counts the keys and then the included columns, from one.
fn column_has(object: &Object, number: i64, property: &str) -> Option<bool> {
    let Object::Index(index) = object else { return None };
    let Index { keys, included, method, .. } = &**index;
    let place = usize::try_from(number - 1).ok().filter(|place| *place < keys.len() + included.len())?;
    let (key, is_tree) = (keys.get(place), method.is_ordered());
    match property {
        "asc" | "desc" => key.map(|key| is_tree && key.descending == (property == "desc")),
        "nulls_first" | "nulls_last" => key.map(|key| is_tree && key.nulls_first == (property == "nulls_first")),
        "search_array" | "search_nulls" => key.map(|_| is_tree),
        "orderable" => Some(is_tree && key.is_some()),
        "distance_orderable" => Some(false),
        "returnable" => Some(is_tree),
        _ => None,
    }
}

fn file_node(object: &Object) -> Option<Oid> {
    Segment::of(object).map(|_| object.oid())
}

fn identity_index(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let catalog = state.catalog();
    out.put(catalog.relation(a.oid(0)).and_then(|relation| match relation.table.replica_identity {
        ReplicaIdentity::Default => relation.all_indexes().find(|index| index.is_primary()).map(|index| index.oid),
        ReplicaIdentity::Index { index } => Some(index),
        ReplicaIdentity::Full | ReplicaIdentity::Nothing => None,
    }))
}

const SCALARS: &[(&str, SessionRowFunction)] = &[
    ("pg_indexam_has_property(oid, text) bool", |_, a, out| out.put(method_has(a.oid(0), &a.text(1).to_lowercase()))),
    ("pg_index_has_property(regclass, text) bool", |state, a, out| {
        of_object(state, a, out, |index| index_has(index, &a.text(1).to_lowercase()))
    }),
    ("pg_index_column_has_property(regclass, int4, text) bool", |state, a, out| {
        of_object(state, a, out, |index| column_has(index, a.int(1), &a.text(2).to_lowercase()))
    }),
    ("pg_relation_filenode(regclass) oid", |state, a, out| of_object(state, a, out, file_node)),
    ("pg_get_replica_identity_index(regclass) regclass", identity_index),
    // No table has a row policy.
    ("row_security_active(oid) bool", |_, _, out| out.put(false)),
    ("row_security_active(text) bool", |state, a, out| {
        super::object_oid(state, cottle_types::Kind::RegClass, a.text(0))?;
        out.put(false)
    }),
];

pub(super) fn declare(builder: &mut Builder) {
    for (signature, function) in SCALARS {
        builder.session_scalar(signature, *function).stable();
    }
    // No table is partitioned.
    builder
        .set("pg_partition_ancestors(partitionid regclass) (relid regclass)", |_| Ok(StoredRows::boxed(Vec::new())))
        .stable();
    let tree = "pg_partition_tree(rootrelid regclass) (relid regclass, parentrelid regclass, isleaf bool, level int4)";
    builder.set(tree, |_| Ok(StoredRows::boxed(Vec::new()))).stable();
    builder.scalar("pg_partition_root(regclass) regclass", |_, out| out.put(None::<Oid>)).stable();
}
