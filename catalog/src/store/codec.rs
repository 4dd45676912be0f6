//! The bytes in which definitions are kept. `docs/storage-format.md` specifies them.
//!
//! An integer is a base-128 varint, zigzagged if signed. A list or a string is its length and then its items. An
//! option or an enum is the number of its variant and then that variant's fields. Named fields are the fixed ones in
//! order, and then the tagged ones, by which a definition grows.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{IndexMethod, Kind, Oid, PlainEnvironment, Type, Value, input_text, to_text};

/// How a row of the catalog's table is encoded. Each row says which, by this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// Format 1, which has only fixed fields. It is read and never written.
    Fixed = 1,
    Tagged = 2,
}

/// Why bytes give no definition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Damaged,
    /// They hold a variant or a needed field that a later version has added.
    TooNew,
}

/// What a reader that does not know a tagged field does about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Importance {
    /// It skips the field, which is lost if it writes the definition again. No answer may depend on such a field.
    Skippable = 0,
    /// It refuses to start.
    Needed = 1,
}

/// The part of a stored definition that is still to be read.
pub struct Reader<'b> {
    bytes: &'b [u8],
    encoding: Encoding,
}

/// A tagged field that has been found, and not yet decoded.
pub struct TaggedField<'b> {
    pub tag: u64,
    importance: Importance,
    bytes: &'b [u8],
}

/// Ends the tagged fields. No field has the tag 0.
pub const END_OF_FIELDS: u8 = 0;

impl<'b> Reader<'b> {
    /// Takes the next tagged field, or the mark that ends them.
    pub fn tagged_field(&mut self) -> Result<Option<TaggedField<'b>>, Unreadable> {
        let key = match self.encoding {
            Encoding::Fixed => return Ok(None),
            Encoding::Tagged => u64::read(self)?,
        };
        if key == u64::from(END_OF_FIELDS) {
            return Ok(None);
        }
        let length = usize::read(self)?;
        let bytes = self.bytes.split_off(..length).ok_or(Unreadable::Damaged)?;
        let importance = if key & 1 == 1 { Importance::Needed } else { Importance::Skippable };
        Ok(Some(TaggedField { tag: key >> 1, importance, bytes }))
    }
}

impl TaggedField<'_> {
    /// Writes a field unless it has its default, so that only definitions that use an addition show it.
    pub fn write<T: Stored>(tag: u64, importance: Importance, value: &T, default: &T, out: &mut Vec<u8>) {
        let bytes = value.to_stored();
        if bytes != default.to_stored() {
            (tag << 1 | importance as u64).write(out);
            bytes.write(out);
        }
    }

    /// The value of a field whose tag the reader knows.
    pub fn value<T: Stored>(&self) -> Result<T, Unreadable> {
        T::from_stored(self.bytes, Encoding::Tagged)
    }

    /// Passes over a field whose tag the reader does not know, if its writer allows that.
    pub fn skip(&self) -> Result<(), Unreadable> {
        match self.importance {
            Importance::Skippable => Ok(()),
            Importance::Needed => Err(Unreadable::TooNew),
        }
    }
}

/// What can be written to the catalog's table and read back. [`stored!`](crate::stored) implements it.
pub trait Stored: Sized {
    /// Appends the value, in [`Encoding::Tagged`].
    fn write(&self, out: &mut Vec<u8>);

    /// Takes a value from the front of the reader's bytes.
    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable>;

    fn to_stored(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    /// The value that all of `bytes` hold.
    fn from_stored(bytes: &[u8], encoding: Encoding) -> Result<Self, Unreadable> {
        let mut reader = Reader { bytes, encoding };
        let value = Self::read(&mut reader)?;
        if reader.bytes.is_empty() { Ok(value) } else { Err(Unreadable::Damaged) }
    }
}

/// Implements [`Stored`] for a struct by its fields, or for an enum by its variants' numbers and fields.
///
/// The fixed fields of a released type never change. A new field is one line after `tagged`, with a tag that the type
/// has never used, its [`Importance`], and the value that it has in definitions that lack it, which never changes
/// either. A variant with named fields grows in the same way.
///
/// ```text
/// stored! {
///     Schema { oid, name } tagged {
///         1 => Needed is_sealed = false,
///         2 => Skippable usual_size = None,
///     }
/// }
/// ```
#[macro_export]
macro_rules! stored {
    (@write $out:ident; $($field:ident)*; $($tag:literal => $importance:ident $added:ident = $default:expr),*) => {{
        $($crate::Stored::write($field, $out);)*
        $($crate::TaggedField::write($tag, $crate::Importance::$importance, $added, &$default, $out);)*
        $out.push($crate::END_OF_FIELDS);
    }};
    (@read $reader:ident; $($path:ident)::+; $($field:ident)*;
        $($tag:literal => $importance:ident $added:ident = $default:expr),*) => {{
        $(let $field = $crate::Stored::read($reader)?;)*
        $(let mut $added = $default;)*
        while let Some(found) = $reader.tagged_field()? {
            $(if found.tag == $tag {
                $added = found.value()?;
                continue;
            })*
            found.skip()?;
        }
        $($path)::+ { $($field,)* $($added,)* }
    }};
    (@variant $reader:ident; $variant:ident;) => { Self::$variant };
    (@variant $reader:ident; $variant:ident; ($only:ident)) => { Self::$variant($crate::Stored::read($reader)?) };
    (@variant $reader:ident; $variant:ident; { $($rest:tt)* }) => {
        $crate::stored!(@read $reader; Self::$variant; $($rest)*)
    };
    (enum $name:ty { $(
        $number:literal => $variant:ident $(($only:ident))? $(
            { $($field:ident),* }
            $(tagged { $($tag:literal => $importance:ident $added:ident = $default:expr),* $(,)? })?
        )?
    ),* $(,)? }) => {
        impl $crate::Stored for $name {
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($only))? $({ $($field,)* $($($added,)*)? })? => {
                        out.push($number);
                        $($crate::Stored::write($only, out);)?
                        $($crate::stored!(@write out; $($field)*; $($($tag => $importance $added = $default),*)?);)?
                    })*
                }
            }

            fn read(reader: &mut $crate::Reader<'_>) -> ::std::result::Result<Self, $crate::Unreadable> {
                match <u8 as $crate::Stored>::read(reader)? {
                    $($number => Ok($crate::stored!(@variant reader; $variant; $(($only))? $({
                        $($field)*; $($($tag => $importance $added = $default),*)?
                    })?)),)*
                    _ => Err($crate::Unreadable::TooNew),
                }
            }
        }
    };
    ($name:ty { $($field:ident),* $(,)? }
        $(tagged { $($tag:literal => $importance:ident $added:ident = $default:expr),* $(,)? })?) => {
        impl $crate::Stored for $name {
            fn write(&self, out: &mut Vec<u8>) {
                let Self { $($field,)* $($($added,)*)? } = self;
                $crate::stored!(@write out; $($field)*; $($($tag => $importance $added = $default),*)?);
            }

            fn read(reader: &mut $crate::Reader<'_>) -> ::std::result::Result<Self, $crate::Unreadable> {
                Ok($crate::stored!(@read reader; Self; $($field)*; $($($tag => $importance $added = $default),*)?))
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

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = u8::read(reader)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Unreadable::Damaged)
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

            fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
                let $raw = <$other>::read(reader)?;
                let convert = |$raw: $other| -> Option<Self> { $from };
                convert($raw).ok_or(Unreadable::Damaged)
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
    crate::Privileges: |it| it.0, |raw: u32| Some(crate::Privileges(raw));
    SegmentId: |it| it.0, |raw: u64| Some(SegmentId(raw));
    String: |it| it.as_bytes().to_vec(), |raw: Vec<u8>| String::from_utf8(raw).ok();
    Arc<str>: |it| it.to_string(), |raw: String| Some(raw.into());
    cottle_types::Numeric:
        |it| to_text(Type::NUMERIC, &Value::Numeric(it.clone()).datum(), &PlainEnvironment).unwrap_or_default(),
        |raw: String| input_text(Type::NUMERIC, -1, &raw, &PlainEnvironment).ok()?.as_numeric().cloned();
}

stored!(enum Value { 0 => Null, 1 => Bool(it), 2 => Int(it), 3 => Float(it), 4 => Numeric(it), 5 => Bytes(it) });

impl Stored for Type {
    fn write(&self, out: &mut Vec<u8>) {
        self.to_bytes().to_vec().write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let ty = Type::from_bytes(Vec::read(reader)?.try_into().map_err(|_| Unreadable::Damaged)?);
        match reader.encoding {
            _ if !ty.is_known() => Err(Unreadable::TooNew),
            Encoding::Fixed => Ok(crate::upgrade::present_form(ty)),
            Encoding::Tagged => Ok(ty),
        }
    }
}

impl Stored for &'static IndexMethod {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(self.code);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let code = u8::read(reader)?;
        IndexMethod::ALL.iter().copied().find(|method| method.code == code).ok_or(Unreadable::TooNew)
    }
}

impl Stored for Kind {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(self.code());
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let kind = Kind::of_code(u8::read(reader)?);
        if Type::new(Oid::INVALID, kind).is_known() { Ok(kind) } else { Err(Unreadable::TooNew) }
    }
}

impl Stored for u8 {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        reader.bytes.split_off_first().copied().ok_or(Unreadable::Damaged)
    }
}

impl<T: Stored> Stored for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        if bool::read(reader)? { T::read(reader).map(Some) } else { Ok(None) }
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

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        (0..usize::read(reader)?).map(|_| T::read(reader)).collect()
    }
}

impl<T: Stored> Stored for Arc<[T]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Vec::read(reader).map(Arc::from)
    }
}

impl<T: Stored> Stored for Arc<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        T::read(reader).map(Arc::new)
    }
}

impl<T: Stored> Stored for Box<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        T::read(reader).map(Box::new)
    }
}

impl<A: Stored, B: Stored> Stored for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Ok((A::read(reader)?, B::read(reader)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_as_they_went() {
        let values = vec![i64::MIN.into(), i64::MAX.into(), (-1).into(), 0.25.into(), "é".into(), Value::Null];
        assert_eq!(Vec::<Value>::from_stored(&values.to_stored(), Encoding::Tagged), Ok(values));
    }

    #[test]
    fn bytes_that_are_cut_short_or_left_over_are_refused() {
        let bytes = vec![(Oid(70_000), "name".to_owned())].to_stored();
        let read = |bytes: &[u8]| Vec::<(Oid, String)>::from_stored(bytes, Encoding::Tagged);
        assert!((0..bytes.len()).all(|length| read(&bytes[..length]).is_err()));
        assert!(read(&[&bytes[..], &[0]].concat()).is_err());
    }

    #[derive(Debug, PartialEq)]
    struct Early {
        name: String,
    }

    #[derive(Debug, PartialEq)]
    struct Late {
        name: String,
        hint: u32,
        rule: Option<String>,
    }

    #[derive(Debug, PartialEq)]
    enum Shape {
        Point,
        Box { width: u32, depth: u32 },
    }

    stored! { Early { name } }
    stored! { Late { name } tagged { 1 => Skippable hint = 7, 2 => Needed rule = None } }
    stored!(enum Shape { 0 => Point, 1 => Box { width } tagged { 1 => Needed depth = 1 } });

    #[test]
    fn fields_that_are_missing_have_their_defaults() {
        let late = || Late { name: "a".into(), hint: 7, rule: None };
        let early = Early { name: "a".into() }.to_stored();
        assert_eq!(late().to_stored(), early);
        assert_eq!(Late::from_stored(&early, Encoding::Tagged), Ok(late()));
        assert_eq!(Late::from_stored(&[1, b'a'], Encoding::Fixed), Ok(late()));
        assert_eq!(Shape::from_stored(&[1, 5], Encoding::Fixed), Ok(Shape::Box { width: 5, depth: 1 }));
    }

    #[test]
    fn an_earlier_reader_skips_only_what_it_may() {
        let read = |late: Late| Vec::<Early>::from_stored(&vec![late].to_stored(), Encoding::Tagged);
        assert_eq!(read(Late { name: "a".into(), hint: 300, rule: None }), Ok(vec![Early { name: "a".into() }]));
        assert_eq!(read(Late { name: "a".into(), hint: 7, rule: Some("b".into()) }), Err(Unreadable::TooNew));
        assert_eq!(Shape::from_stored(&[2], Encoding::Tagged), Err(Unreadable::TooNew));
    }

    #[test]
    fn tagged_fields_come_back_as_they_went() {
        let all = (
            Late { name: "a".into(), hint: 0, rule: Some("b".into()) },
            vec![Shape::Point, Shape::Box { width: 2, depth: 3 }],
        );
        assert_eq!(Stored::from_stored(&all.to_stored(), Encoding::Tagged), Ok(all));
    }
}
