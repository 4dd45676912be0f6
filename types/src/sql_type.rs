//! A value's SQL type, with enough inside it to know the value's layout without the catalog.

use std::fmt;

use crate::{BUILTIN_TYPES, BuiltinType, Category};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oid(pub u32);

impl Oid {
    pub const INVALID: Oid = Oid(0);
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How a column holds its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Layout {
    Bool,
    Int,
    Float,
    Numeric,
    Bytes,
}

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $code:literal $layout:ident $width:literal,)*) => {
        /// The behaviour of a type's values. The codes are stored on disk.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum Kind {
            $($(#[$doc])* $kind = $code,)*
        }

        impl Kind {
            pub fn from_code(code: u8) -> Option<Kind> {
                match code {
                    $($code => Some(Kind::$kind),)*
                    _ => None,
                }
            }

            #[inline]
            pub const fn layout(self) -> Layout {
                match self {
                    $(Kind::$kind => Layout::$layout,)*
                }
            }

            /// The bytes that a stored value takes, or zero if that varies.
            #[inline]
            pub const fn stored_width(self) -> usize {
                match self {
                    $(Kind::$kind => $width,)*
                }
            }
        }
    };
}

kinds! {
    Bool = 0 Bool 1,
    Int2 = 1 Int 2,
    Int4 = 2 Int 4,
    Int8 = 3 Int 8,
    Float4 = 4 Float 4,
    Float8 = 5 Float 8,
    Numeric = 6 Numeric 0,
    Text = 7 Bytes 0,
    Varchar = 8 Bytes 0,
    /// `character(n)`, held with its padding.
    Bpchar = 9 Bytes 0,
    Name = 10 Bytes 0,
    /// `"char"`: one byte, from 0 to 255.
    Char = 11 Int 1,
    Bytea = 12 Bytes 0,
    /// Days since 2000-01-01; the extremes of `i32` are the infinities.
    Date = 13 Int 4,
    /// Microseconds since midnight.
    Time = 14 Int 8,
    TimeTz = 15 Bytes 0,
    /// Microseconds since 2000-01-01; the extremes of `i64` are the infinities.
    Timestamp = 16 Int 8,
    TimestampTz = 17 Int 8,
    Interval = 18 Bytes 0,
    Uuid = 19 Bytes 0,
    Json = 20 Bytes 0,
    Jsonb = 21 Bytes 0,
    Inet = 22 Bytes 0,
    Cidr = 23 Bytes 0,
    Oid = 24 Int 4,
    RegClass = 25 Int 4,
    RegType = 26 Int 4,
    RegProc = 27 Int 4,
    RegProcedure = 28 Int 4,
    RegOper = 29 Int 4,
    RegOperator = 30 Int 4,
    RegNamespace = 31 Int 4,
    RegRole = 32 Int 4,
    RegCollation = 33 Int 4,
    /// `page << 16 | slot`, with slots from 0. The text and binary forms are one more, as PostgreSQL's start at 1.
    Tid = 34 Int 8,
    Xid = 35 Int 4,
    /// The OID of the label.
    Enum = 36 Int 4,
    Array = 37 Bytes 0,
    Record = 38 Bytes 0,
    /// The text of a literal whose type is not yet known.
    Unknown = 39 Bytes 0,
    Void = 40 Bytes 0,
    /// A type that appears only in signatures, such as `anyelement`.
    Pseudo = 41 Bytes 0,
    /// One ASCII digit for each bit.
    Bit = 42 Bytes 0,
    VarBit = 43 Bytes 0,
    /// The canonical text.
    JsonPath = 44 Bytes 0,
    Citext = 45 Bytes 0,
}

impl Kind {
    pub const fn is_integer(self) -> bool {
        matches!(self, Kind::Int2 | Kind::Int4 | Kind::Int8)
    }

    pub const fn is_string(self) -> bool {
        matches!(self, Kind::Text | Kind::Varchar | Kind::Bpchar | Kind::Name)
    }

    /// Whether this is one of the `reg*` aliases of `oid`.
    pub const fn is_object_name(self) -> bool {
        self as u8 >= Kind::RegClass as u8 && self as u8 <= Kind::RegCollation as u8
    }

    /// The kind whose key encoding and order this one shares.
    pub const fn key_family(self) -> Kind {
        match self {
            Kind::Int2 | Kind::Int4 => Kind::Int8,
            Kind::Float4 => Kind::Float8,
            Kind::Varchar | Kind::Name | Kind::Unknown => Kind::Text,
            Kind::Cidr => Kind::Inet,
            Kind::Bit => Kind::VarBit,
            kind if kind.is_object_name() => Kind::Oid,
            kind => kind,
        }
    }

    /// Whether two values can be equal and yet told apart, as 0 and -0 or `1 day` and `24 hours` can.
    pub const fn equal_values_differ(self) -> bool {
        use Kind::*;
        matches!(self, Float4 | Float8 | Numeric | Bpchar | Citext | Interval | Jsonb | Array | Record)
    }
}

/// A SQL type. A domain is its own OID with its base's kind and element. Type modifiers travel beside it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Type {
    pub oid: Oid,
    pub kind: Kind,
    element_oid: Oid,
    element_kind: Kind,
}

impl Type {
    /// A type that is not an array.
    pub const fn new(oid: Oid, kind: Kind) -> Type {
        Type { oid, kind, element_oid: Oid::INVALID, element_kind: Kind::Unknown }
    }

    pub const fn array(oid: Oid, element: Type) -> Type {
        Type { oid, kind: Kind::Array, element_oid: element.oid, element_kind: element.kind }
    }

    pub const fn domain(oid: Oid, base: Type) -> Type {
        // No kind tells which enum or composite type is underneath, so that takes the place of the element.
        let is_first = matches!(base.kind, Kind::Enum | Kind::Record) && base.element_oid.0 == 0;
        Type { oid, element_oid: if is_first { base.oid } else { base.element_oid }, ..base }
    }

    #[inline]
    pub const fn layout(self) -> Layout {
        self.kind.layout()
    }

    pub const fn is_array(self) -> bool {
        matches!(self.kind, Kind::Array)
    }

    pub const fn element(self) -> Option<Type> {
        if self.is_array() { Some(Type::new(self.element_oid, self.element_kind)) } else { None }
    }

    /// A built-in type or the array of one.
    pub fn from_oid(oid: Oid) -> Option<Type> {
        let array = || BUILTIN_TYPES.iter().filter_map(|entry| entry.array).find(|array| array.oid == oid);
        BuiltinType::by_oid(oid).map(|entry| entry.ty).or_else(array)
    }

    /// A built-in type by its name in `pg_type`: `int4`, or `_int4` for its array.
    pub fn from_name(name: &str) -> Option<Type> {
        match name.strip_prefix('_') {
            Some(element) => BuiltinType::by_name(element)?.array,
            None => BuiltinType::by_name(name).map(|entry| entry.ty),
        }
    }

    pub fn builtin(self) -> Option<&'static BuiltinType> {
        BuiltinType::by_oid(self.oid)
    }

    /// The array type of a built-in type. The catalog knows those of the others.
    pub fn array_type(self) -> Option<Type> {
        self.builtin()?.array
    }

    /// The type under a domain. Any other type, and a domain over an array of a user's type, is returned as it is.
    pub fn base(self) -> Type {
        if self.builtin().is_some() {
            return self;
        }
        match self.kind {
            Kind::Enum | Kind::Record if self.element_oid == Oid::INVALID => self,
            Kind::Enum | Kind::Record => Type::new(self.element_oid, self.kind),
            Kind::Array => self.element().and_then(Type::array_type).unwrap_or(self),
            kind => BUILTIN_TYPES.iter().map(|entry| entry.ty).find(|ty| ty.kind == kind).unwrap_or(self),
        }
    }

    pub fn category(self) -> Category {
        match (self.base().builtin(), self.kind) {
            (Some(entry), _) => entry.category,
            (None, Kind::Enum) => Category::Enum,
            (None, Kind::Array) => Category::Array,
            (None, _) => Category::Composite,
        }
    }

    pub fn is_preferred(self) -> bool {
        self.builtin().is_some_and(|entry| entry.preferred)
    }

    /// `pg_type.typlen`.
    pub fn length(self) -> i16 {
        self.base().builtin().map_or(if self.kind == Kind::Enum { 4 } else { -1 }, |entry| entry.length)
    }

    /// Whether this is `anyelement` or one of its kin. `"any"` is not: it constrains nothing.
    pub fn is_polymorphic(self) -> bool {
        self.kind == Kind::Pseudo && self != Type::ANY && self != Type::TRIGGER
    }

    /// Whether values can be sorted, grouped and indexed. A record's fields are checked when they are compared.
    pub fn is_orderable(self) -> bool {
        let kind = if self.is_array() { self.element_kind } else { self.kind };
        !matches!(kind, Kind::Json | Kind::JsonPath | Kind::Void | Kind::Pseudo)
    }

    /// Whether keys of the two types compare with each other, as those of `int2` and `int8` do.
    pub fn shares_keys_with(self, other: Type) -> bool {
        self.kind.key_family() == other.kind.key_family()
            && self.element_kind.key_family() == other.element_kind.key_family()
    }

    /// The stored form, for the catalog and for self-describing values.
    pub fn to_bytes(self) -> [u8; 10] {
        let ([a, b, c, d], [e, f, g, h]) = (self.oid.0.to_le_bytes(), self.element_oid.0.to_le_bytes());
        [a, b, c, d, self.kind as u8, e, f, g, h, self.element_kind as u8]
    }

    pub fn from_bytes([a, b, c, d, kind, e, f, g, h, element_kind]: [u8; 10]) -> Option<Type> {
        Some(Type {
            oid: Oid(u32::from_le_bytes([a, b, c, d])),
            kind: Kind::from_code(kind)?,
            element_oid: Oid(u32::from_le_bytes([e, f, g, h])),
            element_kind: Kind::from_code(element_kind)?,
        })
    }
}

/// The SQL name of a built-in type. Only the catalog can name the others.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.builtin(), self.element()) {
            (Some(entry), _) => f.write_str(entry.sql_name),
            (None, Some(element)) => write!(f, "{element}[]"),
            (None, None) => write!(f, "type {}", self.oid),
        }
    }
}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A named member of a composite type or of a function's result.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    pub name: String,
    pub ty: Type,
    pub typmod: i32,
}

impl Field {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), ty, typmod: -1 }
    }
}
