//! Aggregates whose state is one value of their argument's type: `min`, `max`, `any_value`, and the logical ones.

use cottle_types::{
    Accumulator, AccumulatorFactory, AggregateKind, Body, Builder, Call, Collating, Datum, Function, KeyOrder, Kind,
    Layout, Result, Row, Type, Value, compare_datums,
};

use super::{State, folds, grouped};
use crate::integer;

/// The state of `max`, or else of `min`, over values that are held as integers.
#[derive(Clone, Default)]
struct IntegerExtreme<const MAX: bool>(Option<i64>);

impl<const MAX: bool> IntegerExtreme<MAX> {
    #[inline]
    fn fold(&mut self, _: &Call<'_>, &value: &i64) -> Result<()> {
        let best = self.0.unwrap_or(value);
        self.0 = Some(if MAX { best.max(value) } else { best.min(value) });
        Ok(())
    }
}

impl<const MAX: bool> State for IntegerExtreme<MAX> {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    folds!(i64);

    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()> {
        other.0.map_or(Ok(()), |value| self.fold(call, &value))
    }
}

const MIN: u8 = 0;
const MAX: u8 = 1;
const ANY: u8 = 2;
const AND: u8 = 3;
const OR: u8 = 4;
const XOR: u8 = 5;

/// The value so far, which each row changes as `RULE` says.
#[derive(Clone, Default)]
struct Kept<const RULE: u8>(Value);

fn bitwise(rule: u8, a: i64, b: i64) -> i64 {
    match rule {
        AND => a & b,
        OR => a | b,
        _ => a ^ b,
    }
}

impl<const RULE: u8> Kept<RULE> {
    #[inline]
    fn fold(&mut self, call: &Call<'_>, value: Datum<'_>) -> Result<()> {
        match (&mut self.0, RULE) {
            _ if value.is_null() => {}
            (kept @ Value::Null, _) => *kept = value.to_value(),
            (kept, MIN | MAX) => {
                let order = compare_datums(call.arguments[0], &value, &kept.datum(), call.environment)?;
                // Of equal numbers, such as 1.0 and 1.00, PostgreSQL keeps the last.
                let replaces_equal = call.result.kind != Kind::Bpchar && call.result.kind != Kind::Interval;
                if order == (RULE == MAX).cmp(&(RULE == MIN))
                    || (order.is_eq() && replaces_equal && kept.as_bytes() != Some(value.bytes()))
                {
                    *kept = value.to_value();
                }
            }
            (_, ANY) => {}
            (Value::Bool(kept), _) => *kept = bitwise(RULE, (*kept).into(), value.bool().into()) != 0,
            (Value::Int(kept), _) => *kept = bitwise(RULE, *kept, value.int()),
            (Value::Bytes(kept), _) if kept.len() == value.bytes().len() => {
                for (bit, &other) in kept.iter_mut().zip(value.bytes()) {
                    *bit = b'0' | bitwise(RULE, (*bit).into(), other.into()) as u8;
                }
            }
            _ => cottle_types::bail!(STRING_DATA_LENGTH_MISMATCH, "cannot combine bit strings of different sizes"),
        }
        Ok(())
    }
}

impl<const RULE: u8> State for Kept<RULE> {
    const COPY: Option<fn(&Self) -> Self> = Some(Self::clone);

    #[inline]
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.fold(row.call, row.datum(0))
    }

    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()> {
        self.fold(call, other.0.datum())
    }

    #[inline]
    fn heap_size(&self) -> usize {
        self.0.as_bytes().map_or(0, <[u8]>::len)
    }
}

fn kept<const RULE: u8>(call: &Call<'_>, _: &[KeyOrder]) -> Box<dyn Accumulator> {
    match (call.result.layout() == Layout::Int && call.result.kind != Kind::Enum, RULE) {
        (true, MIN) => grouped::<IntegerExtreme<false>>(|state, _, out| out.put(state.0)),
        (true, MAX) => grouped::<IntegerExtreme<true>>(|state, _, out| out.put(state.0)),
        _ => grouped::<Kept<RULE>>(|state, _, out| out.put(state.0.datum())),
    }
}

fn add<'b>(b: &'b mut Builder, name: &'static str, ty: Type, create: AccumulatorFactory) -> &'b mut Function {
    b.add(Function::typed(name, &[ty], ty, Body::Aggregate(AggregateKind::Plain, create)))
}

/// `min` and `max` of a type that has an order.
pub(crate) fn declare_extremes(b: &mut Builder, ty: Type) {
    add(b, "min", ty, kept::<MIN>).collating(Collating::Order).infallible().known_as(cottle_types::Semantics::Minimum);
    add(b, "max", ty, kept::<MAX>).collating(Collating::Order).infallible().known_as(cottle_types::Semantics::Maximum);
}

pub(super) fn declare(b: &mut Builder) {
    let ordered = [
        [Type::INT2, Type::INT4, Type::INT8, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC, Type::TEXT],
        [Type::BPCHAR, Type::BYTEA, Type::DATE, Type::TIME, Type::TIMETZ, Type::TIMESTAMP, Type::TIMESTAMPTZ],
        [Type::INTERVAL, Type::OID, Type::TID, Type::INET, Type::ANYENUM, Type::ANYARRAY, Type::RECORD],
    ];
    for &ty in ordered.as_flattened().iter().chain(&[Type::XID8]) {
        declare_extremes(b, ty);
    }
    add(b, "any_value", Type::ANYELEMENT, kept::<ANY>);
    add(b, "bool_and", Type::BOOL, kept::<AND>).infallible();
    add(b, "every", Type::BOOL, kept::<AND>).infallible();
    add(b, "bool_or", Type::BOOL, kept::<OR>).infallible();
    for ty in integer::TYPES.into_iter().chain([Type::BIT]) {
        add(b, "bit_and", ty, kept::<AND>);
        add(b, "bit_or", ty, kept::<OR>);
        add(b, "bit_xor", ty, kept::<XOR>);
    }
}
