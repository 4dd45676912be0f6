//! Tables, views, indexes and sequences, with their columns, defaults and triggers.

use cottle_catalog::CollationDefinition;
use std::borrow::Cow;

use cottle_catalog::*;
use cottle_types::{Oid, Result, Type, Value};

use super::types::{alignment, collation_of, domain_of, storage};
use super::{Dictionary, Scan, Source, by_name, by_oid, by_table, object, options, vector};
use crate::system::definitions::{Tree, expression_result};
use crate::system::fixed::HEAP;
use crate::system::shared::acl;
use crate::system::sink::emit;
use crate::system::{FIRST_VIEW_OID, sizes};
use crate::transaction::is_temporary_schema;

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_class",
        oid: 1259,
        row_type: 14_169,
        columns: "oid oid, relname name, relnamespace oid, reltype oid, reloftype oid = 0, relowner oid, relam oid, \
            relfilenode oid, reltablespace oid = 0, relpages int4, reltuples float4, relallvisible int4 = 0, \
            relallfrozen int4 = 0, reltoastrelid oid = 0, relhasindex bool, relisshared bool = f, relpersistence char, \
            relkind char, relnatts int2, relchecks int2, relhasrules bool, relhastriggers bool, relhassubclass bool = f, \
            relrowsecurity bool = f, relforcerowsecurity bool = f, relispopulated bool, relreplident char, \
            relispartition bool = f, relrewrite oid = 0, relfrozenxid xid, relminmxid xid, relacl _aclitem, \
            reloptions _text, relpartbound pg_node_tree = null",
        keys: &[("oid", by_oid), ("relname", by_name), ("reltype", by_oid)],
        describe: class,
    },
    Dictionary {
        name: "pg_attribute",
        oid: 1249,
        row_type: 14_145,
        columns: "attrelid oid, attname name, atttypid oid, attlen int2, attnum int2, atttypmod int4, attndims int2, \
            attbyval bool, attalign char, attstorage char, attcompression char = , attnotnull bool, atthasdef bool, \
            atthasmissing bool = f, attidentity char, attgenerated char, attisdropped bool, attislocal bool = t, \
            attinhcount int2 = 0, attcollation oid, attstattarget int2 = null, attacl _aclitem, attoptions _text = null, \
            attfdwoptions _text = null, attmissingval _text = null",
        keys: &[("attrelid", by_oid)],
        describe: attributes,
    },
    Dictionary {
        name: "pg_attrdef",
        oid: 2604,
        row_type: 14_141,
        columns: "oid oid, adrelid oid, adnum int2, adbin pg_node_tree",
        keys: &[("adrelid", by_oid)],
        describe: defaults,
    },
    Dictionary {
        name: "pg_index",
        oid: 2610,
        row_type: 14_237,
        columns: "indexrelid oid, indrelid oid, indnatts int2, indnkeyatts int2, indisunique bool, \
            indnullsnotdistinct bool, indisprimary bool, indisexclusion bool = f, indimmediate bool, indisclustered bool, \
            indisvalid bool, indcheckxmin bool = f, indisready bool = t, indislive bool = t, indisreplident bool, \
            indkey int2vector, indcollation oidvector, indclass oidvector, indoption int2vector, indexprs pg_node_tree, \
            indpred pg_node_tree",
        keys: &[("indexrelid", by_oid), ("indrelid", by_table)],
        describe: index,
    },
    Dictionary {
        name: "pg_sequence",
        oid: 2224,
        row_type: 14_369,
        columns: "seqrelid oid, seqtypid oid, seqstart int8, seqincrement int8, seqmax int8, seqmin int8, seqcache int8, \
            seqcycle bool",
        keys: &[("seqrelid", by_oid)],
        describe: |scan, source| {
            let s = object!(source, Sequence);
            emit!(scan.out, s.oid, s.ty.oid, s.start, s.increment, s.maximum, s.minimum, s.cache, s.cycle)
        },
    },
    Dictionary {
        name: "pg_rewrite",
        oid: 2618,
        row_type: 14_349,
        columns: "oid oid, rulename name = _RETURN, ev_class oid, ev_type char = 1, ev_enabled char = O, \
            is_instead bool = t, ev_qual pg_node_tree = <>, ev_action pg_node_tree",
        keys: &[("ev_class", by_oid)],
        describe: |scan, source| {
            let view = object!(source, Table);
            view.rule().map_or(Ok(()), |rule| emit!(scan.out, rule, view.oid, Tree::Query.of(view.oid, 0)))
        },
    },
    Dictionary {
        name: "pg_trigger",
        oid: 2620,
        row_type: 14_561,
        columns: "oid oid, tgrelid oid, tgparentid oid = 0, tgname name, tgfoid oid, tgtype int2, tgenabled char, \
            tgisinternal bool = f, tgconstrrelid oid, tgconstrindid oid = 0, tgconstraint oid, tgdeferrable bool, \
            tginitdeferred bool, tgnargs int2, tgattr int2vector, tgargs bytea, tgqual pg_node_tree, tgoldtable name, \
            tgnewtable name",
        keys: &[("oid", by_oid), ("tgrelid", by_table)],
        describe: trigger,
    },
];

/// The object's OID in `pg_class`, if it is there.
pub(super) fn class_oid(object: &Object) -> Option<Oid> {
    match object {
        Object::Table(_) | Object::Index(_) | Object::Sequence(_) => Some(object.oid()),
        Object::Type(ty) => ty.relation_oid,
        Object::Schema(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => None,
    }
}

fn class(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let object = object!(source);
    let Some(oid) = class_oid(object) else { return Ok(()) };
    let (holder, none) = (scan.catalog.relation(object.table().unwrap_or(oid)), Oid::INVALID);
    let (relation, table) = (holder.filter(|_| object.table().is_none()), holder.map(|relation| &*relation.table));
    let (kind, row_type, method, width, settings) = match object {
        Object::Table(table) => {
            let (kind, method) = match table.kind {
                TableKind::Stored { .. } => (b'r', HEAP),
                TableKind::Materialized { .. } => (b'm', HEAP),
                TableKind::Virtual if oid.0 < FIRST_VIEW_OID => (b'r', HEAP),
                TableKind::Virtual | TableKind::View { .. } => (b'v', none),
            };
            (kind, table.row_type, method, table.columns.len(), &table.options[..])
        }
        Object::Index(index) => {
            (b'i', none, index.method.oid, index.keys.len() + index.included.len(), &index.options[..])
        }
        Object::Sequence(_) => (b'S', none, none, 3, &[][..]),
        Object::Schema(_)
        | Object::Type(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => (b'c', object.oid(), none, object.columns().map_or(0, <[_]>::len), &[][..]),
    };
    let persistence = || {
        let is_unlogged = matches!(object, Object::Sequence(sequence) if sequence.unlogged)
            || table.is_some_and(|table| table.unlogged);
        if is_temporary_schema(scan.catalog, object.schema()) {
            b't'
        } else if is_unlogged {
            b'u'
        } else {
            b'p'
        }
    };
    let identity = match table.filter(|_| matches!(kind, b'r' | b'm')).map(|table| table.replica_identity) {
        Some(ReplicaIdentity::Default) => b'd',
        Some(ReplicaIdentity::Full) => b'f',
        Some(ReplicaIdentity::Index { .. }) => b'i',
        Some(ReplicaIdentity::Nothing) | None => b'n',
    };
    let heap = table.and_then(Table::heap);
    emit!(
        scan.out,
        oid,
        object.name(),
        object.schema(),
        row_type,
        object.owner().or(table.map(|table| table.owner)),
        method,
        if heap.is_some() || kind == b'S' { oid } else { none },
        sizes::own_pages(scan.state, object) as i64,
        heap.map_or(-1.0, |heap| f64::from(scan.state.size(heap).rows as f32)),
        relation.is_some_and(|relation| relation.all_indexes().next().is_some()),
        persistence(),
        kind,
        width,
        relation.map_or(0, |relation| relation.table.checks.len()),
        relation.is_some_and(|relation| relation.table.query().is_some()),
        relation.is_some_and(|it| it.triggers.len() + it.foreign_keys.len() + it.referenced_by.len() > 0),
        !relation.is_some_and(|it| matches!(it.table.kind, TableKind::Materialized { populated: false, .. })),
        identity,
        if matches!(kind, b'r' | b'm') { i64::from(crate::system::age::present(scan.state)) } else { 0 },
        i64::from(matches!(kind, b'r' | b'm')),
        object.acl().filter(|_| kind != b'c').map(|list| acl(scan.state, list)),
        options(settings),
    )
}

/// The keys and then the included columns, each with its name and type.
fn index_columns(scan: &Scan<'_>, index: &Index) -> Result<Vec<TableColumn>> {
    let Some(table) = scan.catalog.relation(index.table).map(|relation| &relation.table) else { return Ok(Vec::new()) };
    let copy = |position: usize| {
        let column @ TableColumn { name, ty, typmod, .. } = &table.columns[position];
        TableColumn { typmod: *typmod, collation: column.shown_collation(), ..TableColumn::new(name, *ty) }
    };
    let key = |key: &IndexKey| {
        let column = match &key.source {
            KeySource::Column(position) => copy(*position),
            KeySource::Expression(sql) => {
                let call =
                    sql.text.split_once('(').filter(|(name, _)| name.chars().all(|c| c.is_alphanumeric() || c == '_'));
                let name = call.map(|(name, _)| name).filter(|name| !name.is_empty()).unwrap_or("expr");
                let result = expression_result(scan.state, sql, table)?;
                TableColumn { collation: result.collation, ..TableColumn::new(name.to_lowercase(), result.ty) }
            }
        };
        Ok(TableColumn {
            collation: CollationDefinition::shown(key.collation, &key.nominal_collation).or(column.collation),
            ..column
        })
    };
    index.keys.iter().map(key).chain(index.included.iter().map(|position| Ok(copy(*position)))).collect()
}

fn attributes(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let object = object!(source);
    let Some(oid) = class_oid(object) else { return Ok(()) };
    let columns = if let Object::Index(index) = object {
        Cow::Owned(index_columns(scan, index)?)
    } else if let Object::Sequence(_) = object
        && let Some(row) = scan.catalog.readable(oid)
    {
        Cow::Borrowed(&row.table.columns[..])
    } else {
        Cow::Borrowed(object.columns().unwrap_or_default())
    };
    if matches!(object, Object::Table(table) if table.heap().is_some()) {
        for (number, name, ty) in [(-6, "tableoid", Type::OID), (-1, "ctid", Type::TID)] {
            attribute(scan, oid, number, &TableColumn { not_null: true, ..TableColumn::new(name, ty) })?;
        }
    }
    (1..).zip(columns.iter()).try_for_each(|(number, column)| attribute(scan, oid, number, column))
}

/// Whether the column is in `pg_attrdef`.
pub(super) fn has_default(column: &TableColumn) -> bool {
    column.default.is_some() && !column.generation.is_identity() && !column.dropped
}

fn attribute(scan: &mut Scan<'_>, relation: Oid, number: i32, column: &TableColumn) -> Result<()> {
    let (identity, generated) = match column.generation {
        Generation::None => (0, 0),
        Generation::IdentityAlways => (b'a', 0),
        Generation::IdentityByDefault => (b'd', 0),
        Generation::Stored => (0, if column.is_virtual { b'v' } else { b's' }),
    };
    let length = column.ty.length();
    emit!(
        scan.out,
        relation,
        &*if column.dropped { format!("........pg.dropped.{number}........").into() } else { Cow::from(&column.name) },
        if column.dropped { Oid::INVALID } else { column.ty.oid },
        length,
        number,
        column.typmod,
        i32::from(column.ty.is_array() && domain_of(scan.catalog, column.ty).is_none()),
        matches!(length, 1 | 2 | 4 | 8),
        alignment(scan.catalog, column.ty),
        storage(column.ty),
        column.rejects_null() && !column.dropped,
        has_default(column),
        identity,
        generated,
        column.dropped,
        collation_of(scan.catalog, column.ty, column.shown_collation()),
        acl(scan.state, &column.acl),
    )
}

fn defaults(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let table = object!(source, Table);
    for (position, column) in table.live_columns().filter(|(_, column)| has_default(column)) {
        emit!(scan.out, column.default_oid, table.oid, position + 1, Tree::Default.of(table.oid, position))?;
    }
    Ok(())
}

fn index(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let index = object!(source, Index);
    let columns = index_columns(scan, index)?;
    let keys = || index.keys.iter().zip(&columns);
    let positions = index.keys.iter().map(IndexKey::column).chain(index.included.iter().copied().map(Some));
    let identity = scan.catalog.relation(index.table).map(|relation| relation.table.replica_identity);
    emit!(
        scan.out,
        index.oid,
        index.table,
        columns.len(),
        index.keys.len(),
        index.is_declared_unique(),
        index.nulls_not_distinct,
        index.is_primary(),
        index.constraint.as_ref().is_none_or(|constraint| constraint.deferral == Deferral::NotDeferrable),
        index.clustered,
        !index.unfinished,
        identity == Some(ReplicaIdentity::Index { index: index.oid }),
        vector(Type::INT2, positions.map(|position| position.map_or(0, |position| position + 1)))?,
        vector(Type::OID, keys().map(|(_, column)| collation_of(scan.catalog, column.ty, column.shown_collation())))?,
        vector(
            Type::OID,
            keys().map(|(key, column)| scan
                .catalog
                .class_of_key(index.method, column.ty, key.operator_class.as_deref())
                .map_or(Oid::INVALID, |class| class.oid))
        )?,
        vector(Type::INT2, index.keys.iter().map(|key| i32::from(key.descending) | i32::from(key.nulls_first) << 1))?,
        index.keys.iter().any(|key| key.column().is_none()).then(|| Tree::Keys.of(index.oid, 0)),
        index.predicate.as_ref().map(|_| Tree::Condition.of(index.oid, 0)),
    )
}

fn trigger(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let trigger = object!(source, Trigger);
    let events: i32 = trigger.events.iter().map(|event| 4 << *event as i32).sum();
    let timing = match trigger.timing {
        Timing::Before => 2,
        Timing::After => 0,
        Timing::InsteadOf => 64,
    };
    let arguments = trigger.arguments.iter().flat_map(|argument| argument.bytes().chain([0]));
    emit!(
        scan.out,
        trigger.oid,
        trigger.table,
        &*trigger.name,
        trigger.function,
        events | timing | i32::from(trigger.for_each_row),
        b"ORAD"[trigger.firing as usize],
        trigger.referenced.unwrap_or_default(),
        trigger.constraint.unwrap_or_default(),
        trigger.deferral != Deferral::NotDeferrable,
        trigger.deferral == Deferral::InitiallyDeferred,
        trigger.arguments.len(),
        vector(Type::INT2, trigger.columns.iter().map(|position| position + 1))?,
        Value::Bytes(arguments.collect()),
        trigger.condition.as_ref().map(|_| Tree::Condition.of(trigger.oid, 0)),
        trigger.old_table.as_deref(),
        trigger.new_table.as_deref(),
    )
}
