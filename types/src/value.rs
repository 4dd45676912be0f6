//! Single values: [`Value`] owns one, and [`Datum`] borrows one from a column, an array or a record.

use std::hash::{Hash, Hasher};

use crate::Numeric;

/// One owned scalar, for constants, parameters and the catalog. Its [`Type`](crate::Type) travels beside it.
///
/// `==` and `Hash` go by representation (1.0 differs from 1.00, NaN equals itself), not by SQL's rules.
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Numeric(Numeric),
    Bytes(Vec<u8>),
}

/// One borrowed scalar. The accessors give a zero value for NULL or another layout.
#[derive(Clone, Debug, Default)]
pub enum Datum<'a> {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Numeric(Numeric),
    Bytes(&'a [u8]),
}

impl Value {
    pub fn text(text: impl Into<String>) -> Value {
        Value::Bytes(text.into().into_bytes())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Value::Bool(value) = self { Some(*value) } else { None }
    }

    pub fn as_int(&self) -> Option<i64> {
        if let Value::Int(value) = self { Some(*value) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        if let Value::Float(value) = self { Some(*value) } else { None }
    }

    pub fn as_numeric(&self) -> Option<&Numeric> {
        if let Value::Numeric(value) = self { Some(value) } else { None }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Value::Bytes(value) = self { Some(value) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    #[inline]
    pub fn datum(&self) -> Datum<'_> {
        match self {
            Value::Null => Datum::Null,
            Value::Bool(value) => Datum::Bool(*value),
            Value::Int(value) => Datum::Int(*value),
            Value::Float(value) => Datum::Float(*value),
            Value::Numeric(value) => Datum::Numeric(value.clone()),
            Value::Bytes(value) => Datum::Bytes(value),
        }
    }
}

impl<'a> Datum<'a> {
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Datum::Null)
    }

    #[inline]
    pub fn bool(&self) -> bool {
        matches!(self, Datum::Bool(true))
    }

    #[inline]
    pub fn int(&self) -> i64 {
        if let Datum::Int(value) = self { *value } else { 0 }
    }

    #[inline]
    pub fn float(&self) -> f64 {
        if let Datum::Float(value) = self { *value } else { 0.0 }
    }

    #[inline]
    pub fn numeric(&self) -> &Numeric {
        if let Datum::Numeric(value) = self { value } else { const { &Numeric::ZERO } }
    }

    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        if let Datum::Bytes(value) = self { value } else { &[] }
    }

    #[inline]
    pub fn text(&self) -> &'a str {
        as_text(self.bytes())
    }

    /// About what one pass over the value costs, as [`spend`](crate::spend) counts.
    #[inline]
    pub fn cost(&self) -> usize {
        match self {
            Datum::Bytes(bytes) => bytes.len(),
            Datum::Numeric(value) => value.cost(),
            Datum::Null | Datum::Bool(_) | Datum::Int(_) | Datum::Float(_) => 0,
        }
    }

    pub fn to_value(&self) -> Value {
        match self {
            Datum::Null => Value::Null,
            Datum::Bool(value) => Value::Bool(*value),
            Datum::Int(value) => Value::Int(*value),
            Datum::Float(value) => Value::Float(*value),
            Datum::Numeric(value) => Value::Numeric(value.clone()),
            Datum::Bytes(value) => Value::Bytes(value.to_vec()),
        }
    }
}

/// Views the bytes of a string value, which every way into the server has checked to be UTF-8.
#[inline]
pub fn as_text(bytes: &[u8]) -> &str {
    if bytes.len() < 64 && bytes.is_ascii() {
        // SAFETY: ASCII is UTF-8.
        return unsafe { std::str::from_utf8_unchecked(bytes) };
    }
    simdutf8::basic::from_utf8(bytes).expect("string values are UTF-8")
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Value::Null, Value::Null) => true,
            (Value::Bool(a), Value::Bool(b)) => a == b,
            (Value::Int(a), Value::Int(b)) => a == b,
            (Value::Float(a), Value::Float(b)) => a.to_bits() == b.to_bits(),
            (Value::Numeric(a), Value::Numeric(b)) => a == b && a.scale() == b.scale(),
            (Value::Bytes(a), Value::Bytes(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Null => state.write_u8(0),
            Value::Bool(value) => value.hash(state),
            Value::Int(value) => value.hash(state),
            Value::Float(value) => value.to_bits().hash(state),
            Value::Numeric(value) => value.as_scaled().hash(state),
            Value::Bytes(value) => value.hash(state),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => |$value:ident| $result:expr,)*) => {
        $(impl From<$source> for Value {
            fn from($value: $source) -> Value {
                $result
            }
        })*
    };
}

value_from! {
    bool => |value| Value::Bool(value),
    u8 => |value| Value::Int(value.into()),
    usize => |value| Value::Int(value as i64),
    i16 => |value| Value::Int(value.into()),
    i32 => |value| Value::Int(value.into()),
    i64 => |value| Value::Int(value),
    crate::Oid => |value| Value::Int(value.0.into()),
    f64 => |value| Value::Float(value),
    Numeric => |value| Value::Numeric(value),
    &str => |value| Value::text(value),
    String => |value| Value::text(value),
    Vec<u8> => |value| Value::Bytes(value),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Value {
        value.map_or(Value::Null, Into::into)
    }
}
