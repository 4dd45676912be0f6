//! Converts single values as PL/pgSQL's assignments do, and takes rows apart and puts them together.

use std::sync::Arc;

use cottle_optimizer::{RoutineStatement, Variable, Variables};
use cottle_parser::syntax::ExprKind;
use cottle_types::{Composite, Datum, Field, Kind, Member, Result, Type, Value, check_stack};

use crate::statement::{Nested, Passed, Purpose, SessionState};

/// A row, taken apart.
#[derive(Clone)]
pub(super) struct Fields {
    /// A composite type, or `record`.
    pub ty: Type,
    pub shape: Arc<[Field]>,
    pub values: Vec<Value>,
}

pub(crate) fn pack<'a>(ty: Type, shape: &[Field], values: impl IntoIterator<Item = &'a Value>) -> Result<Value> {
    let mut bytes = Vec::new();
    let members =
        shape.iter().zip(values).map(|(field, value)| Member { name: &field.name, ty: field.ty, value: value.datum() });
    Composite::write(ty.base(), members, &mut bytes).map(|()| bytes.into())
}

/// `None` for NULL.
pub(super) fn unpack(state: &SessionState, value: &Value) -> Result<Option<Fields>> {
    let Some(record) = value.as_bytes().map(Composite::new) else { return Ok(None) };
    let ty = Type::new(record.type_oid(), Kind::Record);
    let shape = match ty {
        Type::RECORD => {
            let field = |(name, member): (String, Member<'_>)| {
                Field::new(name, if member.ty == Type::UNKNOWN { Type::TEXT } else { member.ty })
            };
            record.field_names(state)?.into_iter().zip(record.fields()).map(field).collect()
        }
        _ => state.shape_of(ty)?,
    };
    // A value may be older than a change to its type.
    let mut members = record.fields();
    let value = |field: &Field| match members.next() {
        Some(member) if member.ty.kind != field.ty.kind && member.ty != Type::UNKNOWN => {
            cast(state, member.value.to_value(), member.ty, field.ty, -1)
        }
        member => Ok(member.map_or(Value::Null, |member| member.value.to_value())),
    };
    Ok(Some(Fields { ty, values: shape.iter().map(value).collect::<Result<_>>()?, shape }))
}

/// Converts a row's values to other fields, by position. Those that are missing are NULL.
pub(super) fn cast_fields(state: &SessionState, row: Fields, to: &[Field]) -> Result<Vec<Value>> {
    let mut given = row.shape.iter().zip(row.values);
    let convert = |to: &Field| match given.next() {
        Some((from, value)) if (from.ty, from.typmod) == (to.ty, to.typmod) => Ok(value),
        Some((from, value)) => cast(state, value, from.ty, to.ty, to.typmod),
        None => cast(state, Value::Null, state.catalog().base_type(to.ty, -1).0, to.ty, -1),
    };
    to.iter().map(convert).collect()
}

/// Whether rows of one shape are rows of the other, with no field converted.
pub(super) fn fits_as_it_is(from: &[Field], to: &[Field]) -> bool {
    let fits = |(from, to): (&Field, &Field)| from.ty == to.ty && (to.typmod < 0 || from.typmod == to.typmod);
    from.len() == to.len() && from.iter().zip(to).all(fits)
}

/// Whether it is plain from the types alone that every value of one is a value of the other.
#[inline]
pub(super) fn needs_no_cast(from: Type, to: Type, typmod: i32) -> bool {
    (from == to && typmod < 0) || matches!((from, to), (Type::INT2 | Type::INT4, Type::INT4 | Type::INT8))
}

/// By an assignment cast if there is one, and otherwise by way of text.
#[inline]
pub(super) fn cast(state: &SessionState, value: Value, from: Type, to: Type, typmod: i32) -> Result<Value> {
    match (from, to, &value) {
        _ if needs_no_cast(from, to, typmod) => Ok(value),
        (Type::INT8, Type::INT4, Value::Int(number)) if i32::try_from(*number).is_ok() => Ok(value),
        _ => convert(state, value, from, to, typmod),
    }
}

fn convert(state: &SessionState, value: Value, from: Type, to: Type, typmod: i32) -> Result<Value> {
    check_stack()?;
    if value.is_null() && to.builtin().is_some() || to == Type::RECORD && from.kind == Kind::Record || to == Type::VOID
    {
        return Ok(value);
    }
    if from.kind == Kind::Record && to.kind == Kind::Record && from.base() != to.base() {
        let shape = state.shape_of(to)?;
        let row = unpack(state, &value)?.map(|row| pack(to, &shape, &cast_fields(state, row, &shape)?)).transpose()?;
        return cast(state, row.unwrap_or_default(), to.base(), to, -1);
    }
    let memos = state.nested_plans.of_conversion(from, to, typmod);
    let mut memo = memos.take(state, &[], || plan_conversion(state, from, to, typmod))?;
    let converted = memo.evaluate(state, Passed { values: vec![value, Value::Null], read_only: true })?;
    memos.give_back(memo);
    Ok(converted.1)
}

/// The plan that converts its first parameter as an assignment does. It ignores its second.
pub(super) fn plan_conversion(state: &SessionState, from: Type, to: Type, typmod: i32) -> Result<Nested> {
    let target = ExprKind::Column(vec!["target".into()]).at(0);
    let list =
        [Variable::new(vec!["source".into()], from), Variable { typmod, ..Variable::new(vec!["target".into()], to) }];
    let statement = RoutineStatement {
        variables: Variables { list: &list, ..Variables::default() },
        part: Some((&target, &[])),
        ..Default::default()
    };
    state.plan_nested("SELECT source", statement, Purpose::default())
}

/// A value that a client sent for a parameter. If its type is a domain, it is fitted to that and checked.
#[inline]
pub(crate) fn admit_parameter(state: &SessionState, ty: Type, value: Value) -> Result<Value> {
    if !ty.may_be_domain() || state.current_catalog().domain(ty.oid).is_none() {
        return Ok(value);
    }
    convert(state, value, state.catalog().base_type(ty, -1).0, ty, -1)
}

/// Fails if the value breaks a constraint of the type, which need not be a domain.
pub(super) fn check_domain(state: &SessionState, ty: Type, value: &Datum<'_>) -> Result<()> {
    let catalog = state.catalog();
    let Some(cottle_catalog::Object::Type(domain)) =
        catalog.object(ty.oid).filter(|_| catalog.domain(ty.oid).is_some())
    else {
        return Ok(());
    };
    convert(state, value.to_value(), catalog.base_type(domain.ty(), -1).0, domain.ty(), -1).map(drop)
}
