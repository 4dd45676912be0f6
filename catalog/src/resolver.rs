//! Name resolution that remembers what it was asked. A plan stays valid for as long as the same
//! questions get the same answers, so nothing has to find and invalidate plans when DDL commits.

use std::cell::{Cell, OnceCell, RefCell};
use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{Oid, Type};

use crate::upgrade::is_format_1_type;
use crate::{
    Cast, Catalog, CollationDefinition, Demand, Domain, NO_SCHEMA, Object, Operator, PG_CATALOG, Privileges, Relation,
    Routine, Size, Statistics, Version,
};

/// Where a connection looks for unqualified names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SearchPath {
    /// The connection's temporary schema, which `pg_temp` names and which is searched first.
    pub temporary: Option<Oid>,
    /// Schema names in order, `pg_catalog` included. Those that do not exist, or that the role may not use, are skipped.
    pub schemas: Vec<String>,
    /// Whom `$user` stands for.
    pub role: Oid,
}

impl SearchPath {
    /// The schema that one of the path's names stands for.
    pub fn schema(&self, catalog: &Catalog, name: &str) -> Option<Oid> {
        let schema = match name {
            "pg_temp" => return self.temporary,
            "$user" => catalog.named(NO_SCHEMA, &catalog.role(self.role)?.name),
            _ => catalog.named(NO_SCHEMA, name),
        };
        schema.filter(|schema| catalog.privileges(self.role, schema).contains(Privileges::USAGE)).map(Object::oid)
    }

    fn resolve(&self, catalog: &Catalog) -> Vec<Oid> {
        // Naming pg_temp last is how a SECURITY DEFINER routine keeps its caller's tables from hiding its own.
        let implicit = self.temporary.filter(|_| !self.schemas.iter().any(|name| name == "pg_temp"));
        implicit.into_iter().chain(self.schemas.iter().filter_map(|name| self.schema(catalog, name))).collect()
    }
}

/// One look-up and its answer.
#[derive(Clone, Debug, PartialEq)]
pub enum Dependency {
    Name {
        schema: Oid,
        name: String,
        found: Option<Oid>,
    },
    Object {
        oid: Oid,
        version: Option<Version>,
    },
    Routines {
        name: String,
        found: Vec<Oid>,
    },
    Path {
        path: SearchPath,
        found: Vec<Oid>,
    },
    /// Which operators and casts the database defines.
    Operators(Version),
}

impl Dependency {
    pub fn holds_in(&self, catalog: &Catalog) -> bool {
        match self {
            Self::Name { schema, name, found } => catalog.named(*schema, name).map(Object::oid) == *found,
            Self::Object { oid, version } => catalog.version_of(*oid) == *version,
            Self::Routines { name, found } => catalog.routines_named(name) == found,
            Self::Path { path, found } => path.resolve(catalog) == *found,
            Self::Operators(version) => catalog.operators_version == *version,
        }
    }
}

/// What a resolver needs to know about stored data.
pub trait Segments {
    fn size(&self, heap: SegmentId) -> Size;

    /// Whether the statement's snapshot may read this index. One built after the snapshot was taken lacks
    /// entries for old versions; writes must maintain it all the same.
    fn is_readable(&self, _tree: SegmentId) -> bool {
        true
    }

    /// Whether a heap keeps anything out of line. Only a plan's speed may depend on it.
    fn has_overflow(&self, _heap: SegmentId) -> bool {
        false
    }

    /// The statistics to plan with, which may be fresher than the catalog's.
    fn statistics(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        relation.statistics.clone()
    }
}

/// What one compilation looked at.
#[derive(Clone, Debug, Default)]
pub struct Consulted {
    pub dependencies: Vec<Dependency>,
    pub sizes: Vec<(SegmentId, Size)>,
    /// The use of each schema that was named.
    pub demands: Vec<Demand>,
}

/// Where a routine or an operator belongs.
struct Member {
    oid: Oid,
    schema: Oid,
    extension: Option<Oid>,
}

/// Looks names up for one compilation, and notes each question with its answer.
pub struct Resolver<'a> {
    catalog: &'a Catalog,
    path: &'a SearchPath,
    segments: &'a dyn Segments,
    consulted: RefCell<Consulted>,
    searched: OnceCell<Vec<Oid>>,
    has_noted_operators: Cell<bool>,
}

impl<'a> Resolver<'a> {
    pub fn new(catalog: &'a Catalog, path: &'a SearchPath, segments: &'a dyn Segments) -> Self {
        Self {
            catalog,
            path,
            segments,
            consulted: RefCell::default(),
            searched: OnceCell::new(),
            has_noted_operators: Cell::new(false),
        }
    }

    pub fn schema(&self, name: &str) -> Option<Oid> {
        if name == "pg_temp" {
            return self.path.temporary;
        }
        let object = self.name_in(NO_SCHEMA, name)?.oid();
        let (demand, demands) = (
            Demand { role: None, object, privilege: Privileges::USAGE, column: None },
            &mut self.consulted.borrow_mut().demands,
        );
        demands.extend((!demands.contains(&demand) && Some(object) != self.path.temporary).then_some(demand));
        Some(object)
    }

    /// The schema that one of the search path's names stands for.
    pub fn path_schema(&self, name: &str) -> Option<Oid> {
        self.path.schema(self.catalog, name)
    }

    /// What the names that were looked up so far need.
    pub fn demands(&self) -> Vec<Demand> {
        self.consulted.borrow().demands.clone()
    }

    /// Looks up names on which the plan depends, but which its user needs no privilege for.
    pub fn without_demands<T>(&self, look_up: impl FnOnce() -> T) -> T {
        let before = self.consulted.borrow().demands.len();
        let found = look_up();
        self.consulted.borrow_mut().demands.truncate(before);
        found
    }

    /// The schemas of the search path that exist.
    pub fn search_path(&self) -> Vec<Oid> {
        let resolve = || {
            let found = self.path.resolve(self.catalog);
            self.note(Dependency::Path { path: self.path.clone(), found: found.clone() });
            found
        };
        self.searched.get_or_init(resolve).clone()
    }

    /// Whether the search path has `schema` before `pg_catalog`, so that its objects hide built-in ones.
    pub fn precedes_built_ins(&self, schema: Oid) -> bool {
        self.search_path().into_iter().take_while(|other| *other != PG_CATALOG).any(|other| other == schema)
    }

    /// The table, view, index, sequence or type of this name, in `schema` or else along the search path.
    pub fn find(&self, schema: Option<&str>, name: &str) -> Option<&'a Object> {
        match schema {
            Some(schema) => self.find_in(&[self.schema(schema)?], name),
            None => self.find_in(&self.search_path(), name),
        }
    }

    /// The table or type that the search path finds before the built-in type of this name.
    pub fn hiding_built_in_type(&self, name: &str) -> Option<&'a Object> {
        if self.path.temporary.is_none() && self.path.schemas.first().is_some_and(|first| first == "pg_catalog") {
            return None;
        }
        let earlier: Vec<Oid> = self.search_path().into_iter().take_while(|schema| *schema != PG_CATALOG).collect();
        self.find_in(&earlier, name).filter(|found| matches!(found, Object::Table(_) | Object::Type(_)))
    }

    /// The table, view, index, sequence or type of this name along a given path.
    pub fn find_in(&self, schemas: &[Oid], name: &str) -> Option<&'a Object> {
        let mut found = schemas.iter().filter_map(|schema| self.name_in(*schema, name));
        let first = found.next()?;
        // A type that an upgrade had to put in `pg_catalog` hides nothing, since it did not before.
        let gives_way = is_format_1_type(first.oid()) && first.schema() == PG_CATALOG;
        self.object(if gives_way { found.next().unwrap_or(first) } else { first }.oid())
    }

    /// The collation of this name, in `schema` or else along the search path.
    pub fn collation(&self, schema: Option<&str>, name: &str) -> Option<&'a CollationDefinition> {
        let within = |schema: Oid| match self.name_in(CollationDefinition::name_space(schema), name) {
            Some(Object::Collation(own)) => self.object(own.oid).map(|_| &**own),
            _ => CollationDefinition::built_in(name).filter(|_| schema == PG_CATALOG).map(|built_in| &**built_in),
        };
        match schema {
            Some(schema) => within(self.schema(schema)?),
            None => self.search_path().into_iter().filter(|it| Some(*it) != self.path.temporary).find_map(within),
        }
    }

    pub fn object(&self, oid: Oid) -> Option<&'a Object> {
        self.note(Dependency::Object { oid, version: self.catalog.version_of(oid) });
        self.catalog.object(oid)
    }

    /// The table or type to which a type OID belongs, be it the type's own or its array's.
    pub fn type_owner(&self, oid: Oid) -> Option<&'a Object> {
        self.object(self.catalog.type_owner(oid)?.oid())
    }

    pub fn relation(&self, table: Oid) -> Option<&'a Arc<Relation>> {
        self.object(table)?;
        self.catalog.readable(table)
    }

    pub fn domain(&self, ty: Oid) -> Option<&'a Domain> {
        self.catalog.domain(ty).filter(|_| self.object(ty).is_some())
    }

    /// The routines of this name in `schema`, or else along the search path and in its order.
    pub fn routines(&self, schema: Option<&str>, name: &str) -> Vec<&'a Arc<Routine>> {
        let found = self.catalog.routines_named(name);
        self.note(Dependency::Routines { name: name.into(), found: found.to_vec() });
        let all: Vec<_> = found.iter().filter_map(|oid| self.routine(*oid)).collect();
        self.reachable(schema, all, |routine| Member {
            oid: routine.oid,
            schema: routine.schema,
            extension: routine.extension,
        })
    }

    /// The operators that the database defines with this name in `schema`, or else along the search path and in its
    /// order.
    pub fn operators(&self, schema: Option<&str>, name: &str) -> Vec<&'a Arc<Operator>> {
        self.note_operators();
        let all = self.catalog.operators_named(name).collect();
        self.reachable(schema, all, |operator| Member {
            oid: operator.oid,
            schema: operator.schema,
            extension: operator.extension,
        })
    }

    /// Those of some overloads that a name with this qualifier can mean, in the order in which one hides another.
    fn reachable<T: Copy>(&self, schema: Option<&str>, mut all: Vec<T>, describe: impl Fn(T) -> Member) -> Vec<T> {
        if all.is_empty() {
            return all;
        }
        let schemas: Vec<Oid> = match schema {
            Some(schema) => self.schema(schema).into_iter().collect(),
            // Nobody's temporary function is called by accident.
            None => self.search_path().into_iter().filter(|oid| Some(*oid) != self.path.temporary).collect(),
        };
        let place = |overload: &T| {
            let member = describe(*overload);
            let is_built_in = self.is_formerly_built_in(member.oid, member.extension);
            schemas.iter().position(|schema| *schema == member.schema || (is_built_in && *schema == PG_CATALOG))
        };
        all.retain(|overload| place(overload).is_some());
        all.sort_by_key(place);
        all
    }

    /// See [`Extension::formerly_built_in`](crate::Extension::formerly_built_in).
    pub fn is_formerly_built_in(&self, oid: Oid, extension: Option<Oid>) -> bool {
        let extension = extension.and_then(|extension| self.catalog.object(extension));
        matches!(extension, Some(Object::Extension(extension)) if extension.formerly_built_in.contains(&oid))
    }

    /// The cast that the database defines between just these types.
    pub fn defined_cast(&self, from: Type, to: Type) -> Option<&'a Arc<Cast>> {
        self.note_operators();
        self.catalog.defined_cast(from, to)
    }

    /// A cast with its function.
    pub fn callable_cast(&self, cast: &Cast) -> Option<cottle_types::Cast> {
        cast.function.into_iter().for_each(|function| _ = self.object(function));
        self.catalog.callable_cast(cast)
    }

    /// For what does not change while a plan's tables stay as they are, such as their indexes' operator classes.
    pub fn catalog(&self) -> &'a Catalog {
        self.catalog
    }

    fn note_operators(&self) {
        if !self.has_noted_operators.replace(true) {
            self.note(Dependency::Operators(self.catalog.operators_version));
        }
    }

    pub fn routine(&self, oid: Oid) -> Option<&'a Arc<Routine>> {
        if let Object::Routine(routine) = self.object(oid)? { Some(routine) } else { None }
    }

    /// A stored table's size now. The plan is compiled again once that has changed severalfold.
    pub fn size(&self, heap: SegmentId) -> Size {
        let sizes = &mut self.consulted.borrow_mut().sizes;
        if let Some((_, size)) = sizes.iter().find(|(known, _)| *known == heap) {
            return *size;
        }
        let size = self.segments.size(heap);
        sizes.push((heap, size));
        size
    }

    pub fn statistics(&self, relation: &Relation) -> Option<Arc<Statistics>> {
        self.segments.statistics(relation)
    }

    /// See [`Segments::has_overflow`].
    pub fn has_overflow(&self, heap: SegmentId) -> bool {
        self.segments.has_overflow(heap)
    }

    /// See [`Segments::is_readable`].
    pub fn is_readable(&self, tree: SegmentId) -> bool {
        self.segments.is_readable(tree)
    }

    pub fn into_consulted(self) -> Consulted {
        self.consulted.into_inner()
    }

    fn name_in(&self, schema: Oid, name: &str) -> Option<&'a Object> {
        let object = self.catalog.named(schema, name);
        let asked = |dependency: &Dependency| matches!(dependency, Dependency::Name { schema: s, name: n, .. } if *s == schema && n == name);
        if !self.consulted.borrow().dependencies.iter().any(asked) {
            let dependency = Dependency::Name { schema, name: name.to_owned(), found: object.map(Object::oid) };
            self.consulted.borrow_mut().dependencies.push(dependency);
        }
        object
    }

    fn note(&self, dependency: Dependency) {
        let dependencies = &mut self.consulted.borrow_mut().dependencies;
        if !dependencies.contains(&dependency) {
            dependencies.push(dependency);
        }
    }
}
