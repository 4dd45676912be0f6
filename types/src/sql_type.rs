//! A value's SQL type, with enough inside it to know the value's layout without the catalog.

use std::fmt;

use crate::{Category, Collation, DeclaredType, Kind, Layout, Order};

/// The number by which the catalog, and clients, know an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Oid(pub u32);

impl Oid {
    pub const INVALID: Oid = Oid(0);
    /// Those below this are built in. Drivers rely on that.
    pub const FIRST_USER: Oid = Oid(16384);
    /// That of the first of `information_schema`'s domains. No other domain has a lower one.
    pub const FIRST_DOMAIN: Oid = Oid(13_900);
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A SQL type. A domain is its own OID with its base's kind and element. Type modifiers travel beside it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Type {
    pub oid: Oid,
    pub kind: Kind,
    element_oid: Oid,
    element_kind: Kind,
    /// Plain, except on an operand that is compared or cased by other rules. It is no part of the stored form.
    pub collation: Collation,
}

impl Type {
    /// A type that is not an array.
    pub const fn new(oid: Oid, kind: Kind) -> Type {
        Type { oid, kind, element_oid: Oid::INVALID, element_kind: Kind::Unknown, collation: Collation::PLAIN }
    }

    pub const fn array(oid: Oid, element: Type) -> Type {
        Type { element_oid: element.oid, element_kind: element.kind, ..Type::new(oid, Kind::Array) }
    }

    pub const fn domain(oid: Oid, base: Type) -> Type {
        // No kind tells which of the catalog's types is underneath, so that takes the place of the element.
        let is_defined = matches!(base.kind, Kind::Enum | Kind::Record) || base.kind.is_declared();
        let is_first = is_defined && base.element_oid.0 == 0;
        Type { oid, element_oid: if is_first { base.oid } else { base.element_oid }, ..base }
    }

    #[inline]
    pub const fn layout(self) -> Layout {
        self.kind.layout()
    }

    pub const fn is_array(self) -> bool {
        matches!(self.kind, Kind::Array)
    }

    #[inline]
    pub const fn element(self) -> Option<Type> {
        if self.is_array() {
            Some(Type::new(self.element_oid, self.element_kind).collated(self.collation))
        } else {
            None
        }
    }

    /// The same type, with its text compared and cased by these rules.
    #[inline]
    pub const fn collated(self, collation: Collation) -> Type {
        Type { collation, ..self }
    }

    /// The same type as the catalog knows it, with no collation.
    #[inline]
    pub const fn plain(self) -> Type {
        self.collated(Collation::PLAIN)
    }

    /// Whether its values, or its elements, are text that has a collation.
    pub fn is_collatable(self) -> bool {
        let ty = self.element().unwrap_or(self);
        match ty.kind {
            Kind::Text => ty.builtin().is_none_or(|entry| entry.category == Category::String),
            kind if kind.is_declared() => ty.category() == Category::String,
            kind => kind.is_string(),
        }
    }

    /// Whether it is text whose keys are a locale's.
    #[inline]
    pub fn has_sort_keys(self) -> bool {
        self.collation.reorders() && (self.oid == Type::TEXT.oid || (!self.is_array() && self.is_collatable()))
    }

    /// A built-in type or the array of one.
    pub fn from_oid(oid: Oid) -> Option<Type> {
        let array = || DeclaredType::built_ins().filter_map(|entry| entry.array).find(|array| array.oid == oid);
        if oid >= Oid::FIRST_USER { None } else { DeclaredType::by_oid(oid).map(|entry| entry.ty).or_else(array) }
    }

    /// A built-in type by its name in `pg_type`: `int4`, or `_int4` for its array.
    pub fn from_name(name: &str) -> Option<Type> {
        match name.strip_prefix('_') {
            Some(element) => DeclaredType::by_name(element)?.array,
            None => DeclaredType::by_name(name).map(|entry| entry.ty),
        }
    }

    #[inline]
    pub fn builtin(self) -> Option<&'static DeclaredType> {
        DeclaredType::by_oid(self.oid)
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
            kind if kind.is_declared() && self.element_oid != Oid::INVALID => Type::new(self.element_oid, kind),
            Kind::RANGE | Kind::MULTIRANGE => self,
            Kind::Array => self.element().and_then(Type::array_type).unwrap_or(self),
            kind => DeclaredType::built_ins().map(|entry| entry.ty).find(|ty| ty.kind == kind).unwrap_or(self),
        }
    }

    /// False if it is certainly no domain. Where [`Type::base`] gives a type back as it is, only the catalog can tell: it
    /// may be a domain over an array of a defined type, or have been taken from an array, which keeps no base.
    #[inline]
    pub fn may_be_domain(self) -> bool {
        self.oid >= Oid::FIRST_DOMAIN
    }

    /// What was declared of the type under any domain, if it is built in or an extension's.
    pub fn declaration(self) -> Option<&'static DeclaredType> {
        self.base().builtin().or_else(|| DeclaredType::of_kind(self.kind))
    }

    /// The type of the values that this one is made of, as a range is of its bounds.
    pub fn subtype(self) -> Option<Type> {
        let of_range = || crate::range::RangeFamily::built_in(self).map(|family| family.subtype);
        self.kind.operations()?.subtype.or_else(of_range)
    }

    pub fn category(self) -> Category {
        match (self.declaration(), self.kind) {
            (Some(entry), _) => entry.category,
            (None, Kind::Enum) => Category::Enum,
            (None, Kind::RANGE | Kind::MULTIRANGE) => Category::Range,
            (None, Kind::Array) => Category::Array,
            (None, _) => Category::Composite,
        }
    }

    pub fn is_preferred(self) -> bool {
        self.builtin().is_some_and(|entry| entry.preferred)
    }

    /// `pg_type.typlen`.
    pub fn length(self) -> i16 {
        self.declaration().map_or(if self.kind == Kind::Enum { 4 } else { -1 }, |entry| entry.length)
    }

    /// Whether this is `anyelement` or one of its kin. `"any"` is not: it constrains nothing.
    pub fn is_polymorphic(self) -> bool {
        self.kind == Kind::Pseudo && self != Type::ANY && self != Type::TRIGGER
    }

    /// Whether this is `anycompatible` or one of its kin, which a call resolves apart from `anyelement` and its kin.
    pub fn is_compatible_family(self) -> bool {
        matches!(self, Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLEARRAY | Type::ANYCOMPATIBLENONARRAY)
            || matches!(self, Type::ANYCOMPATIBLERANGE | Type::ANYCOMPATIBLEMULTIRANGE)
    }

    /// Whether an argument that is declared as this tells what the polymorphic type `other` stands for. Several range
    /// types may have one subtype, so only a range or a multirange tells a range's.
    pub fn determines(self, other: Type) -> bool {
        self.is_polymorphic()
            && self.is_compatible_family() == other.is_compatible_family()
            && (self.polymorphic_range_kind().is_some() || other.polymorphic_range_kind().is_none())
    }

    /// Whether values can be sorted, grouped and indexed. A record's fields are checked when they are compared.
    pub fn is_orderable(self) -> bool {
        let kind = if self.is_array() { self.element_kind } else { self.kind };
        match kind.operations() {
            Some(operations) => !matches!(operations.order, Order::None),
            None => !matches!(kind, Kind::Void | Kind::Pseudo),
        }
    }

    /// Whether keys of the two types compare with each other, as those of `int2` and `int8` do.
    pub fn shares_keys_with(self, other: Type) -> bool {
        self.kind.key_family() == other.kind.key_family()
            && self.element_kind.key_family() == other.element_kind.key_family()
            && self.collation.order() == other.collation.order()
    }

    /// The stored form, for the catalog and for self-describing values.
    #[inline]
    pub fn to_bytes(self) -> [u8; 10] {
        let ([a, b, c, d], [e, f, g, h]) = (self.oid.0.to_le_bytes(), self.element_oid.0.to_le_bytes());
        [a, b, c, d, self.kind.code(), e, f, g, h, self.element_kind.code()]
    }

    /// The type whose stored form this is. [`Type::is_known`] tells whether this program can use it.
    #[inline]
    pub fn from_bytes([a, b, c, d, kind, e, f, g, h, element_kind]: [u8; 10]) -> Type {
        Type {
            oid: Oid(u32::from_le_bytes([a, b, c, d])),
            kind: Kind::of_code(kind),
            element_oid: Oid(u32::from_le_bytes([e, f, g, h])),
            element_kind: Kind::of_code(element_kind),
            collation: Collation::PLAIN,
        }
    }

    /// Whether its kind, and its element's, have been declared. One that a later version has added has not.
    pub fn is_known(self) -> bool {
        [self.kind, self.element_kind].iter().all(|kind| !kind.is_declared() || kind.operations().is_some())
    }
}

/// The SQL name of a built-in type, or of an extension's without its schema. Only the catalog can name the others.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.builtin().or_else(|| DeclaredType::of_kind(self.kind)), self.element()) {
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
    /// Its collation in the catalog, if that is not its type's own.
    pub collation: Option<Oid>,
}

impl Field {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), ty, typmod: -1, collation: None }
    }
}
