//! The names and properties of the types that the program declares, which feed `pg_type` and type resolution.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::builtin_types::CORE_TYPES;
use crate::{Kind, Oid, Type};

/// The group within which PostgreSQL resolves mixed types (`pg_type.typcategory`).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    Composite = b'C',
    DateTime = b'D',
    Enum = b'E',
    Geometric = b'G',
    Network = b'I',
    Numeric = b'N',
    Pseudo = b'P',
    Range = b'R',
    String = b'S',
    Timespan = b'T',
    User = b'U',
    BitString = b'V',
    Unknown = b'X',
    Internal = b'Z',
}

/// A type that is built in or an extension's. Its array type has no entry of its own, and is named `_name`.
#[derive(Clone, Copy, Debug)]
pub struct DeclaredType {
    pub ty: Type,
    /// The name in `pg_type`, such as `int4`.
    pub name: &'static str,
    /// The name in messages, such as `integer`.
    pub sql_name: &'static str,
    pub array: Option<Type>,
    pub category: Category,
    pub preferred: bool,
    /// `pg_type.typlen`.
    pub length: i16,
}

/// The types beyond [`CORE_TYPES`], by the codes of their kinds.
static ADDED: [OnceLock<DeclaredType>; 256] = [const { OnceLock::new() }; 256];

/// For each OID of a built-in type, one more than its place in [`CORE_TYPES`], or else zero.
static CORE_PLACES: [u8; Oid::FIRST_USER.0 as usize] = {
    let mut places = [0; _];
    let mut place = 0;
    while place < CORE_TYPES.len() {
        places[CORE_TYPES[place].ty.oid.0 as usize] = place as u8 + 1;
        place += 1;
    }
    places
};

/// For each OID of a built-in type, its place in [`ADDED`], or else zero, where there is none.
static ADDED_PLACES: [AtomicU8; Oid::FIRST_USER.0 as usize] = [const { AtomicU8::new(0) }; _];

/// With a kind's code added, these stand for an extension's type and its array until a database gives them OIDs.
const PLACEHOLDER: u32 = 0xffff_ff00;
const ARRAY_PLACEHOLDER: u32 = 0xffff_fe00;

impl Type {
    /// An extension's type as its declarations name it. Each database that installs it gives it an OID of its own.
    pub const fn of_extension(kind: Kind) -> Type {
        Type::new(Oid(PLACEHOLDER + kind.code() as u32), kind)
    }
}

impl DeclaredType {
    /// A built-in type, with the OID of its array.
    pub const fn built_in(ty: Type, name: &'static str, array: Oid, category: Category) -> DeclaredType {
        let length = if ty.kind.stored_width() == 0 { -1 } else { ty.kind.stored_width() as i16 };
        DeclaredType {
            ty,
            name,
            sql_name: name,
            array: Some(Type::array(array, ty)),
            category,
            preferred: false,
            length,
        }
    }

    /// A type that [`Type::of_extension`] gave.
    pub const fn of_extension(ty: Type, name: &'static str, category: Category) -> DeclaredType {
        DeclaredType::built_in(ty, name, Oid(ARRAY_PLACEHOLDER + ty.kind.code() as u32), category)
    }

    /// Declarations are part of the program, so one that contradicts another panics.
    pub(crate) fn register(self) {
        assert!(self.ty.kind.is_declared(), "{} needs a kind of its own", self.name);
        let is_taken = |ty: Type| Type::from_oid(ty.oid).is_some();
        assert!(!is_taken(self.ty) && !self.array.is_some_and(is_taken), "an OID of {} is taken", self.name);
        let code = self.ty.kind.code();
        assert!(ADDED[usize::from(code)].set(self).is_ok(), "the kind of {} is taken", self.name);
        if let Some(place) = ADDED_PLACES.get(self.ty.oid.0 as usize) {
            place.store(code, Ordering::Release);
        }
    }

    /// Every type that is built in or that an extension can install.
    pub(crate) fn all() -> impl Iterator<Item = &'static DeclaredType> + Clone {
        CORE_TYPES.iter().chain(ADDED.iter().filter_map(OnceLock::get))
    }

    /// Every type of `pg_catalog`.
    pub fn built_ins() -> impl Iterator<Item = &'static DeclaredType> + Clone {
        Self::all().filter(|entry| entry.ty.oid < Oid::FIRST_USER)
    }

    /// The built-in type with this OID.
    #[inline]
    pub fn by_oid(oid: Oid) -> Option<&'static DeclaredType> {
        match *CORE_PLACES.get(oid.0 as usize)? {
            0 => ADDED[usize::from(ADDED_PLACES[oid.0 as usize].load(Ordering::Acquire))].get(),
            place => CORE_TYPES.get(usize::from(place) - 1),
        }
    }

    /// The built-in type with this name in `pg_type`.
    pub fn by_name(name: &str) -> Option<&'static DeclaredType> {
        Self::built_ins().find(|entry| entry.name == name)
    }

    /// The one type of a kind for which [`Kind::is_declared`] holds. The two kinds of ranges have many, and give none.
    pub fn of_kind(kind: Kind) -> Option<&'static DeclaredType> {
        ADDED[usize::from(kind.code())].get()
    }
}
