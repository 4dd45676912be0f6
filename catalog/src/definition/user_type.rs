//! Enums, composite types, domains, ranges and extensions' types.

use std::sync::Arc;

use cottle_types::{EnumLabel, Kind, Oid, Type};

use super::{Acl, Check, NotNull, Sql, TableColumn};

/// A type made by CREATE TYPE, CREATE DOMAIN or CREATE EXTENSION.
#[derive(Clone, Debug)]
pub struct UserType {
    pub oid: Oid,
    pub array_oid: Oid,
    /// For a composite type, its OID in `pg_class`.
    pub relation_oid: Option<Oid>,
    pub schema: Oid,
    pub name: String,
    pub shape: TypeShape,
    /// The extension of which it is a member.
    pub extension: Option<Oid>,
    pub owner: Oid,
    pub acl: Acl,
    pub comment: Option<String>,
}

#[derive(Clone, Debug)]
pub enum TypeShape {
    /// The labels in sort order.
    Enum(Arc<[EnumLabel]>),
    Composite(Vec<TableColumn>),
    Domain(Box<Domain>),
    /// One with a table of operations, which this kind finds.
    Base(Kind),
    Range(Box<RangeDefinition>),
    /// The multirange type that came with the range type of this OID.
    Multirange(Oid),
}

#[derive(Clone, Debug)]
pub struct Domain {
    /// It may be another domain.
    pub base: Type,
    pub typmod: i32,
    pub not_null: Option<NotNull>,
    pub default: Option<Sql>,
    /// Over `value`, in the order of their names.
    pub checks: Vec<Check>,
    /// Unless it has its base's.
    pub collation: Option<Oid>,
    /// See [`TableColumn::nominal_collation`].
    pub nominal_collation: Option<String>,
}

/// What CREATE TYPE ... AS RANGE says.
#[derive(Clone, Debug)]
pub struct RangeDefinition {
    pub subtype: Type,
    pub multirange: Oid,
    /// The subtype's operator class, unless it is the default. Every class stands for the same order.
    pub operator_class: Option<String>,
    /// That class's OID, if the database defines it.
    pub defined_class: Option<Oid>,
    /// `None` for the subtype's own.
    pub collation: Option<Oid>,
    /// The function that gives the distance between two values of the subtype.
    pub difference: Option<Oid>,
}

impl UserType {
    pub fn ty(&self) -> Type {
        match &self.shape {
            TypeShape::Enum(_) => Type::new(self.oid, Kind::Enum),
            TypeShape::Composite(_) => Type::new(self.oid, Kind::Record),
            TypeShape::Domain(domain) => Type::domain(self.oid, domain.base),
            TypeShape::Base(kind) => Type::new(self.oid, *kind),
            TypeShape::Range(_) => Type::new(self.oid, Kind::RANGE),
            TypeShape::Multirange(_) => Type::new(self.oid, Kind::MULTIRANGE),
        }
    }

    pub fn domain(&self) -> Option<&Domain> {
        if let TypeShape::Domain(domain) = &self.shape { Some(domain) } else { None }
    }
}
