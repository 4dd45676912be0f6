//! Values of `record` and of composite types.
//!
//! The stored form describes itself: the type's OID (4 bytes) and the number of fields (2), then for each field its
//! type (10), the length of its name (1) and the name, and the length of its value (4, all ones for NULL) and the
//! value. Only an anonymous record holds names, since a composite type's may change.

pub mod forms;

use std::cmp::Ordering;

use crate::interrupt::descend;
use crate::stored::{self, at};
use crate::value::as_text;
use crate::{Datum, Environment, Oid, Result, Type, bail, check_size, compare_datums};

const NULL_LENGTH: u32 = u32::MAX;

/// One field of a [`Composite`].
#[derive(Clone, Debug)]
pub struct Member<'a> {
    /// Empty for a composite type's fields, and for those that SQL calls `f1`, `f2` and so on.
    pub name: &'a str,
    pub ty: Type,
    pub value: Datum<'a>,
}

struct StoredField<'a> {
    name: &'a [u8],
    ty: Type,
    /// `None` for NULL.
    value: Option<&'a [u8]>,
}

impl<'a> StoredField<'a> {
    #[inline(always)]
    fn member(&self) -> Member<'a> {
        let value = self.value.map_or(Datum::Null, |bytes| stored::read(self.ty.kind, bytes));
        Member { name: if self.name.is_empty() { "" } else { as_text(self.name) }, ty: self.ty, value }
    }
}

/// A view of a record value.
#[derive(Clone, Copy, Debug)]
pub struct Composite<'a> {
    bytes: &'a [u8],
}

impl<'a> Composite<'a> {
    /// Views the bytes that [`write`](Self::write) made.
    pub fn new(bytes: &'a [u8]) -> Composite<'a> {
        Composite { bytes }
    }

    /// Appends a value of `ty`, which is `record` or a composite type.
    pub fn write<'m>(ty: Type, members: impl IntoIterator<Item = Member<'m>>, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend_from_slice(&ty.oid.0.to_le_bytes());
        out.extend([0, 0]);
        let mut count = 0usize;
        for member in members {
            write_member(&member, ty == Type::RECORD, out);
            check_size(out.len() - start)?;
            count += 1;
        }
        let Ok(count) = u16::try_from(count) else { bail!(TOO_MANY_COLUMNS, "a record has too many fields") };
        out[start + 4..start + 6].copy_from_slice(&count.to_le_bytes());
        Ok(())
    }

    pub fn type_oid(&self) -> Oid {
        Oid(u32::from_le_bytes(at(self.bytes, 0)))
    }

    #[inline(always)]
    pub fn fields(&self) -> impl ExactSizeIterator<Item = Member<'a>> + use<'a> {
        self.stored_fields().map(|field| field.member())
    }

    /// The name and the type of each field, without reading its value.
    #[inline]
    pub fn headings(&self) -> impl ExactSizeIterator<Item = (&'a [u8], Type)> + use<'a> {
        self.stored_fields().map(|field| (field.name, field.ty))
    }

    #[inline(always)]
    fn stored_fields(&self) -> impl ExactSizeIterator<Item = StoredField<'a>> + use<'a> {
        let mut rest = &self.bytes[6..];
        (0..u16::from_le_bytes(at(self.bytes, 4))).map(move |_| {
            let ty = Type::from_bytes(at(rest, 0));
            let (name, tail) = rest[11..].split_at(rest[10].into());
            let length = u32::from_le_bytes(at(tail, 0));
            let bytes;
            (bytes, rest) = tail[4..].split_at(if length == NULL_LENGTH { 0 } else { length as usize });
            StoredField { name, ty, value: (length != NULL_LENGTH).then_some(bytes) }
        })
    }

    /// The value of a field, counted from zero. One that the type gained later is NULL.
    pub fn get(&self, index: usize) -> Datum<'a> {
        self.stored_fields().nth(index).map_or(Datum::Null, |field| field.member().value)
    }

    /// The name of each field, as SQL knows it.
    pub fn field_names(&self, environment: &dyn Environment) -> Result<Vec<String>> {
        let declared = if self.type_oid() == Type::RECORD.oid {
            None
        } else {
            Some(environment.composite_fields(self.type_oid())?)
        };
        let name = |(index, member): (usize, Member<'_>)| match declared.as_ref().and_then(|fields| fields.get(index)) {
            Some(field) => field.name.clone(),
            None if member.name.is_empty() => format!("f{}", index + 1),
            None => member.name.to_owned(),
        };
        Ok(self.fields().enumerate().map(name).collect())
    }
}

#[inline]
fn write_member(member: &Member<'_>, named: bool, out: &mut Vec<u8>) {
    out.extend_from_slice(&member.ty.to_bytes());
    if named && !member.name.is_empty() {
        let name = &member.name[..member.name.floor_char_boundary(u8::MAX.into())];
        out.push(name.len() as u8);
        out.extend_from_slice(name.as_bytes());
    } else {
        out.push(0);
    }
    out.extend_from_slice(&NULL_LENGTH.to_le_bytes());
    if !member.value.is_null() {
        let start = out.len();
        stored::write(member.ty.kind, &member.value, out);
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }
}

/// Orders two records field by field, checking each pair's types only when it is reached.
pub fn compare(a: &[u8], b: &[u8], collation: crate::Collation, environment: &dyn Environment) -> Result<Ordering> {
    descend()?;
    let (a, b) = (Composite::new(a), Composite::new(b));
    for (position, (left, right)) in (1..).zip(a.fields().zip(b.fields())) {
        let name = |ty| environment.type_name(ty, -1);
        if left.ty.oid != right.ty.oid {
            let (left, right) = (name(left.ty), name(right.ty));
            bail!(
                DATATYPE_MISMATCH,
                "cannot compare dissimilar column types {left} and {right} at record column {position}"
            );
        }
        if !left.ty.is_orderable() {
            bail!(UNDEFINED_FUNCTION, "could not identify a comparison function for type {}", name(left.ty));
        }
        match compare_datums(
            left.ty.collated(collation.of_field(position - 1)),
            &left.value,
            &right.value,
            environment,
        )? {
            Ordering::Equal => {}
            unequal => return Ok(unequal),
        }
    }
    if a.fields().len() != b.fields().len() {
        bail!(DATATYPE_MISMATCH, "cannot compare record types with different numbers of columns");
    }
    Ok(Ordering::Equal)
}
