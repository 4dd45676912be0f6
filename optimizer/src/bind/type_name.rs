//! Types by name and by OID, and what only the catalog knows about them.

use cottle_catalog::{Object, PG_CATALOG, Resolver};
use cottle_parser::syntax::{Name, TypeName};
use cottle_types::range::RangeFamily;
use cottle_types::{Field, Kind, Oid, Result, Type, bail, error, typmod};

use super::Binder;

/// The type that a name means, and its modifier.
pub fn resolve_type(name: &TypeName, resolver: &Resolver) -> Result<(Type, i32)> {
    resolve(name, resolver, &|name| {
        named_type(name, &|schema, name| resolver.find(schema, name), &|name| resolver.hiding_built_in_type(name))
    })
    .map_err(|error| error.at(name.name.position))
}

/// A built-in type, a user's type or a table's row type, or the array of one.
pub fn type_from_oid(oid: Oid, resolver: &Resolver) -> Option<Type> {
    Type::from_oid(oid).or_else(|| {
        let (ty, array) = types_of(resolver.type_owner(oid)?)?;
        Some(if oid == array.oid { array } else { ty })
    })
}

/// The type that an object defines, and the array of it.
fn types_of(object: &Object) -> Option<(Type, Type)> {
    let (ty, array) = match object {
        Object::Table(table) => (Type::new(table.row_type, Kind::Record), table.row_array_type),
        Object::Type(ty) => (ty.ty(), ty.array_oid),
        Object::Schema(_)
        | Object::Index(_)
        | Object::Sequence(_)
        | Object::Routine(_)
        | Object::ForeignKey(_)
        | Object::Trigger(_)
        | Object::Extension(_)
        | Object::Operator(_)
        | Object::Cast(_)
        | Object::OperatorClass(_)
        | Object::Collation(_) => return None,
    };
    Some((ty, Type::array(array, ty)))
}

/// Finds a relation or a type by its schema and name.
type LookUp<'l, 'a> = &'l dyn Fn(Option<&str>, &str) -> Option<&'a Object>;

/// `hiding` finds the type that comes before a built-in one of the same name.
fn named_type<'a>(name: &Name, look_up: LookUp<'_, 'a>, hiding: &dyn Fn(&str) -> Option<&'a Object>) -> Option<Type> {
    let schema = name.schema.as_deref();
    let user_types = |name| types_of(look_up(schema, name)?);
    let unless_hidden = |ty: Type| match schema {
        None => {
            let array = || Some(types_of(hiding(name.name.strip_prefix('_')?)?)?.1);
            Some(hiding(&name.name).and_then(types_of).map(|(own, _)| own).or_else(array).unwrap_or(ty))
        }
        Some(schema) => (schema == "pg_catalog").then_some(ty),
    };
    Type::from_name(&name.name)
        .and_then(unless_hidden)
        .or_else(|| Some(user_types(&name.name)?.0))
        .or_else(|| Some(user_types(name.name.strip_prefix('_')?)?.1))
}

pub fn array_type_of(element: Type, resolver: &Resolver) -> Option<Type> {
    match element.array_type() {
        Some(array) => Some(array),
        None if element.builtin().is_some() || (element.is_array() && resolver.domain(element.oid).is_none()) => None,
        None => Some(types_of(resolver.type_owner(element.oid)?)?.1),
    }
}

fn resolve(name: &TypeName, resolver: &Resolver, find: &dyn Fn(&Name) -> Option<Type>) -> Result<(Type, i32)> {
    let Some(ty) = find(&name.name) else {
        check_schema(&name.name, resolver)?;
        if let Some(refusal) = super::unbuilt::ty(&name.name) {
            return Err(refusal);
        }
        bail!(UNDEFINED_OBJECT, "type \"{}\" does not exist", name.name);
    };
    let modifier = match (ty.kind, name.modifiers.as_slice()) {
        (_, []) => -1,
        (Kind::Interval, [fields, precision @ ..]) => typmod::interval(*fields, precision.first().map(|&p| p.into()))?,
        (_, modifiers) => typmod::encode(ty, &modifiers.iter().map(|&modifier| modifier.into()).collect::<Vec<_>>())?,
    };
    let array = || {
        array_type_of(ty, resolver).ok_or_else(|| error!(UNDEFINED_OBJECT, "type \"{}[]\" does not exist", name.name))
    };
    Ok((if name.array { array()? } else { ty }, modifier))
}

fn check_schema(name: &Name, resolver: &Resolver) -> Result<()> {
    match &name.schema {
        Some(schema) if resolver.schema(schema).is_none() => {
            bail!(INVALID_SCHEMA_NAME, "schema \"{schema}\" does not exist")
        }
        _ => Ok(()),
    }
}

impl<'a> Binder<'a> {
    pub(super) fn find_object(&self, name: &Name) -> Option<&'a Object> {
        self.look_up(name.schema.as_deref(), &name.name)
    }

    /// Whether `name` may mean a built-in function. Fails if its schema does not exist.
    pub(super) fn is_built_in(&self, name: &Name) -> Result<bool> {
        match name.schema.as_deref() {
            None | Some("pg_catalog") => Ok(true),
            Some("information_schema") if name.name.starts_with("_pg_") => Ok(true),
            Some(_) if self.pinned.is_some() => Ok(false),
            Some(schema) => {
                check_schema(name, self.context.resolver)?;
                Ok(self.context.resolver.schema(schema) == Some(PG_CATALOG))
            }
        }
    }

    pub(super) fn find_type(&self, name: &Name) -> Option<Type> {
        named_type(name, &|schema, name| self.look_up(schema, name), &|name| self.hiding_built_in_type(name))
    }

    pub(crate) fn type_name(&self, name: &TypeName) -> Result<(Type, i32)> {
        resolve(name, self.context.resolver, &|name| self.find_type(name)).map_err(|error| error.at(name.name.position))
    }

    /// A type's name in a message.
    pub(super) fn show(&self, ty: Type) -> String {
        self.context.environment.type_name(ty, -1)
    }

    pub(super) fn array_of(&self, element: Type) -> Result<Type> {
        array_type_of(element, self.context.resolver)
            .ok_or_else(|| error!(UNDEFINED_OBJECT, "could not find array type for data type {}", self.show(element)))
    }

    /// An array's type does not say what lies beneath an element that is a domain, so the catalog is asked.
    pub(super) fn complete(&self, ty: Type) -> Type {
        self.domain(ty).map_or(ty, |domain| Type::domain(ty.oid, domain.base))
    }

    /// The types that go with a range or multirange type, or with a domain over one. They never change.
    pub(super) fn range_family(&self, ty: Type) -> Option<RangeFamily> {
        self.context.resolver.catalog().range_family(ty)
    }

    /// The fields of a composite type, or of an anonymous record whose modifier gives its shape.
    pub(crate) fn fields_of(&self, ty: Type, typmod: i32) -> Option<Vec<Field>> {
        if ty == Type::RECORD {
            return self.shapes.get(usize::try_from(typmod).ok()?).cloned();
        }
        let owner = self.context.resolver.type_owner(self.base_of(ty, -1).0.oid).filter(|_| ty.kind == Kind::Record)?;
        Some(self.pinned_fields(owner.oid(), owner.columns()?))
    }

    /// The type modifier that gives an anonymous record these fields.
    pub(super) fn shape(&mut self, fields: Vec<Field>) -> i32 {
        let known = self.shapes.iter().position(|shape| *shape == fields);
        known.unwrap_or_else(|| {
            self.shapes.push(fields);
            self.shapes.len() - 1
        }) as i32
    }

    /// Fails unless values of `ty` can be sorted and grouped.
    pub(super) fn check_orderable(&self, ty: Type) -> Result<()> {
        if !ty.is_orderable() {
            bail!(UNDEFINED_FUNCTION, "could not identify an equality or ordering operator for type {}", self.show(ty));
        }
        Ok(())
    }
}
