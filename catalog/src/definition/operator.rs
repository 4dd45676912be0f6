//! The operators, casts and operator classes that a database defines.

use cottle_types::{CastContext, IndexMethod, Oid, Type};

/// A symbol that stands for a routine of one or two arguments.
#[derive(Clone, Debug)]
pub struct Operator {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    /// `None` for a prefix operator.
    pub left: Option<Type>,
    pub right: Type,
    pub function: Oid,
    /// The extension of which it is a member.
    pub extension: Option<Oid>,
    pub owner: Oid,
    pub comment: Option<String>,
}

/// A conversion between two types. It is in no schema, and has no owner.
#[derive(Clone, Debug)]
pub struct Cast {
    pub oid: Oid,
    /// How messages name it: `from a to b`.
    pub name: String,
    pub from: Type,
    pub to: Type,
    pub context: CastContext,
    /// `None` if the value stays as it is.
    pub function: Option<Oid>,
    /// The extension of which it is a member.
    pub extension: Option<Oid>,
    pub comment: Option<String>,
    /// Whether it is a part of the types that it converts between, as that from a range to its multirange is.
    pub is_internal: bool,
}

/// A way in which an index method can index a type.
#[derive(Clone, Debug)]
pub struct OperatorClass {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub method: &'static IndexMethod,
    pub input: Type,
    /// Whether an index that names no class has this one.
    pub is_default: bool,
    /// The extension of which it is a member.
    pub extension: Option<Oid>,
    pub owner: Oid,
    pub comment: Option<String>,
}
