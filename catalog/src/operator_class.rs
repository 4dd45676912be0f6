//! Operator classes. Each stands for its type's one order, so an index only has to check and remember the name.

use std::sync::LazyLock;

use cottle_types::{
    CastContext, DeclaredType, Error, Kind, Oid, Result, Type, bail, declared_classes, error, find_operator,
};

use crate::{BOOTSTRAP_ROLE, Catalog, OPERATOR_CLASSES, Object, OperatorClass, PG_CATALOG};

const FIRST_OID: u32 = 13_000;

/// The classes that are no type's default, with the types that they take.
const OTHERS: [(&str, Type); 5] = [
    ("text_pattern_ops", Type::TEXT),
    ("varchar_pattern_ops", Type::TEXT),
    ("bpchar_pattern_ops", Type::BPCHAR),
    ("varchar_ops", Type::TEXT),
    ("cidr_ops", Type::INET),
];

/// Each type's default first.
static BUILT_IN: LazyLock<Vec<OperatorClass>> = LazyLock::new(|| {
    let is_ordered = |ty: Type| !ty.kind.is_declared() && find_operator("<", Some(ty), ty).is_some();
    let ordered = DeclaredType::built_ins().filter(|known| is_ordered(known.ty));
    let defaults = ordered.map(|known| (format!("{}_ops", known.name.trim_start_matches("any")), known.ty, true));
    let defaults = defaults.filter(|(name, ..)| OTHERS.iter().all(|(other, _)| other != name));
    let declared = declared_classes().iter().map(|class| (class.name.clone(), class.input, class.is_default));
    let all = defaults.chain(OTHERS.map(|(name, input)| (name.into(), input, false))).chain(declared).zip(FIRST_OID..);
    all.map(|((name, input, is_default), oid)| OperatorClass {
        oid: Oid(oid),
        schema: PG_CATALOG,
        name,
        input,
        is_default,
        extension: None,
        owner: BOOTSTRAP_ROLE,
        comment: None,
    })
    .collect()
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
    /// Whether two classes are names for the same operators, as `text_ops` and `varchar_ops` are.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let is_for_patterns = |class: &Self| class.name.ends_with("_pattern_ops");
        self.input == other.input && is_for_patterns(self) == is_for_patterns(other)
    }

    fn accepts(&self, catalog: &Catalog, ty: Type) -> bool {
        let is_relabelling =
            |cast: cottle_types::Cast| cast.function.is_none() && cast.context == CastContext::Implicit;
        match ty.kind {
            _ if self.input == input_for(ty) => true,
            // Integers of all widths are held alike here, and not in PostgreSQL.
            Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Float4 => ty.kind == Kind::Int4 && self.input == Type::OID,
            _ => catalog.find_cast(ty.base(), self.input).is_some_and(is_relabelling),
        }
    }

    fn is_default_for(&self, ty: Type) -> bool {
        self.is_default && self.input == input_for(ty)
    }
}

impl Catalog {
    /// Every operator class, the built-in ones first.
    pub fn operator_classes(&self) -> impl Iterator<Item = &OperatorClass> {
        let defined = self.within(OPERATOR_CLASSES);
        BUILT_IN.iter().chain(
            defined.filter_map(|object| if let Object::OperatorClass(class) = object { Some(&**class) } else { None }),
        )
    }

    /// The class that a statement names.
    pub fn operator_class(&self, name: &str) -> Result<&OperatorClass> {
        let found = self.operator_classes().find(|class| class.name == name);
        found.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "operator class \"{name}\" does not exist for access method \"btree\"")
        })
    }

    /// The class that was declared for a key of this type, or else the type's default.
    pub fn class_of_key(&self, ty: Type, declared: Option<&str>) -> Option<&OperatorClass> {
        let declared = declared.and_then(|name| self.operator_class(name).ok()).filter(|class| class.accepts(self, ty));
        declared.or_else(|| self.operator_classes().find(|class| class.is_default_for(ty)))
    }

    /// The name of a key's class, unless that is the type's default.
    pub fn unusual_class(&self, ty: Type, declared: Option<&str>) -> Option<String> {
        self.class_of_key(ty, declared).filter(|class| !class.is_default_for(ty)).map(|class| class.name.clone())
    }

    /// Fails unless a key of this type can have the declared class. Gives the name to keep with the key.
    pub fn check_class(&self, ty: Type, declared: Option<&str>, is_unique: bool) -> Result<Option<String>> {
        if !ty.is_orderable() {
            bail!(UNDEFINED_OBJECT, "data type {ty} has no default operator class for access method \"btree\"");
        }
        let Some(name) = declared else { return Ok(None) };
        let class = self.operator_class(name)?;
        if !class.accepts(self, ty) {
            bail!(DATATYPE_MISMATCH, "operator class \"{name}\" does not accept data type {ty}");
        }
        // Keys are those of the column's own type, which only uniqueness would show.
        if is_unique && class.input != input_for(ty) && class.input.kind.is_string() {
            return Err(Error::unsupported(format!("a unique index on type {ty} with the operator class {name}")));
        }
        Ok(self.unusual_class(ty, declared))
    }
}
