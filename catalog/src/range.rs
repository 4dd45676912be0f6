//! What the catalog knows of the range and multirange types that users define.

use cottle_types::range::{Constructor, RangeFamily};
use cottle_types::{Kind, Oid, Type};

use crate::{Catalog, Language, Object, RangeDefinition, Routine, RoutineBody, TypeShape, UserType};

impl UserType {
    /// Its definition, if it is a range type.
    pub fn range(&self) -> Option<&RangeDefinition> {
        if let TypeShape::Range(range) = &self.shape { Some(range) } else { None }
    }
}

impl Object {
    /// For a multirange type, its range type, whose owner and privileges it shares.
    pub fn range_of_multirange(&self) -> Option<Oid> {
        let Object::Type(ty) = self else { return None };
        if let TypeShape::Multirange(range) = ty.shape { Some(range) } else { None }
    }
}

impl Routine {
    /// Whether it came with the range or multirange type that it returns.
    pub fn is_range_constructor(&self) -> bool {
        let RoutineBody::Source { text } = &self.body else { return false };
        self.language == Language::Native && Constructor::ALL.iter().any(|known| known.code_name() == text)
    }
}

impl Catalog {
    /// The family of a range or multirange type, built in or not, or of a domain over one.
    pub fn range_family(&self, ty: Type) -> Option<RangeFamily> {
        let base = ty.kind.has_bounds().then(|| self.base_type(ty, -1).0)?;
        RangeFamily::built_in(base).or_else(|| {
            let range = self.object(base.oid)?.range_of_multirange().unwrap_or(base.oid);
            let Object::Type(range) = self.object(range)? else { return None };
            let &RangeDefinition { subtype, multirange, collation, .. } = range.range()?;
            let multirange = Type::new(multirange, Kind::MULTIRANGE);
            let class = range.range()?.operator_class.as_deref();
            let collation = match collation.or(self.collation_of_type(subtype)) {
                _ if class.is_some_and(crate::OperatorClass::is_for_patterns) => Some(cottle_types::Collation::PLAIN),
                Some(crate::DEFAULT_COLLATION) => None,
                Some(oid) => self.collation(oid).and_then(|own| own.locale.collation(own.is_deterministic).ok()),
                None if subtype.element().unwrap_or(subtype).kind == Kind::Record => None,
                None => Some(cottle_types::Collation::PLAIN),
            };
            let typmod = self.base_type(subtype, -1).1;
            Some(RangeFamily { range: range.ty(), multirange, subtype, typmod, collation })
        })
    }
}
