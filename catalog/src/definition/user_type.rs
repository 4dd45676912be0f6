//! Enums, composite types, domains and extensions' types.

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

impl UserType {
    pub fn ty(&self) -> Type {
        match &self.shape {
            TypeShape::Enum(_) => Type::new(self.oid, Kind::Enum),
            TypeShape::Composite(_) => Type::new(self.oid, Kind::Record),
            TypeShape::Domain(domain) => Type::domain(self.oid, domain.base),
            TypeShape::Base(kind) => Type::new(self.oid, *kind),
        }
    }

    pub fn domain(&self) -> Option<&Domain> {
        if let TypeShape::Domain(domain) = &self.shape { Some(domain) } else { None }
    }
}
