//! Definitions as rows of the catalog's tables, and back.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{Array, EnumLabel, Oid, PlainEnvironment, Result, Type, Value, input_text, to_text};

use super::tables::SystemTable;
use crate::*;

/// A row without its first three columns.
pub(super) type Row = (SystemTable, Vec<Value>);

macro_rules! row {
    ($table:ident: $($value:expr),* $(,)?) => {
        (SystemTable::$table, vec![$(Value::from($value)),*])
    };
}

fn array<T: Into<Value>>(element: Type, items: impl Iterator<Item = T>) -> Result<Value> {
    Array::value(element, &items.map(Into::into).collect::<Vec<_>>())
}

/// Values of any layout, each as a tag, a four-byte length and its bytes.
fn pack<'a>(values: impl IntoIterator<Item = &'a Value>) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for value in values {
        let (tag, bytes) = match value {
            Value::Null => (0, Vec::new()),
            Value::Bool(value) => (1, vec![u8::from(*value)]),
            Value::Int(value) => (2, value.to_le_bytes().into()),
            Value::Float(value) => (3, value.to_le_bytes().into()),
            Value::Numeric(_) => (4, to_text(Type::NUMERIC, &value.datum(), &PlainEnvironment)?.into()),
            Value::Bytes(bytes) => (5, bytes.clone()),
        };
        out.push(tag);
        out.extend((bytes.len() as u32).to_le_bytes());
        out.extend(bytes);
    }
    Ok(out)
}

fn unpack(mut packed: &[u8]) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    while let Some(&tag) = packed.split_off_first() {
        let length = u32::from_le_bytes(packed.split_off(..4)?.try_into().ok()?);
        let bytes = packed.split_off(..length as usize)?;
        values.push(match tag {
            0 => Value::Null,
            1 => Value::Bool(bytes == [1]),
            2 => Value::Int(i64::from_le_bytes(bytes.try_into().ok()?)),
            3 => Value::Float(f64::from_le_bytes(bytes.try_into().ok()?)),
            4 => input_text(Type::NUMERIC, -1, str::from_utf8(bytes).ok()?, &PlainEnvironment).ok()?,
            5 => Value::Bytes(bytes.into()),
            _ => return None,
        });
    }
    Some(values)
}

const GENERATIONS: [Generation; 4] =
    [Generation::None, Generation::IdentityAlways, Generation::IdentityByDefault, Generation::Stored];

fn column_rows(columns: &[TableColumn]) -> Result<Vec<Row>> {
    let row = |c: &TableColumn| {
        let (ty, missing) = (c.ty.to_bytes().to_vec(), pack([&c.missing])?);
        Ok(
            row!(Column: &*c.name, ty, c.typmod, c.not_null, c.default.as_deref(), missing, c.generation as i16, c.dropped),
        )
    };
    columns.iter().map(row).collect()
}

pub(super) fn of_object(object: &Object) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    match object {
        Object::Schema(schema) => rows.push(row!(Schema: &*schema.name)),
        Object::Table(t) => {
            let (query, path, uses) = match &t.kind {
                TableKind::View { query, search_path, depends_on } => {
                    (Some(&**query), &search_path[..], &depends_on[..])
                }
                _ => (None, &[][..], &[][..]),
            };
            let (path, uses) = (array(Type::OID, path.iter().copied())?, array(Type::OID, uses.iter().copied())?);
            let heap = t.heap().map(|heap| heap.0 as i64);
            rows.push(row!(Table: t.schema, &*t.name, t.row_type, t.row_array_type, heap, query, path, uses));
            rows.extend(column_rows(&t.columns)?);
            rows.extend(t.checks.iter().map(|check| row!(Check: &*check.name, &*check.expression)));
        }
        Object::Index(i) => {
            let included = array(Type::INT4, i.included.iter().map(|&position| position as i32))?;
            let primary = i.constraint.map(|constraint| constraint == IndexConstraint::PrimaryKey);
            let (tree, predicate) = (i.tree.0 as i64, i.predicate.as_deref());
            rows.push(row!(Index: i.schema, &*i.name, i.table, tree, included, predicate, i.unique, i.nulls_not_distinct, primary));
            rows.extend(i.keys.iter().map(|key| match &key.source {
                KeySource::Column(position) => {
                    row!(IndexKey: *position as i32, Value::Null, key.descending, key.nulls_first)
                }
                KeySource::Expression(text) => row!(IndexKey: Value::Null, &**text, key.descending, key.nulls_first),
            }));
        }
        Object::Sequence(s) => {
            let (ty, heap) = (s.ty.to_bytes().to_vec(), s.heap.0 as i64);
            let (table, column) = s.owner.map(|(table, column)| (table, column as i32)).unzip();
            rows.push(row!(Sequence: s.schema, &*s.name, ty, heap, s.start, s.increment, s.minimum, s.maximum, s.cycle, table, column));
        }
        Object::Type(t) => {
            rows.push(row!(Type: t.schema, &*t.name, t.array_oid, matches!(t.shape, TypeShape::Enum(_))));
            match &t.shape {
                TypeShape::Enum(labels) => rows.extend(labels.iter().map(|l| row!(Label: &*l.name, l.oid, l.order))),
                TypeShape::Composite(columns) => rows.extend(column_rows(columns)?),
            }
        }
    }
    Ok(rows)
}

pub(super) fn of_statistics(statistics: &Statistics) -> Result<Vec<Row>> {
    let row = |c: &ColumnStatistics| {
        let (values, histogram) = (pack(c.common.iter().map(|(value, _)| value))?, pack(&c.histogram)?);
        let (shares, width) = (array(Type::FLOAT8, c.common.iter().map(|(_, share)| *share))?, c.average_width as i32);
        Ok(
            row!(Statistics: statistics.rows, c.null_fraction, width, c.distinct, c.correlation, values, shares, histogram),
        )
    };
    statistics.columns.iter().map(row).collect()
}

/// Reads a row's columns in order. A struct expression evaluates its fields in the order written.
struct Fields<'a>(std::slice::Iter<'a, Value>);

impl Fields<'_> {
    fn int(&mut self) -> Option<i64> {
        self.0.next()?.as_int()
    }

    fn oid(&mut self) -> Option<Oid> {
        self.int().map(|oid| Oid(oid as u32))
    }

    fn float(&mut self) -> Option<f64> {
        self.0.next()?.as_float()
    }

    fn bool(&mut self) -> Option<bool> {
        self.0.next()?.as_bool()
    }

    fn text(&mut self) -> Option<String> {
        self.0.next()?.as_str().map(Into::into)
    }

    fn ty(&mut self) -> Option<Type> {
        Type::from_bytes(self.0.next()?.as_bytes()?.try_into().ok()?)
    }

    fn packed(&mut self) -> Option<Vec<Value>> {
        unpack(self.0.next()?.as_bytes()?)
    }

    fn list<T>(&mut self, item: impl Fn(Value) -> Option<T>) -> Option<Vec<T>> {
        Array::new(self.0.next()?.as_bytes()?).iter().map(|datum| item(datum.to_value())).collect()
    }

    fn oids(&mut self) -> Option<Vec<Oid>> {
        self.list(|value| Some(Oid(value.as_int()? as u32)))
    }
}

fn each<T>(rows: &[Row], table: SystemTable, read: impl Fn(&mut Fields<'_>) -> Option<T>) -> Option<Vec<T>> {
    rows.iter().filter(|row| row.0 == table).map(|row| read(&mut Fields(row.1.iter()))).collect()
}

fn columns(rows: &[Row]) -> Option<Vec<TableColumn>> {
    each(rows, SystemTable::Column, |f| {
        Some(TableColumn {
            name: f.text()?,
            ty: f.ty()?,
            typmod: f.int()? as i32,
            not_null: f.bool()?,
            default: f.text(),
            missing: f.packed()?.pop()?,
            generation: *GENERATIONS.get(f.int()? as usize)?,
            dropped: f.bool()?,
        })
    })
}

/// `rows` are one object's, in order. `None` if they make no sense.
pub(super) fn to_object(oid: Oid, rows: &[Row]) -> Option<Object> {
    let (table, head) = rows.first()?;
    let f = &mut Fields(head.iter());
    Some(match table {
        SystemTable::Schema => Object::Schema(Arc::new(Schema { oid, name: f.text()? })),
        SystemTable::Table => Object::Table(Arc::new(Table {
            oid,
            schema: f.oid()?,
            name: f.text()?,
            row_type: f.oid()?,
            row_array_type: f.oid()?,
            kind: match f.int() {
                Some(heap) => TableKind::Stored { heap: SegmentId(heap as u64), temporary: false, system: false },
                None => TableKind::View { query: f.text()?, search_path: f.oids()?, depends_on: f.oids()? },
            },
            columns: columns(rows)?,
            checks: each(rows, SystemTable::Check, |f| Some(Check { name: f.text()?, expression: f.text()? }))?,
        })),
        SystemTable::Index => Object::Index(Arc::new(Index {
            oid,
            schema: f.oid()?,
            name: f.text()?,
            table: f.oid()?,
            tree: SegmentId(f.int()? as u64),
            included: f.list(|value| Some(value.as_int()? as usize))?,
            predicate: f.text(),
            unique: f.bool()?,
            nulls_not_distinct: f.bool()?,
            constraint: f
                .bool()
                .map(|primary| if primary { IndexConstraint::PrimaryKey } else { IndexConstraint::Unique }),
            keys: each(rows, SystemTable::IndexKey, |f| {
                let source = match (f.int(), f.text()) {
                    (Some(position), _) => KeySource::Column(position as usize),
                    (None, text) => KeySource::Expression(text?),
                };
                Some(IndexKey { source, descending: f.bool()?, nulls_first: f.bool()? })
            })?,
        })),
        SystemTable::Sequence => Object::Sequence(Arc::new(Sequence {
            oid,
            schema: f.oid()?,
            name: f.text()?,
            ty: f.ty()?,
            heap: SegmentId(f.int()? as u64),
            start: f.int()?,
            increment: f.int()?,
            minimum: f.int()?,
            maximum: f.int()?,
            cycle: f.bool()?,
            owner: f.oid().zip(f.int().map(|column| column as usize)),
        })),
        SystemTable::Type => Object::Type(Arc::new(UserType {
            oid,
            schema: f.oid()?,
            name: f.text()?,
            array_oid: f.oid()?,
            shape: if f.bool()? {
                let label =
                    |f: &mut Fields<'_>| Some(EnumLabel { name: f.text()?.into(), oid: f.oid()?, order: f.float()? });
                TypeShape::Enum(each(rows, SystemTable::Label, label)?.into())
            } else {
                TypeShape::Composite(columns(rows)?)
            },
        })),
        _ => return None,
    })
}

pub(super) fn to_statistics(table: Oid, rows: &[Row]) -> Option<Statistics> {
    let columns = each(rows, SystemTable::Statistics, |f| {
        f.float()?;
        Some(ColumnStatistics {
            null_fraction: f.float()?,
            average_width: f.int()? as u32,
            distinct: f.float()?,
            correlation: f.float()?,
            common: f.packed()?.into_iter().zip(f.list(|share| share.as_float())?).collect(),
            histogram: f.packed()?,
        })
    });
    Some(Statistics { table, rows: rows.first()?.1.first()?.as_float()?, columns: columns? })
}
