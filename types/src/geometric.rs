//! What the engine itself must know of the geometric types: which take subscripts, and how arrays of them are written.

use crate::{Kind, Oid, Type};

impl Type {
    pub const POINT: Type = Type::new(Oid(600), Kind::DeclaredBytes(64));
    pub const LSEG: Type = Type::new(Oid(601), Kind::DeclaredBytes(65));
    pub const BOX: Type = Type::new(Oid(603), Kind::DeclaredBytes(66));
    pub const LINE: Type = Type::new(Oid(628), Kind::DeclaredBytes(67));

    /// What a subscript selects from a shape that has a fixed number of like parts (`pg_type.typelem`).
    pub fn shape_part(self) -> Option<Type> {
        match self {
            Type::POINT | Type::LINE => Some(Type::FLOAT8),
            Type::LSEG | Type::BOX => Some(Type::POINT),
            _ => None,
        }
    }

    /// What stands between values of this type in the text of an array (`pg_type.typdelim`).
    pub fn array_delimiter(self) -> u8 {
        if self.element().unwrap_or(self).kind == Type::BOX.kind { b';' } else { b',' }
    }
}
