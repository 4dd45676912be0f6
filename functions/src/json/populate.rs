//! Functions that make records of JSON objects: `json_populate_record`, `json_to_recordset` and their kin.

use std::sync::Arc;

use cottle_types::interrupt::descend;
use cottle_types::{
    Array, Body, Builder, Call, Column, Composite, Datum, Dimension, Field, Kind, Member, Result, Row, RowSource,
    StoredRows, Type, bail, forms,
};

use super::access::require;
use super::binary::Jsonb;
use super::{Node, Shape, declare_both, put_text};

/// The value of a `jsonb` for a type that is no domain and has no modifier, where going through text would give the same.
#[inline(always)]
fn as_stored(value: Jsonb<'_>, kind: Kind) -> Option<Datum<'_>> {
    Some(match (kind, value.shape()) {
        (_, Shape::Null) => Datum::Null,
        (Kind::Jsonb, _) => Datum::Bytes(value.0),
        (Kind::Text | Kind::Varchar, Shape::String) => Datum::Bytes(value.payload()),
        (Kind::Bool, Shape::Boolean) => Datum::Bool(value.is_true()),
        (Kind::Numeric, Shape::Number) => Datum::Numeric(value.number()),
        (Kind::Int2 | Kind::Int4 | Kind::Int8, Shape::Number) => match value.number().as_scaled()? {
            (whole, 0) => Datum::Int(crate::integer::fit(kind, Some(whole)).ok()?),
            _ => return None,
        },
        _ => return None,
    })
}

/// Appends the value of type `ty` that a node stands for. `base` gives the fields that a nested object leaves out.
fn convert(
    node: Node<'_>,
    (ty, typmod): (Type, i32),
    base: &Datum<'_>,
    call: &Call<'_>,
    out: &mut Column,
) -> Result<()> {
    if let Node::Binary(value) = node
        && typmod < 0
        && ty.builtin().is_some()
        && let Some(value) = as_stored(value, ty.kind)
    {
        return out.put(value);
    }
    descend()?;
    match (ty.kind, node.shape()) {
        (Kind::Json | Kind::Jsonb, shape) if shape != Shape::Null => put_text(ty, node.json()?.as_bytes(), out)?,
        (Kind::Array, shape) if !matches!(shape, Shape::Null | Shape::String) => {
            convert_array(node, (ty, typmod), call, out)?
        }
        (Kind::Record, shape) if !matches!(shape, Shape::Null | Shape::String) => {
            let fields = call.composite_fields(ty.oid)?;
            let mut values = columns_for(&fields);
            convert_object(node, &fields, base, call, &mut values)?;
            return put_record(ty, &fields, &values, call, out);
        }
        _ => return forms::push_member(ty, typmod, node.text()?.as_deref(), call.environment, out),
    }
    call.environment.check_domain(ty, &out.datum(out.len() - 1))
}

/// Appends a JSON value as a value of a SQL type.
pub(super) fn push_converted(node: Node<'_>, call: &Call<'_>, out: &mut Column) -> Result<()> {
    convert(node, (call.result, call.typmod), &Datum::Null, call, out)
}

/// The array has as many dimensions as the first element is deep.
fn convert_array(node: Node<'_>, (ty, typmod): (Type, i32), call: &Call<'_>, out: &mut Column) -> Result<()> {
    let (mut level, mut shape) = (vec![node], Vec::new());
    while shape.is_empty() || level.first().is_some_and(|first| first.shape() == Shape::Array) {
        let lists = level.iter().map(|node| node.elements()).collect::<Result<Vec<_>>>()?;
        if level.iter().any(|node| node.shape() != Shape::Array)
            || lists.iter().any(|list| list.len() != lists[0].len())
        {
            bail!(INVALID_TEXT_REPRESENTATION, "expected a JSON array whose sub-arrays have matching dimensions");
        }
        shape.push(Dimension::of(lists[0].len()));
        cottle_types::array::element_count(&shape)?;
        level = lists.concat();
    }
    let element = ty.element().unwrap_or(ty);
    let mut elements = Column::of(element);
    level.into_iter().try_for_each(|node| convert(node, (element, typmod), &Datum::Null, call, &mut elements))?;
    out.push_with(|buffer| Array::write_shaped(element, &shape, &elements, buffer))
}

fn columns_for(fields: &[Field]) -> Vec<Column> {
    fields.iter().map(|field| Column::of(field.ty)).collect()
}

/// Appends each field's value to its column.
fn convert_object(
    node: Node<'_>,
    fields: &[Field],
    base: &Datum<'_>,
    call: &Call<'_>,
    columns: &mut [Column],
) -> Result<()> {
    require(node, Shape::Object, "make a record of")?;
    // Text is read once, and not for each field.
    let members = if let Node::Text(_) = node { node.members()? } else { Vec::new() };
    let mut defaults = (!base.is_null()).then(|| Composite::new(base.bytes()).fields());
    for (field, column) in fields.iter().zip(columns) {
        let base = defaults.as_mut().and_then(Iterator::next).map_or(Datum::Null, |member| member.value);
        let member = match node {
            Node::Text(_) => members.iter().rfind(|member| member.0 == field.name).map(|member| member.1),
            Node::Binary(_) => node.member(field.name.as_bytes())?,
        };
        match member {
            Some(member) => convert(member, (field.ty, field.typmod), &base, call, column)?,
            None if field.ty.builtin().is_some() => column.push_datum(base),
            None => call.environment.check_domain(field.ty, &base).map(|()| column.push_datum(base))?,
        }
    }
    Ok(())
}

/// The record that supplies missing values, if the function takes one, and the fields of the result.
fn base_and_fields<'a>(a: &Row<'a>) -> Result<(Datum<'a>, Arc<[Field]>)> {
    if !a.call.columns.is_empty() && (a.count() == 1 || (a.ty(0) == Type::RECORD && a.is_null(0))) {
        return Ok((Datum::Null, a.call.columns.into()));
    }
    let base = if a.count() > 1 { a.datum(0) } else { Datum::Null };
    let fields: Arc<[Field]> = match a.ty(0) {
        ty if a.count() > 1 && ty.kind != Kind::Record => bail!(DATATYPE_MISMATCH, "first argument must be a row type"),
        ty if a.count() > 1 && ty != Type::RECORD => a.call.composite_fields(ty.oid)?,
        _ if !base.is_null() => {
            let record = Composite::new(base.bytes());
            record
                .field_names(a.environment())?
                .into_iter()
                .zip(record.fields())
                .map(|(name, field)| Field::new(name, field.ty))
                .collect()
        }
        _ => bail!(FEATURE_NOT_SUPPORTED, "could not determine row type for the function's result"),
    };
    if !a.call.columns.is_empty()
        && !a.call.columns.iter().map(|column| column.ty).eq(fields.iter().map(|field| field.ty))
    {
        bail!(DATATYPE_MISMATCH, "function return row and query-specified return row do not match");
    }
    Ok((base, fields))
}

/// Appends the record whose fields are the last rows of the columns, and checks it against its domain.
fn put_record(ty: Type, fields: &[Field], values: &[Column], call: &Call<'_>, out: &mut Column) -> Result<()> {
    let members = fields.iter().zip(values).map(|(field, column)| Member {
        name: &field.name,
        ty: field.ty,
        value: column.datum(column.len() - 1),
    });
    out.push_with(|buffer| Composite::write(ty, members, buffer))?;
    if ty == Type::RECORD { Ok(()) } else { call.environment.check_domain(ty, &out.datum(out.len() - 1)) }
}

fn record_type(a: &Row<'_>) -> Type {
    if a.count() > 1 { a.ty(0) } else { Type::RECORD }
}

fn record(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let ((base, fields), json) = (base_and_fields(a)?, a.count().min(2) - 1);
    if a.is_null(json) {
        return out.put(base);
    }
    let mut values = columns_for(&fields);
    convert_object(Node::argument(a, json), &fields, &base, a.call, &mut values)?;
    put_record(record_type(a), &fields, &values, a.call, out)
}

fn records(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let ((base, fields), json) = (base_and_fields(a)?, a.count().min(2) - 1);
    let (mut columns, mut wholes) = (columns_for(&fields), Column::of(Type::RECORD));
    let gives_wholes = a.call.columns.is_empty();
    if !a.is_null(json) {
        require(Node::argument(a, json), Shape::Array, "make records of")?.each_child(|_, element| {
            convert_object(element, &fields, &base, a.call, &mut columns)?;
            // The whole record is made, even if it is not wanted, where a domain may have to check it.
            if gives_wholes || record_type(a) != Type::RECORD {
                put_record(record_type(a), &fields, &columns, a.call, &mut wholes)?;
            }
            if gives_wholes {
                columns.iter_mut().for_each(Column::clear)
            } else {
                wholes.clear()
            }
            cottle_types::check_memory()
        })?;
    }
    Ok(StoredRows::boxed(if gives_wholes { vec![wholes] } else { columns }))
}

pub(super) fn declare(b: &mut Builder) {
    for (signature, body) in [
        ("json_populate_record(base anyelement, from_json json) anyelement", Body::Row(record)),
        ("json_populate_recordset(base anyelement, from_json json) anyelement", Body::Set(records)),
        ("json_to_record(json) record", Body::Row(record)),
        ("json_to_recordset(json) record", Body::Set(records)),
    ] {
        declare_both(b, None, signature, body, |function| _ = function.stable().lax());
    }
    b.scalar("jsonb_populate_record_valid(anyelement, jsonb) bool", |a, out| {
        match record(a, &mut Column::of(a.ty(0))) {
            Err(error) if !matches!(error.state.class(), "22" | "23") => Err(error),
            result => out.put(result.is_ok()),
        }
    })
    .stable()
    .lax();
}
