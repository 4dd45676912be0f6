//! Turns what an extension declares into objects of a database.

use std::sync::Arc;

use cottle_types::{AvailableExtension, DeclaredType, Function, Oid, Result, Type, available_extensions};

use crate::*;

/// The extension of this name that the server has the code for.
pub fn available_extension(name: &str) -> Option<&'static AvailableExtension> {
    available_extensions().iter().find(|available| available.extension.name == name)
}

/// Gives an OID that no object has.
pub type NewOid<'a> = &'a dyn Fn() -> Result<Oid>;

/// The OIDs that one of an extension's types has in a database.
#[derive(Clone, Copy)]
pub struct TypeOids {
    pub own: Oid,
    pub array: Oid,
}

impl Extension {
    /// The extension as it is when it has just been created.
    pub fn new(oid: Oid, schema: Oid, available: &AvailableExtension) -> Extension {
        Extension {
            oid,
            schema,
            name: available.extension.name.into(),
            version: available.extension.version.into(),
            owner: BOOTSTRAP_ROLE,
            comment: Some(available.extension.comment.into()),
            formerly_built_in: Vec::new(),
            is_implied: false,
        }
    }

    /// Its members, each after those that it needs. `type_oids` has an entry for each type that it declares.
    ///
    /// The first superuser owns them all. Whoever could replace an operator's function would run code as its users.
    pub fn members(
        &self,
        available: &AvailableExtension,
        type_oids: &[TypeOids],
        new_oid: NewOid,
    ) -> Result<Vec<Object>> {
        let declared = &available.members;
        let installation = Installation { extension: self, types: declared.types.iter().zip(type_oids).collect() };
        let (schema, extension) = (self.schema, Some(self.oid));
        let mut members: Vec<Object> = installation
            .types
            .iter()
            .map(|(ty, oids)| Object::Type(Arc::new(installation.base_type(ty, oids))))
            .collect();
        let mut routines = Vec::new();
        for function in &declared.functions {
            routines.push(Arc::new(installation.routine(new_oid()?, function)));
        }
        members.extend(routines.iter().cloned().map(Object::Routine));
        for operator in &declared.operators {
            let routine = &routines[operator.function];
            let operands = routine.signature();
            members.push(Object::Operator(Arc::new(Operator {
                oid: new_oid()?,
                schema,
                name: operator.name.into(),
                left: (operands.len() == 2).then(|| operands[0]),
                right: operands[operands.len() - 1],
                function: routine.oid,
                extension,
                owner: BOOTSTRAP_ROLE,
                comment: None,
            })));
        }
        for cast in &declared.casts {
            members.push(Object::Cast(Arc::new(Cast {
                oid: new_oid()?,
                name: format!("from {} to {}", cast.from, cast.to),
                from: installation.actual(cast.from),
                to: installation.actual(cast.to),
                context: cast.context,
                function: cast.function.map(|index| routines[index].oid),
                extension,
                comment: None,
                is_internal: false,
            })));
        }
        for class in &declared.classes {
            members.push(Object::OperatorClass(Arc::new(OperatorClass {
                oid: new_oid()?,
                schema,
                name: class.name.clone(),
                method: class.method,
                input: installation.actual(class.input),
                is_default: class.is_default,
                extension,
                owner: BOOTSTRAP_ROLE,
                comment: None,
            })));
        }
        Ok(members)
    }
}

/// An extension on its way into one database.
struct Installation<'a> {
    extension: &'a Extension,
    types: Vec<(&'a DeclaredType, &'a TypeOids)>,
}

impl Installation<'_> {
    /// The database's type for one that a declaration names.
    fn actual(&self, ty: Type) -> Type {
        let element = ty.element().unwrap_or(ty);
        let Some((_, oids)) = self.types.iter().find(|(declared, _)| declared.ty == element) else { return ty };
        let own = Type::new(oids.own, element.kind);
        if ty.is_array() { Type::array(oids.array, own) } else { own }
    }

    fn base_type(&self, declared: &DeclaredType, oids: &TypeOids) -> UserType {
        UserType {
            oid: oids.own,
            array_oid: oids.array,
            relation_oid: None,
            schema: self.extension.schema,
            name: declared.name.into(),
            shape: TypeShape::Base(declared.ty.kind),
            extension: Some(self.extension.oid),
            owner: BOOTSTRAP_ROLE,
            acl: None,
            comment: None,
        }
    }

    fn routine(&self, oid: Oid, function: &Function) -> Routine {
        let mut routine = Routine {
            oid,
            schema: self.extension.schema,
            body: RoutineBody::Source { text: function.signature() },
            extension: Some(self.extension.oid),
            ..Routine::of_function(function)
        };
        routine.result = self.actual(routine.result);
        routine.parameters.iter_mut().for_each(|parameter| parameter.ty = self.actual(parameter.ty));
        routine
    }
}

impl Catalog {
    /// Lets text that the server writes compare and assign values of a type as its indexes would, whatever the search
    /// path. For an extension's type, that takes the extension's own `=` and casts.
    pub fn pin_equality(&self, ty: Type, sql: &mut Sql) {
        let base = self.base_type(ty, -1).0;
        let scalar = base.element().map_or(base, |element| self.base_type(element, -1).0);
        let Some(owner) = self.object(scalar.oid).filter(|owner| owner.extension().is_some()) else { return };
        for (user, _) in self.dependents(owner).into_iter().filter(|(user, _)| user.extension() == owner.extension()) {
            let name = if let Object::Cast(_) = user { PinnedName::CAST } else { user.name() };
            if matches!(name, "=" | PinnedName::CAST) {
                sql.routines.push(PinnedName { schema: None, name: name.into(), oid: user.oid() });
            }
        }
    }
}
