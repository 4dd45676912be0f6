//! Functions that make records of JSON objects: `json_populate_record`, `json_to_recordset` and their kin.

use cottle_types::composite::forms::write_columns;
use cottle_types::interrupt::descend;
use cottle_types::{
    Array, Body, Builder, Column, Composite, Datum, Dimension, Environment, Field, Kind, Member, Result, Row,
    RowSource, StoredRows, Type, bail, forms,
};

use super::access::require;
use super::{Node, Shape, declare_both, put_text};

/// Appends the value of type `ty` that a node stands for. `base` gives the fields that a nested object leaves out.
fn convert(
    node: Node<'_>,
    (ty, typmod): (Type, i32),
    base: &Datum<'_>,
    environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
    descend()?;
    match (ty.kind, node.shape()) {
        (Kind::Json | Kind::Jsonb, shape) if shape != Shape::Null => put_text(ty, node.json()?.as_bytes(), out)?,
        (Kind::Array, shape) if !matches!(shape, Shape::Null | Shape::String) => {
            convert_array(node, (ty, typmod), environment, out)?
        }
        (Kind::Record, shape) if !matches!(shape, Shape::Null | Shape::String) => {
            let values = convert_object(node, &environment.composite_fields(ty.oid)?, base, environment)?;
            out.push_with(|buffer| write_columns(ty, &values, buffer))?;
        }
        _ => return forms::push_member(ty, typmod, node.text()?.as_deref(), environment, out),
    }
    environment.check_domain(ty, &out.datum(out.len() - 1))
}

/// Appends a JSON value as a value of a SQL type.
pub(super) fn push_converted(node: Node<'_>, call: &cottle_types::Call<'_>, out: &mut Column) -> Result<()> {
    convert(node, (call.result, call.typmod), &Datum::Null, call.environment, out)
}

/// The array has as many dimensions as the first element is deep.
fn convert_array(
    node: Node<'_>,
    (ty, typmod): (Type, i32),
    environment: &dyn Environment,
    out: &mut Column,
) -> Result<()> {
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
    level
        .into_iter()
        .try_for_each(|node| convert(node, (element, typmod), &Datum::Null, environment, &mut elements))?;
    out.push_with(|buffer| Array::write_each(element, &shape, &|index| elements.datum(index), buffer))
}

/// One column of one row for each field.
fn convert_object(
    node: Node<'_>,
    fields: &[Field],
    base: &Datum<'_>,
    environment: &dyn Environment,
) -> Result<Vec<(Type, Column)>> {
    let members = require(node, Shape::Object, "make a record of")?.members()?;
    let convert_field = |(index, field): (usize, &Field)| {
        let mut column = Column::of(field.ty);
        let base = if base.is_null() { Datum::Null } else { Composite::new(base.bytes()).get(index) };
        match members.iter().rfind(|member| member.0 == field.name) {
            Some(member) => convert(member.1, (field.ty, field.typmod), &base, environment, &mut column)?,
            None => environment.check_domain(field.ty, &base).map(|()| column.push_datum(base))?,
        }
        Ok((field.ty, column))
    };
    fields.iter().enumerate().map(convert_field).collect()
}

/// The record that supplies missing values, if the function takes one, and the fields of the result.
fn base_and_fields<'a>(a: &Row<'a>) -> Result<(Datum<'a>, Vec<Field>)> {
    if !a.call.columns.is_empty() && (a.count() == 1 || (a.ty(0) == Type::RECORD && a.is_null(0))) {
        return Ok((Datum::Null, a.call.columns.to_vec()));
    }
    let base = if a.count() > 1 { a.datum(0) } else { Datum::Null };
    let fields = match a.ty(0) {
        ty if a.count() > 1 && ty.kind != Kind::Record => bail!(DATATYPE_MISMATCH, "first argument must be a row type"),
        ty if a.count() > 1 && ty != Type::RECORD => a.environment().composite_fields(ty.oid)?.to_vec(),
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

fn put_record(a: &Row<'_>, fields: &[Field], values: &[(Type, Column)], out: &mut Column) -> Result<()> {
    let ty = if a.count() > 1 { a.ty(0) } else { Type::RECORD };
    let members = fields.iter().zip(values).map(|(field, (ty, column))| Member {
        name: &field.name,
        ty: *ty,
        value: column.datum(0),
    });
    out.push_with(|buffer| Composite::write(ty, members, buffer))?;
    a.environment().check_domain(ty, &out.datum(out.len() - 1))
}

fn record(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let ((base, fields), json) = (base_and_fields(a)?, a.count().min(2) - 1);
    if a.is_null(json) {
        return out.put(base);
    }
    put_record(a, &fields, &convert_object(Node::argument(a, json), &fields, &base, a.environment())?, out)
}

fn records(a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let ((base, fields), json) = (base_and_fields(a)?, a.count().min(2) - 1);
    let mut columns: Vec<Column> = a.call.columns.iter().map(|column| Column::of(column.ty)).collect();
    let mut wholes = Column::of(Type::RECORD);
    let array =
        (!a.is_null(json)).then(|| require(Node::argument(a, json), Shape::Array, "make records of")?.elements());
    for element in array.transpose()?.unwrap_or_default() {
        let values = convert_object(element, &fields, &base, a.environment())?;
        put_record(a, &fields, &values, &mut wholes)?;
        columns.iter_mut().zip(&values).for_each(|(column, value)| column.push_from(&value.1, 0));
    }
    Ok(StoredRows::boxed(if columns.is_empty() { vec![wholes] } else { columns }))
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
