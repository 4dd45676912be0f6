//! Operator classes. Each stands for its type's one order, so an index only has to check and remember the name.

use std::sync::LazyLock;

use cottle_types::{BUILTIN_TYPES, CastContext, Error, Kind, Oid, Result, Type, bail, error, find_cast, find_operator};

const FIRST_OID: u32 = 13_000;

/// The classes that are no type's default, with the types that they take.
const OTHERS: [(&str, Type); 6] = [
    ("text_pattern_ops", Type::TEXT),
    ("varchar_pattern_ops", Type::TEXT),
    ("bpchar_pattern_ops", Type::BPCHAR),
    ("varchar_ops", Type::TEXT),
    ("cidr_ops", Type::INET),
    ("citext_pattern_ops", Type::CITEXT),
];

/// A row of `pg_opclass`.
pub struct OperatorClass {
    pub oid: Oid,
    pub name: String,
    pub input: Type,
    pub is_default: bool,
}

/// Every class, each type's default first.
pub static ALL: LazyLock<Vec<OperatorClass>> = LazyLock::new(|| {
    let ordered = BUILTIN_TYPES.iter().filter(|known| find_operator("<", Some(known.ty), known.ty).is_some());
    let defaults = ordered.map(|known| (format!("{}_ops", known.name.trim_start_matches("any")), known.ty, true));
    let defaults = defaults.filter(|(name, ..)| OTHERS.iter().all(|(other, _)| other != name));
    let all = defaults.chain(OTHERS.map(|(name, input)| (name.into(), input, false))).zip(FIRST_OID..);
    all.map(|((name, input, is_default), oid)| OperatorClass { oid: Oid(oid), name, input, is_default }).collect()
});

/// The type whose classes serve for `ty`.
fn input_for(ty: Type) -> Type {
    match ty.kind {
        Kind::Array => Type::ANYARRAY,
        Kind::Enum => Type::ANYENUM,
        Kind::Record => Type::RECORD,
        Kind::Varchar => Type::TEXT,
        Kind::Cidr => Type::INET,
        kind if kind.is_object_name() => Type::OID,
        _ => ty.base(),
    }
}

impl OperatorClass {
    /// The class that a statement names.
    pub fn named(name: &str) -> Result<&'static Self> {
        let found = ALL.iter().find(|class| class.name == name);
        found.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "operator class \"{name}\" does not exist for access method \"btree\"")
        })
    }

    /// Whether two classes are names for the same operators, as `text_ops` and `varchar_ops` are.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let is_for_patterns = |class: &Self| class.name.ends_with("_pattern_ops");
        self.input == other.input && is_for_patterns(self) == is_for_patterns(other)
    }

    fn accepts(&self, ty: Type) -> bool {
        let is_relabelling =
            |cast: cottle_types::Cast| cast.function.is_none() && cast.context == CastContext::Implicit;
        match ty.kind {
            _ if self.input == input_for(ty) => true,
            // Integers of all widths are held alike here, and not in PostgreSQL.
            Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Float4 => ty.kind == Kind::Int4 && self.input == Type::OID,
            _ => find_cast(ty.base(), self.input).is_some_and(is_relabelling),
        }
    }

    fn is_default_for(&self, ty: Type) -> bool {
        self.is_default && self.input == input_for(ty)
    }
}

/// The class that was declared for a key of this type, or else the type's default.
pub fn of_key(ty: Type, declared: Option<&str>) -> Option<&'static OperatorClass> {
    let declared = declared.and_then(|name| OperatorClass::named(name).ok()).filter(|class| class.accepts(ty));
    declared.or_else(|| ALL.iter().find(|class| class.is_default_for(ty)))
}

/// The name of a key's class, unless that is the type's default.
pub fn unusual(ty: Type, declared: Option<&str>) -> Option<String> {
    of_key(ty, declared).filter(|class| !class.is_default_for(ty)).map(|class| class.name.clone())
}

/// Fails unless a key of this type can have the declared class. Gives the name to keep with the key.
pub fn check(ty: Type, declared: Option<&str>, is_unique: bool) -> Result<Option<String>> {
    if !ty.is_orderable() {
        bail!(UNDEFINED_OBJECT, "data type {ty} has no default operator class for access method \"btree\"");
    }
    let Some(name) = declared else { return Ok(None) };
    let class = OperatorClass::named(name)?;
    if !class.accepts(ty) {
        bail!(DATATYPE_MISMATCH, "operator class \"{name}\" does not accept data type {ty}");
    }
    // Keys are those of the column's own type, which only uniqueness would show.
    if is_unique && class.input != input_for(ty) && class.input.kind.is_string() {
        return Err(Error::unsupported(format!("a unique index on type {ty} with the operator class {name}")));
    }
    Ok(unusual(ty, declared))
}
