//! How the values of a type behave, and how they are held.

use crate::Order;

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
        /// The behaviour of a type's values. The codes are stored on disk. A new type needs no variant here: it
        /// takes a code that is free, as [`Kind::DeclaredBytes`] or [`Kind::DeclaredInt`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Kind {
            $($(#[$doc])* $kind,)*
            /// A kind of bytes that only its table of operations knows. Its code is from 45 to 191.
            DeclaredBytes(u8),
            /// The same for a kind of 64-bit integers. Its code is from 192 to 255.
            DeclaredInt(u8),
        }

        impl Kind {
            /// The kind that has this code, or would have if it were declared.
            #[inline]
            pub const fn of_code(code: u8) -> Kind {
                match code {
                    $($code => Kind::$kind,)*
                    45..=191 => Kind::DeclaredBytes(code),
                    192.. => Kind::DeclaredInt(code),
                }
            }

            /// The byte that stands for it on disk.
            #[inline]
            pub const fn code(self) -> u8 {
                match self {
                    $(Kind::$kind => $code,)*
                    Kind::DeclaredBytes(code) | Kind::DeclaredInt(code) => code,
                }
            }

            /// How a column holds its values.
            #[inline]
            pub const fn layout(self) -> Layout {
                match self {
                    $(Kind::$kind => Layout::$layout,)*
                    Kind::DeclaredBytes(_) => Layout::Bytes,
                    Kind::DeclaredInt(_) => Layout::Int,
                }
            }

            /// The bytes that a stored value takes, or zero if that varies.
            #[inline]
            pub const fn stored_width(self) -> usize {
                match self {
                    $(Kind::$kind => $width,)*
                    Kind::DeclaredBytes(_) => 0,
                    Kind::DeclaredInt(_) => 8,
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
}

impl Kind {
    pub const REGCONFIG: Kind = Kind::DeclaredInt(195);
    pub const REGDICTIONARY: Kind = Kind::DeclaredInt(196);

    /// Whether it is one that this crate has no name for.
    pub const fn is_declared(self) -> bool {
        matches!(self, Kind::DeclaredBytes(_) | Kind::DeclaredInt(_))
    }

    /// Whether it is `smallint`, `integer` or `bigint`.
    pub const fn is_integer(self) -> bool {
        matches!(self, Kind::Int2 | Kind::Int4 | Kind::Int8)
    }

    /// Whether it is `text`, `varchar`, `character` or `name`.
    pub const fn is_string(self) -> bool {
        matches!(self, Kind::Text | Kind::Varchar | Kind::Bpchar | Kind::Name)
    }

    /// Whether this is one of the `reg*` aliases of `oid`.
    pub const fn is_object_name(self) -> bool {
        (self.code() >= Kind::RegClass.code() && self.code() <= Kind::RegCollation.code())
            || matches!(self, Kind::REGCONFIG | Kind::REGDICTIONARY)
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
    pub fn equal_values_differ(self) -> bool {
        use Kind::*;
        match self.operations().map(|operations| operations.order) {
            None => matches!(self, Float4 | Float8 | Numeric | Bpchar | Array | Record),
            Some(Order::None | Order::Stored) => false,
            Some(Order::ByText(_)) => true,
            Some(Order::ByKey { merges_values, .. }) => merges_values,
        }
    }
}

/// A pattern for the kinds whose forms are in a table of operations.
macro_rules! tabled_kinds {
    () => {
        Kind::Char
            | Kind::Bytea
            | Kind::Date
            | Kind::Time
            | Kind::TimeTz
            | Kind::Timestamp
            | Kind::TimestampTz
            | Kind::Interval
            | Kind::Uuid
            | Kind::Json
            | Kind::Jsonb
            | Kind::JsonPath
            | Kind::Inet
            | Kind::Cidr
            | Kind::Oid
            | Kind::RegClass
            | Kind::RegType
            | Kind::RegProc
            | Kind::RegProcedure
            | Kind::RegOper
            | Kind::RegOperator
            | Kind::RegNamespace
            | Kind::RegRole
            | Kind::RegCollation
            | Kind::Tid
            | Kind::Xid
            | Kind::Bit
            | Kind::VarBit
            | Kind::DeclaredBytes(_)
            | Kind::DeclaredInt(_)
    };
}

pub(crate) use tabled_kinds;
