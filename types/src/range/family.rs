//! Which range type, multirange type and subtype belong together.

use crate::{Collation, Kind, Oid, Type};

impl Kind {
    /// The kind of every range type, be it built in or a user's.
    pub const RANGE: Kind = Kind::DeclaredBytes(46);
    /// The kind of every multirange type.
    pub const MULTIRANGE: Kind = Kind::DeclaredBytes(47);

    /// Whether it is that of ranges or of multiranges.
    #[inline]
    pub const fn has_bounds(self) -> bool {
        matches!(self, Kind::RANGE | Kind::MULTIRANGE)
    }
}

impl Type {
    pub const INT4RANGE: Type = Type::new(Oid(3904), Kind::RANGE);
    pub const NUMRANGE: Type = Type::new(Oid(3906), Kind::RANGE);
    pub const TSRANGE: Type = Type::new(Oid(3908), Kind::RANGE);
    pub const TSTZRANGE: Type = Type::new(Oid(3910), Kind::RANGE);
    pub const DATERANGE: Type = Type::new(Oid(3912), Kind::RANGE);
    pub const INT8RANGE: Type = Type::new(Oid(3926), Kind::RANGE);
    pub const INT4MULTIRANGE: Type = Type::new(Oid(4451), Kind::MULTIRANGE);
    pub const NUMMULTIRANGE: Type = Type::new(Oid(4532), Kind::MULTIRANGE);
    pub const TSMULTIRANGE: Type = Type::new(Oid(4533), Kind::MULTIRANGE);
    pub const TSTZMULTIRANGE: Type = Type::new(Oid(4534), Kind::MULTIRANGE);
    pub const DATEMULTIRANGE: Type = Type::new(Oid(4535), Kind::MULTIRANGE);
    pub const INT8MULTIRANGE: Type = Type::new(Oid(4536), Kind::MULTIRANGE);
    pub const ANYRANGE: Type = Type::new(Oid(3831), Kind::Pseudo);
    pub const ANYMULTIRANGE: Type = Type::new(Oid(4537), Kind::Pseudo);
    pub const ANYCOMPATIBLEMULTIRANGE: Type = Type::new(Oid(4538), Kind::Pseudo);
    pub const ANYCOMPATIBLERANGE: Type = Type::new(Oid(5080), Kind::Pseudo);

    /// For `anyrange` and its three kin, the kind of the types that it stands for.
    pub fn polymorphic_range_kind(self) -> Option<Kind> {
        match self {
            Type::ANYRANGE | Type::ANYCOMPATIBLERANGE => Some(Kind::RANGE),
            Type::ANYMULTIRANGE | Type::ANYCOMPATIBLEMULTIRANGE => Some(Kind::MULTIRANGE),
            _ => None,
        }
    }

    /// Whether it is a user's range or multirange type, or may be a domain over one. Only the catalog knows its
    /// subtype.
    pub fn is_defined_range(self) -> bool {
        self.kind.has_bounds() && RangeFamily::built_in(self).is_none()
    }
}

/// A range type, with its multirange type and the type of their bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeFamily {
    pub range: Type,
    pub multirange: Type,
    pub subtype: Type,
    /// The modifier with which a bound is read. Only a subtype that is a domain has one.
    pub typmod: i32,
    /// That by which text in the bounds is ordered, unless it is the database's.
    pub collation: Option<Collation>,
}

impl RangeFamily {
    pub const BUILT_IN: [RangeFamily; 6] = [
        RangeFamily::new(Type::INT4RANGE, Type::INT4MULTIRANGE, Type::INT4),
        RangeFamily::new(Type::NUMRANGE, Type::NUMMULTIRANGE, Type::NUMERIC),
        RangeFamily::new(Type::TSRANGE, Type::TSMULTIRANGE, Type::TIMESTAMP),
        RangeFamily::new(Type::TSTZRANGE, Type::TSTZMULTIRANGE, Type::TIMESTAMPTZ),
        RangeFamily::new(Type::DATERANGE, Type::DATEMULTIRANGE, Type::DATE),
        RangeFamily::new(Type::INT8RANGE, Type::INT8MULTIRANGE, Type::INT8),
    ];

    const fn new(range: Type, multirange: Type, subtype: Type) -> RangeFamily {
        RangeFamily { range, multirange, subtype, typmod: -1, collation: Some(Collation::PLAIN) }
    }

    /// The family of a built-in range or multirange type, or of a domain that is known to be over one.
    pub fn built_in(ty: Type) -> Option<RangeFamily> {
        let base = ty.kind.has_bounds().then(|| ty.base())?;
        RangeFamily::BUILT_IN.into_iter().find(|family| family.range == base || family.multirange == base)
    }

    /// Its multirange type if `kind` is that of multiranges, and otherwise its range type.
    pub fn of_kind(self, kind: Kind) -> Type {
        if kind == Kind::MULTIRANGE { self.multirange } else { self.range }
    }
}

/// The functions that come with a user's range type. Each is a routine of the catalog, whose body names its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constructor {
    /// A range from two bounds.
    Bounds,
    /// The same, with a text such as `[]`.
    BoundsAndBrackets,
    /// An empty multirange.
    NoRange,
    /// A multirange from one range. It is the cast between them too.
    OneRange,
    /// A multirange from a variadic array of ranges.
    Ranges,
}

impl Constructor {
    pub const ALL: [Constructor; 5] =
        [Self::Bounds, Self::BoundsAndBrackets, Self::NoRange, Self::OneRange, Self::Ranges];

    /// The name of its code, which catalogs store.
    pub fn code_name(self) -> &'static str {
        match self {
            Self::Bounds => "range_constructor2",
            Self::BoundsAndBrackets => "range_constructor3",
            Self::NoRange => "multirange_constructor0",
            Self::OneRange => "multirange_constructor1",
            Self::Ranges => "multirange_constructor2",
        }
    }

    pub fn makes_multirange(self) -> bool {
        !matches!(self, Self::Bounds | Self::BoundsAndBrackets)
    }
}
