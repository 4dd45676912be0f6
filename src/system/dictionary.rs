//! PostgreSQL's catalogs, computed from ours. Each has those of PostgreSQL's columns that are listed here.

use cottle_catalog::{Generation, Object, PG_CATALOG, TableKind, TypeShape};
use cottle_types::{BUILTIN_TYPES, Oid, Type, Value};

use super::functions::pages;
use super::{Rows, View, row};
use crate::cluster::SUPERUSER_OID;
use crate::session::State;

pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_database",
        oid: 1262,
        columns: "oid oid, datname name, datdba oid, encoding int4, datistemplate bool, datallowconn bool",
        rows: databases,
    },
    View { name: "pg_namespace", oid: 2615, columns: "oid oid, nspname name, nspowner oid", rows: schemas },
    View {
        name: "pg_class",
        oid: 1259,
        columns: "oid oid, relname name, relnamespace oid, reltype oid, relowner oid, relpages int4, reltuples float4, \
            relhasindex bool, relpersistence char, relkind char, relnatts int2, relchecks int2",
        rows: relations,
    },
    View {
        name: "pg_attribute",
        oid: 1249,
        columns: "attrelid oid, attname name, atttypid oid, attlen int2, attnum int2, atttypmod int4, attnotnull bool, \
            atthasdef bool, attisdropped bool",
        rows: attributes,
    },
    View {
        name: "pg_index",
        oid: 2610,
        columns: "indexrelid oid, indrelid oid, indnatts int2, indnkeyatts int2, indisunique bool, indisprimary bool",
        rows: indexes,
    },
    View {
        name: "pg_type",
        oid: 1247,
        columns: "oid oid, typname name, typnamespace oid, typowner oid, typlen int2, typtype char, typrelid oid, typelem oid, \
            typarray oid, typbasetype oid",
        rows: types,
    },
    View {
        name: "pg_enum",
        oid: 3501,
        columns: "oid oid, enumtypid oid, enumsortorder float4, enumlabel name",
        rows: labels,
    },
];

/// A value of the one-byte type `"char"`.
fn letter(state: &State, letter: &str) -> Value {
    cottle_types::input_text(Type::CHAR, -1, letter, state).unwrap_or_default()
}

/// The rows that `describe` gives for each object.
fn each<R: IntoIterator<Item = Vec<Value>>>(state: &State, describe: impl Fn(&Object) -> Option<R>) -> Rows {
    state.catalog().objects().filter_map(describe).flatten().collect()
}

fn databases(state: &State) -> Rows {
    const UTF8: i32 = 6;
    state
        .cluster
        .roster
        .lock()
        .databases
        .values()
        .map(|database| row![database.oid, &*database.name, SUPERUSER_OID, UTF8, false, true])
        .collect()
}

fn schemas(state: &State) -> Rows {
    each(state, |object| {
        matches!(object, Object::Schema(_)).then(|| [row![object.oid(), object.name(), SUPERUSER_OID]])
    })
}

fn relations(state: &State) -> Rows {
    let catalog = state.catalog();
    each(state, |object| {
        let (kind, row_type, columns, checks) = match object {
            Object::Table(table) => (
                if table.heap().is_some() { "r" } else { "v" },
                table.row_type,
                table.columns.len(),
                table.checks.len(),
            ),
            Object::Index(index) => ("i", Oid(0), index.keys.len() + index.included.len(), 0),
            Object::Sequence(_) => ("S", Oid(0), 3, 0),
            _ => return None,
        };
        let relation = catalog.relation(object.oid());
        let rows = match relation.map(|relation| &relation.table.kind) {
            Some(TableKind::Stored { heap, .. }) => cottle_catalog::Segments::size(state, *heap).rows as f32,
            _ => -1.0,
        };
        let is_temporary = catalog.object(object.schema())?.name().starts_with("pg_temp_");
        Some([row![
            object.oid(),
            object.name(),
            object.schema(),
            row_type,
            SUPERUSER_OID,
            pages(state, &catalog, object.oid())?[0] as i64,
            f64::from(rows),
            relation.is_some_and(|relation| !relation.indexes.is_empty()),
            letter(state, if is_temporary { "t" } else { "p" }),
            letter(state, kind),
            columns as i64,
            checks as i64,
        ]])
    })
}

fn attributes(state: &State) -> Rows {
    each(state, |object| {
        let Object::Table(table) = object else { return None };
        let rows = table.columns.iter().zip(1..).map(|(c, number): (_, i32)| {
            let has_default = c.default.is_some() && matches!(c.generation, Generation::None | Generation::Stored);
            let ty = if c.dropped { Oid(0) } else { c.ty.oid };
            row![table.oid, &*c.name, ty, c.ty.length(), number, c.typmod, c.not_null, has_default, c.dropped]
        });
        Some(rows.collect::<Rows>())
    })
}

fn indexes(state: &State) -> Rows {
    each(state, |object| {
        let Object::Index(i) = object else { return None };
        let is_primary = i.is_primary();
        Some([row![
            i.oid,
            i.table,
            (i.keys.len() + i.included.len()) as i64,
            i.keys.len() as i64,
            i.unique,
            is_primary
        ]])
    })
}

fn types(state: &State) -> Rows {
    let pair = |(oid, array): (Oid, Option<Oid>), name: &str, schema: Oid, length: i16, kind: &str, relation: Oid| {
        let (none, base) = (Oid(0), letter(state, "b"));
        let own = row![
            oid,
            name,
            schema,
            SUPERUSER_OID,
            length,
            letter(state, kind),
            relation,
            none,
            array.unwrap_or(none),
            none
        ];
        let of_array =
            array.map(|array| row![array, format!("_{name}"), schema, SUPERUSER_OID, -1, base, none, oid, none, none]);
        [own].into_iter().chain(of_array)
    };
    let built_in = BUILTIN_TYPES.iter().filter(|known| !known.name.starts_with('_')).flat_map(|known| {
        let kind = if known.ty.category() == cottle_types::Category::Pseudo { "p" } else { "b" };
        pair((known.ty.oid, known.array.map(|array| array.oid)), known.name, PG_CATALOG, known.length, kind, Oid(0))
    });
    let made = each(state, |object| match object {
        Object::Table(table) => {
            Some(pair((table.row_type, Some(table.row_array_type)), &table.name, table.schema, -1, "c", table.oid))
        }
        Object::Type(ty) => {
            let (length, kind) = if matches!(ty.shape, TypeShape::Enum(_)) { (4, "e") } else { (-1, "c") };
            Some(pair((ty.oid, Some(ty.array_oid)), &ty.name, ty.schema, length, kind, Oid(0)))
        }
        _ => None,
    });
    built_in.chain(made).collect()
}

fn labels(state: &State) -> Rows {
    each(state, |object| match object {
        Object::Type(ty) if let TypeShape::Enum(labels) = &ty.shape => Some(
            labels
                .iter()
                .map(|label| row![label.oid, ty.oid, f64::from(label.order as f32), &*label.name])
                .collect::<Rows>(),
        ),
        _ => None,
    })
}
