//! Operator classes. Each of a B-tree's stands for its type's one order, so an index only has to remember the name.

use std::sync::LazyLock;

use cottle_types::{
    CastContext, DeclaredClass, DeclaredType, Error, IndexMethod, Kind, Oid, Result, Structure, Type, bail,
    declared_classes, error, find_operator,
};

use crate::{BOOTSTRAP_ROLE, Catalog, IndexKey, Object, OperatorClass, PG_CATALOG};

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
    let default = |known: &DeclaredType| {
        DeclaredClass::ordered(format!("{}_ops", known.name.trim_start_matches("any")), known.ty, true)
    };
    let defaults = ordered.map(default).filter(|class| OTHERS.iter().all(|(other, _)| *other != class.name));
    let others = OTHERS.map(|(name, input)| DeclaredClass::ordered(name, input, false));
    let built_in = |(DeclaredClass { name, input, is_default, method, .. }, oid)| OperatorClass {
        oid: Oid(oid),
        schema: PG_CATALOG,
        name,
        method,
        input,
        is_default,
        extension: None,
        owner: BOOTSTRAP_ROLE,
        comment: None,
    };
    defaults.chain(others).chain(declared_classes().iter().cloned()).zip(FIRST_OID..).map(built_in).collect()
});

/// The type whose classes serve for `ty`.
fn input_for(ty: Type) -> Type {
    match ty.kind {
        Kind::Array => Type::ANYARRAY,
        Kind::Enum => Type::ANYENUM,
        Kind::RANGE => Type::ANYRANGE,
        Kind::MULTIRANGE => Type::ANYMULTIRANGE,
        Kind::Record => Type::RECORD,
        Kind::Varchar => Type::TEXT,
        Kind::Cidr => Type::INET,
        kind if kind.is_object_name() => Type::OID,
        _ => ty.base(),
    }
}

impl OperatorClass {
    /// Whether the class of this name orders text by its bytes, whatever the collation.
    pub fn is_for_patterns(name: &str) -> bool {
        name.ends_with("_pattern_ops")
    }

    /// Whether two classes are names for the same operators, as `text_ops` and `varchar_ops` are.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        let is_for_patterns = |class: &Self| Self::is_for_patterns(&class.name);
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
        let defined = IndexMethod::ALL.iter().flat_map(|method| self.within(method.oid));
        BUILT_IN.iter().chain(
            defined.filter_map(|object| if let Object::OperatorClass(class) = object { Some(&**class) } else { None }),
        )
    }

    fn classes_of(&self, method: &'static IndexMethod) -> impl Iterator<Item = &OperatorClass> {
        self.operator_classes().filter(move |class| class.method == method.classes())
    }

    /// The class that a statement names.
    pub fn operator_class(&self, method: &'static IndexMethod, name: &str) -> Result<&OperatorClass> {
        self.classes_of(method).find(|class| class.name == name).ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "operator class \"{name}\" does not exist for access method \"{}\"", method.name)
        })
    }

    /// The class that was declared for a key of this type, or else the type's default.
    pub fn class_of_key(
        &self,
        method: &'static IndexMethod,
        ty: Type,
        declared: Option<&str>,
    ) -> Option<&OperatorClass> {
        let declared = declared.and_then(|name| self.operator_class(method, name).ok());
        let default = || self.classes_of(method).find(|class| class.is_default_for(ty));
        declared.filter(|class| class.accepts(self, ty)).or_else(default)
    }

    /// The same, unless that is the type's default.
    pub fn unusual_class(
        &self,
        method: &'static IndexMethod,
        ty: Type,
        declared: Option<&str>,
    ) -> Option<&OperatorClass> {
        self.class_of_key(method, ty, declared).filter(|class| !class.is_default_for(ty))
    }

    /// Fails unless a key of this type can have the declared class, or else a default one. Gives the class to keep
    /// with the key, if one must be kept.
    pub fn check_class(
        &self,
        method: &'static IndexMethod,
        ty: Type,
        declared: Option<&str>,
        is_unique: bool,
    ) -> Result<Option<&OperatorClass>> {
        let no_default = || {
            error!(
                UNDEFINED_OBJECT,
                "data type {ty} has no default operator class for access method \"{}\"", method.name
            )
        };
        let is_inverted = method.structure == Structure::Inverted;
        if is_inverted && ty.kind == Kind::Jsonb {
            return Err(Error::unsupported(format!("an index USING {} on jsonb", method.name)));
        }
        if !ty.is_orderable() && (!is_inverted || ty.is_array()) {
            return Err(no_default());
        }
        if let Some(name) = declared {
            let class = self.operator_class(method, name)?;
            if !class.accepts(self, ty) {
                bail!(DATATYPE_MISMATCH, "operator class \"{name}\" does not accept data type {ty}");
            }
            // Keys are those of the column's own type, which only uniqueness would show.
            if is_unique && class.input != input_for(ty) && class.input.kind.is_string() {
                return Err(Error::unsupported(format!("a unique index on type {ty} with the operator class {name}")));
            }
        }
        match is_inverted {
            true => self.class_of_key(method, ty, declared).map(Some).ok_or_else(no_default),
            false => Ok(self.unusual_class(method, ty, declared)),
        }
    }
}

impl IndexKey {
    /// Keeps what [`Catalog::check_class`] gave.
    pub fn set_class(&mut self, class: Option<&OperatorClass>) {
        self.operator_class = class.map(|class| class.name.clone());
        self.defined_class = class.map(|class| class.oid).filter(|oid| *oid >= Oid::FIRST_USER);
    }
}
