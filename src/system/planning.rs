//! What the optimizer knows and has made: statistics, cached plans and open cursors.

use std::sync::Arc;

use cottle_catalog::{ColumnStatistics, Dependency, Object, TableColumn};
use cottle_types::{Type, Value, to_text};
use cottle_wire::Format;

use super::{Readers, Rows, View, array, row};
use crate::plan_cache::Compiled;
use crate::statement::{SessionState, Work};

pub(super) const VIEWS: &[View] = &[
    View {
        name: "cottle_plans",
        oid: 9104,
        row_type: 14_065,
        readers: Readers::Everyone,
        columns: "statement text, executions int8, total_time float8, variants int4, recompilations int8, \
            recompiled_because text, is_current bool, depends_on _regclass, uses_indexes _regclass",
        rows: plans,
    },
    View {
        name: "pg_stats",
        oid: 9180,
        row_type: 14_525,
        readers: Readers::Everyone,
        columns: "schemaname name, tablename name, attname name, inherited bool, null_frac float4, avg_width int4, \
            n_distinct float4, most_common_vals _text, most_common_freqs _float4, histogram_bounds _text, \
            correlation float4, most_common_elems _text = null, most_common_elem_freqs _float4 = null, \
            elem_count_histogram _float4 = null, range_length_histogram _text = null, \
            range_empty_frac float4 = null, range_bounds_histogram _text = null",
        rows: statistics,
    },
    View {
        name: "pg_cursors",
        oid: 9181,
        row_type: 14_185,
        readers: Readers::Everyone,
        columns: "name text, statement text, is_holdable bool, is_binary bool, is_scrollable bool, \
            creation_time timestamptz",
        rows: cursors,
    },
];

fn plans(state: &SessionState) -> Rows {
    let catalog = state.catalog();
    let describe = |compiled: Arc<Compiled>| {
        let objects = compiled.dependencies.iter().filter_map(|dependency| match dependency {
            Dependency::Object { oid, .. } => Some(*oid),
            _ => None,
        });
        let variants = [vec![compiled.clone()], compiled.variants()].concat();
        let mut indexes: Vec<_> = variants.iter().flat_map(|variant| variant.plan().searched_indexes()).collect();
        indexes.sort_by_key(|index| index.0);
        indexes.dedup();
        let total = |count: fn(&Compiled) -> u64| variants.iter().map(|variant| count(variant)).sum::<u64>();
        row![
            &*compiled.text,
            total(|variant| variant.totals().executions) as i64,
            total(|variant| variant.totals().time.as_nanos() as u64) as f64 / 1e6,
            variants.len() as i32,
            compiled.history.0 as i64,
            compiled.history.1.clone(),
            compiled.is_current(&catalog),
            array(Type::REGCLASS, objects),
            array(Type::REGCLASS, indexes.into_iter())
        ]
    };
    let plans = state.cluster.plans.plans().into_iter();
    plans
        .filter(|compiled| compiled.database == state.backend.database.oid && state.may_watch(compiled.role))
        .map(describe)
        .collect()
}

fn statistics(state: &SessionState) -> Rows {
    let (catalog, mut rows) = (state.catalog(), Rows::new());
    for relation in catalog.objects().filter_map(|object| catalog.relation(object.oid())) {
        let (Some(statistics), table) = (state.cluster.samples.newest(relation), &relation.table) else { continue };
        let schema = catalog.object(table.schema).map(Object::name);
        for (position, (column, known)) in table.columns.iter().zip(&statistics.columns).enumerate() {
            let may_read = state.check_columns(table, &[position], cottle_catalog::Privileges::SELECT).is_ok();
            if may_read && !column.dropped && statistics.rows > 0.0 {
                rows.push([row![schema, &*table.name], column_statistics(state, column, known)].concat());
            }
        }
    }
    rows
}

fn column_statistics(state: &SessionState, column: &TableColumn, known: &ColumnStatistics) -> Vec<Value> {
    let single = |number: f64| f64::from(number as f32);
    let text = |value: &Value| to_text(column.ty, &value.datum(), state).ok();
    let listed = |present: bool, list: Value| if present { list } else { Value::Null };
    row![
        &*column.name,
        false,
        single(known.null_fraction),
        known.average_width as i32,
        single(known.distinct),
        listed(!known.common.is_empty(), array(Type::TEXT, known.common.iter().map(|(value, _)| text(value)))),
        listed(!known.common.is_empty(), array(Type::FLOAT4, known.common.iter().map(|(_, share)| single(*share)))),
        listed(!known.histogram.is_empty(), array(Type::TEXT, known.histogram.iter().map(text))),
        single(known.correlation)
    ]
}

fn cursors(state: &SessionState) -> Rows {
    let portals = state.portals.named();
    let rows = portals.iter().filter_map(|(name, portal)| {
        let Work::Rows(cursor) = &portal.work else { return None };
        let (statement, time) =
            cursor.declaration.as_ref().map(|declared| (&*declared.statement, declared.time)).unzip();
        let is_binary = cursor.declaration.is_some() && portal.formats == [Format::Binary];
        Some(row![&**name, statement, portal.hold, is_binary, cursor.scrolls, time])
    });
    rows.collect()
}
