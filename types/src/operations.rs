//! A type as a table of operations.
//!
//! Booleans, numbers, strings, enums, arrays and records have their code in this crate, inline. Every other [`Kind`]
//! has a [`TypeOperations`], which a family of built-ins or an extension gives to a [`Builder`](crate::Builder).

use std::cmp::Ordering;
use std::sync::OnceLock;

use crate::forms::Reader;
use crate::{Column, Datum, Environment, Error, Kind, Result, Type};

/// What a conversion to or from a text or binary form is for.
#[derive(Clone, Copy)]
pub struct Form<'a> {
    pub ty: Type,
    /// The modifier of a value being read, or -1. A type with a declared kind may ignore it: its `fit` is applied next.
    pub typmod: i32,
    pub environment: &'a dyn Environment,
}

/// Appends a form of a value that is not NULL.
pub type WriteForm = fn(&Form<'_>, &Datum<'_>, &mut Vec<u8>) -> Result<()>;

/// Appends the part of a key that stands for a stored value.
pub type WriteKey = fn(&[u8], &dyn Environment, &mut Vec<u8>) -> Result<()>;

/// Orders two stored values.
pub type CompareValues = fn(&[u8], &[u8]) -> Ordering;

/// Appends a value that is not NULL, fitted to a modifier. The flag says whether the cast is explicit.
pub type FitValue = fn(Type, i32, bool, &Datum<'_>, &mut Column) -> Result<()>;

/// All that the engine needs to read, write, store, sort, hash and index the values of a kind.
pub struct TypeOperations {
    /// Checks a text form, and appends its value.
    pub read_text: fn(&Form<'_>, &str, &mut Column) -> Result<()>,
    pub write_text: WriteForm,
    pub binary: BinaryForm,
    pub order: Order,
    /// For a type that takes a modifier, as `bit(3)` does.
    pub fit: Option<FitValue>,
    /// How that modifier is written. [`typmod`](crate::typmod) knows those that have a syntax of their own in SQL.
    pub modifier: Option<ModifierSyntax>,
    /// Whether a text may give another value under other settings, at another time, or with another catalog.
    pub input_varies: bool,
    /// Whether a value's text may.
    pub output_varies: bool,
    /// The type of the values that it is made of, as a range is of its bounds. An array of the type knows its kind,
    /// and so this too.
    pub subtype: Option<Type>,
}

impl TypeOperations {
    /// A type whose values are any text, held as it is, with no order. Other tables start from this one.
    pub const TEXT: TypeOperations = TypeOperations {
        read_text: |_, text, out| out.put(text),
        write_text: write_stored,
        binary: BinaryForm::Text,
        order: Order::None,
        fit: None,
        modifier: None,
        input_varies: false,
        output_varies: false,
        subtype: None,
    };
}

/// A [`WriteForm`] for a form that is the value as it is stored: its bytes, or an integer in network order.
pub fn write_stored(form: &Form<'_>, value: &Datum<'_>, out: &mut Vec<u8>) -> Result<()> {
    match value {
        Datum::Bytes(bytes) => out.extend_from_slice(bytes),
        _ => crate::forms::write_fixed(form.ty.kind, value, out),
    }
    Ok(())
}

/// What clients send and receive when they ask for binary.
#[derive(Clone, Copy)]
pub enum BinaryForm {
    /// The text form, which is converted to and from the client's encoding.
    Text,
    /// The same after one byte, which gives the form's version.
    VersionedText(u8),
    /// `read` checks the bytes that it takes, and appends their value. Bytes that it leaves are an error.
    Own { read: fn(&Form<'_>, &mut Reader<'_>, &mut Column) -> Result<()>, write: WriteForm },
}

/// How values are ordered. Their keys follow from it, and comparison, grouping and hashing all agree with the keys.
/// Indexes store keys, so a released type's never change.
#[derive(Clone, Copy)]
pub enum Order {
    /// Values cannot be compared at all.
    None,
    /// As the stored integers or bytes are. Only such a key can be decoded, for a scan that reads an index alone.
    Stored,
    /// As the text is that this function gives for each. It must hold no zero byte.
    ByText(WriteKey),
    /// As the bytes are that `write` gives for each. Those of one value must not be a prefix of another's.
    ByKey {
        write: WriteKey,
        /// A faster way to the same answer.
        compare: Option<CompareValues>,
        /// Whether two values that can be told apart may have one key, as `1 day` and `24 hours` do.
        merges_values: bool,
    },
}

/// The numbers in parentheses after a type's name.
#[derive(Clone, Copy)]
pub struct ModifierSyntax {
    /// Checks them, and gives the modifier, which is not negative.
    pub encode: fn(&[i64]) -> Result<i32>,
    /// The numbers of a modifier.
    pub decode: fn(i32) -> Vec<i64>,
}

/// By the code of the kind.
static TABLES: [OnceLock<&'static TypeOperations>; 256] = [const { OnceLock::new() }; 256];

/// Declarations are part of the program, so one that contradicts another panics.
pub(crate) fn register(kind: Kind, operations: &'static TypeOperations) {
    let is_computed = matches!(operations.order, Order::ByText(_) | Order::ByKey { .. });
    assert!(!is_computed || kind.layout() == crate::Layout::Bytes, "{kind:?} is ordered as the integers that hold it");
    assert_eq!(Kind::of_code(kind.code()), kind, "the code of {kind:?} belongs to another layout or a named kind");
    assert!(TABLES[usize::from(kind.code())].set(operations).is_ok(), "{kind:?} is declared twice");
}

impl Kind {
    /// Its table, unless its code is inline.
    #[inline]
    pub fn operations(self) -> Option<&'static TypeOperations> {
        TABLES[usize::from(self.code())].get().copied()
    }

    /// The table of a kind that has no inline code.
    #[inline]
    pub(crate) fn required_operations(self) -> Result<&'static TypeOperations> {
        self.operations().ok_or_else(|| Error::internal(format!("nothing has declared the operations of {self:?}")))
    }
}
