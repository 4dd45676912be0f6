//! The bytes in which definitions are kept.
//!
//! An integer is a base-128 varint, zigzagged if signed. A list or a string is its length and then its items. An
//! option or an enum is the number of its variant and then that variant's fields. A struct is its fields in order.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{Oid, PlainEnvironment, Type, Value, input_text, to_text};

/// What can be written to the catalog's table and read back. [`stored!`](crate::stored) implements it.
pub trait Stored: Sized {
    fn write(&self, out: &mut Vec<u8>);

    /// Takes a value from the front of `bytes`. `None` if they hold none.
    fn read(bytes: &mut &[u8]) -> Option<Self>;

    fn to_stored(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    fn from_stored(mut bytes: &[u8]) -> Option<Self> {
        Self::read(&mut bytes).filter(|_| bytes.is_empty())
    }
}

/// Implements [`Stored`] for a struct by its fields, or for an enum by its variants' numbers and fields.
#[macro_export]
macro_rules! stored {
    (enum $name:ty { $($number:literal => $variant:ident $(($only:ident))? $({ $($field:ident),* })?),* $(,)? }) => {
        impl $crate::Stored for $name {
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($only))? $({ $($field),* })? => {
                        out.push($number);
                        $($crate::Stored::write($only, out);)?
                        $($($crate::Stored::write($field, out);)*)?
                    })*
                }
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                match *bytes.split_off_first()? {
                    $($number => {
                        $(let $only = $crate::Stored::read(bytes)?;)?
                        Some(Self::$variant $(($only))? $({ $($field: $crate::Stored::read(bytes)?),* })?)
                    })*
                    _ => None,
                }
            }
        }
    };
    ($name:ty { $($field:tt),* $(,)? }) => {
        impl $crate::Stored for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $($crate::Stored::write(&self.$field, out);)*
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::Stored::read(bytes)?),* })
            }
        }
    };
}

impl Stored for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *bytes.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }
}

/// Implements [`Stored`] by way of another type.
macro_rules! stored_as {
    ($($name:ty: |$it:ident| $to:expr, |$raw:ident: $other:ty| $from:expr;)*) => {
        $(impl Stored for $name {
            fn write(&self, out: &mut Vec<u8>) {
                let $it = self;
                <$other>::write(&$to, out);
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                let $raw = <$other>::read(bytes)?;
                $from
            }
        })*
    };
}

stored_as! {
    bool: |it| u64::from(*it), |raw: u64| Some(raw != 0);
    u32: |it| u64::from(*it), |raw: u64| raw.try_into().ok();
    usize: |it| *it as u64, |raw: u64| raw.try_into().ok();
    i64: |it| ((*it << 1) ^ (*it >> 63)) as u64, |raw: u64| Some((raw >> 1) as i64 ^ -((raw & 1) as i64));
    i32: |it| i64::from(*it), |raw: i64| raw.try_into().ok();
    f64: |it| it.to_bits().swap_bytes(), |raw: u64| Some(f64::from_bits(raw.swap_bytes()));
    Oid: |it| it.0, |raw: u32| Some(Oid(raw));
    SegmentId: |it| it.0, |raw: u64| Some(SegmentId(raw));
    String: |it| it.as_bytes().to_vec(), |raw: Vec<u8>| String::from_utf8(raw).ok();
    Arc<str>: |it| it.to_string(), |raw: String| Some(raw.into());
    Type: |it| it.to_bytes().to_vec(), |raw: Vec<u8>| Type::from_bytes(raw.try_into().ok()?);
    cottle_types::Numeric:
        |it| to_text(Type::NUMERIC, &Value::Numeric(it.clone()).datum(), &PlainEnvironment).unwrap_or_default(),
        |raw: String| input_text(Type::NUMERIC, -1, &raw, &PlainEnvironment).ok()?.as_numeric().cloned();
}

stored!(enum Value { 0 => Null, 1 => Bool(it), 2 => Int(it), 3 => Float(it), 4 => Numeric(it), 5 => Bytes(it) });

impl Stored for u8 {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off_first().copied()
    }
}

impl<T: Stored> Stored for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        if bool::read(bytes)? { T::read(bytes).map(Some) } else { Some(None) }
    }
}

fn write_list<T: Stored>(items: &[T], out: &mut Vec<u8>) {
    items.len().write(out);
    items.iter().for_each(|item| item.write(out));
}

impl<T: Stored> Stored for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        (0..usize::read(bytes)?).map(|_| T::read(bytes)).collect()
    }
}

impl<T: Stored> Stored for Arc<[T]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Vec::read(bytes).map(Arc::from)
    }
}

impl<T: Stored> Stored for Arc<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        T::read(bytes).map(Arc::new)
    }
}

impl<T: Stored> Stored for Box<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        T::read(bytes).map(Box::new)
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_as_they_went() {
        let values = vec![i64::MIN.into(), i64::MAX.into(), (-1).into(), 0.25.into(), "é".into(), Value::Null];
        assert_eq!(Vec::<Value>::from_stored(&values.to_stored()), Some(values));
    }

    #[test]
    fn bytes_that_are_cut_short_or_left_over_are_refused() {
        let bytes = vec![(Oid(70_000), "name".to_owned())].to_stored();
        let read = |bytes: &[u8]| Vec::<(Oid, String)>::from_stored(bytes);
        assert!((0..bytes.len()).all(|length| read(&bytes[..length]).is_none()));
        assert!(read(&[&bytes[..], &[0]].concat()).is_none());
    }
}
