//! Schemas and extensions, and what is said of objects of any kind: dependencies, comments and first privileges.

use cottle_catalog::{Catalog, Dependence, Generation, Object, Part, Reference, Strength, TableColumn};
use cottle_types::{Oid, Result};

use super::relations::{class_oid, has_default};
use super::{Dictionary, Rule, Scan, Source, by_dependence, by_name, by_oid, constraints, object};
use crate::system::shared::acl;
use crate::system::sink::emit;

/// The OIDs of the catalogs, by which an object's kind is named.
pub(in crate::system) mod class {
    use cottle_types::Oid;

    pub const TYPE: Oid = Oid(1247);
    pub const ROUTINE: Oid = Oid(1255);
    pub const RELATION: Oid = Oid(1259);
    pub const DATABASE: Oid = Oid(1262);
    pub const DEFAULT: Oid = Oid(2604);
    pub const CAST: Oid = Oid(2605);
    pub const CONSTRAINT: Oid = Oid(2606);
    pub const SCHEMA: Oid = Oid(2615);
    pub const OPERATOR_CLASS: Oid = Oid(2616);
    pub const OPERATOR: Oid = Oid(2617);
    pub const RULE: Oid = Oid(2618);
    pub const TRIGGER: Oid = Oid(2620);
    pub const EXTENSION: Oid = Oid(3079);
    pub const COLLATION: Oid = Oid(3456);
}

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_namespace",
        oid: class::SCHEMA.0,
        row_type: 14_273,
        columns: "oid oid, nspname name, nspowner oid, nspacl _aclitem",
        keys: &[("oid", by_oid), ("nspname", by_name)],
        describe: |scan, source| {
            let schema = object!(source, Schema);
            emit!(scan.out, schema.oid, &*schema.name, schema.owner, acl(scan.state, &schema.acl))
        },
    },
    Dictionary {
        name: "pg_extension",
        oid: class::EXTENSION.0,
        row_type: 14_217,
        columns: "oid oid, extname name, extowner oid, extnamespace oid, extrelocatable bool, extversion text, \
            extconfig _oid = null, extcondition _text = null",
        keys: &[("oid", by_oid), ("extname", by_name)],
        describe: |scan, source| {
            let it = object!(source, Extension);
            emit!(scan.out, it.oid, &*it.name, it.owner, it.schema, it.name != "plpgsql", &*it.version)
        },
    },
    Dictionary {
        name: "pg_depend",
        oid: 2608,
        row_type: 14_201,
        columns: "classid oid, objid oid, objsubid int4, refclassid oid, refobjid oid, refobjsubid int4, deptype char",
        keys: &[("objid", by_part), ("refobjid", by_dependence)],
        describe: dependencies,
    },
    Dictionary {
        name: "pg_shdepend",
        oid: 1214,
        row_type: 14_385,
        columns: "dbid oid, classid oid, objid oid, objsubid int4, refclassid oid = 1260, refobjid oid, deptype char",
        keys: &[("objid", by_oid)],
        describe: roles_needed,
    },
    Dictionary {
        name: "pg_description",
        oid: 2609,
        row_type: 14_205,
        columns: "objoid oid, classoid oid, objsubid int4, description text",
        keys: &[("objoid", by_oid)],
        describe: comments,
    },
    Dictionary {
        name: "pg_init_privs",
        oid: 3394,
        row_type: 14_249,
        columns: "objoid oid, classoid oid, objsubid int4 = 0, privtype char = i, initprivs _aclitem",
        keys: &[("objoid", by_oid)],
        describe: |scan, source| {
            let object = object!(source);
            if object.oid().0 >= cottle_catalog::FIRST_USER_OID {
                return Ok(());
            }
            match scan.state.cluster.shared.catalog().0.object(object.oid()).and_then(Object::acl) {
                Some(list @ Some(_)) => emit!(scan.out, object.oid(), address(object).class, acl(scan.state, list)),
                _ => Ok(()),
            }
        },
    },
];

/// A default and a view's rule cannot be found by their OIDs, so an OID that is not found may be either.
fn by_part<'a>(catalog: &'a Catalog, value: &cottle_types::Value) -> Vec<Source<'a>> {
    match by_oid(catalog, value) {
        found if found.iter().any(|source| matches!(source, Source::Object(_))) => found,
        _ => catalog.objects().map(Source::Object).collect(),
    }
}

/// An object as `pg_depend` names it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Address {
    class: Oid,
    oid: Oid,
    column: usize,
}

const fn whole(class: Oid, oid: Oid) -> Address {
    Address { class, oid, column: 0 }
}

fn address(object: &Object) -> Address {
    let class = match object {
        Object::Schema(_) => class::SCHEMA,
        Object::Table(_) | Object::Index(_) | Object::Sequence(_) => class::RELATION,
        Object::Type(_) => class::TYPE,
        Object::Routine(_) => class::ROUTINE,
        Object::ForeignKey(_) => class::CONSTRAINT,
        Object::Trigger(_) => class::TRIGGER,
        Object::Extension(_) => class::EXTENSION,
        Object::Operator(_) => class::OPERATOR,
        Object::Cast(_) => class::CAST,
        Object::OperatorClass(_) => class::OPERATOR_CLASS,
        Object::Collation(_) => class::COLLATION,
    };
    whole(class, object.oid())
}

fn column_address(object: &Object, position: usize) -> Address {
    Address { class: class::RELATION, oid: class_oid(object).unwrap_or_default(), column: position + 1 }
}

fn referenced(holder: &Object, reference: Reference) -> Address {
    let oid = reference.object;
    match reference.column {
        Some(position) => column_address(holder, position),
        None if holder.oid() == oid => address(holder),
        None if constraints(holder).iter().any(|constraint| constraint.oid == oid) => whole(class::CONSTRAINT, oid),
        None => whole(class::TYPE, oid),
    }
}

fn dependent(object: &Object, part: Part) -> Address {
    match (part, object) {
        (Part::Whole, Object::Index(index)) if let Some(key) = &index.constraint => whole(class::CONSTRAINT, key.oid),
        (Part::Column(position), _) => column_address(object, position),
        (Part::Default(position), Object::Table(table)) => whole(class::DEFAULT, table.columns[position].default_oid),
        (Part::Check(oid), _) => whole(class::CONSTRAINT, oid),
        (Part::Query, Object::Table(table)) => whole(class::RULE, table.rule().unwrap_or_default()),
        _ => address(object),
    }
}

/// How the things that are separate objects in PostgreSQL, and parts of one here, hang together.
fn inner_links(object: &Object) -> Vec<(Address, Address, u8)> {
    let (own, ty, mut links) = (address(object), |oid| whole(class::TYPE, oid), Vec::new());
    match object {
        Object::Table(table) => {
            links.extend([(ty(table.row_type), own, b'i'), (ty(table.row_array_type), ty(table.row_type), b'i')]);
            links.extend(table.rule().map(|rule| (whole(class::RULE, rule), own, b'i')));
            for (position, column) in table.live_columns().filter(|(_, column)| has_default(column)) {
                let kind = if column.generation == Generation::Stored { b'i' } else { b'a' };
                links.push((whole(class::DEFAULT, column.default_oid), column_address(object, position), kind));
            }
        }
        Object::Type(defined) => {
            links.push((ty(defined.array_oid), own, b'i'));
            links.extend(
                defined.extension.map(|extension| (ty(defined.array_oid), whole(class::EXTENSION, extension), b'e')),
            );
            links.extend(defined.relation_oid.map(|oid| (whole(class::RELATION, oid), own, b'i')));
        }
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
        | Object::Collation(_) => {}
    }
    for constraint in constraints(object) {
        let it = whole(class::CONSTRAINT, constraint.oid);
        links.extend(match constraint.rule {
            Rule::NotNull(Some(position)) => Some((it, column_address(object, position), b'a')),
            Rule::NotNull(None) | Rule::Check(_) => constraint.columns(own.oid).is_empty().then_some((it, own, b'a')),
            Rule::Key(_) => Some((own, it, b'i')),
            Rule::Trigger => Some((it, own, b'i')),
            Rule::Foreign(_) => None,
        });
    }
    links
}

fn dependencies(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let (object, catalog) = (object!(source), scan.catalog);
    let all = object.dependences();
    // PostgreSQL names a table as a whole only where it names none of its columns.
    let is_implied = |it: &Dependence| {
        let is_finer =
            |other: &Dependence| (other.part, other.on.object) == (it.part, it.on.object) && other.on.column.is_some();
        it.on.column.is_none() && !matches!(object, Object::Trigger(_)) && all.iter().any(is_finer)
    };
    let outer = all.iter().filter(|it| !is_implied(it)).filter_map(|it| {
        let kind = match it.strength {
            Strength::Normal => b'n',
            Strength::Automatic => b'a',
            Strength::Internal => b'i',
            Strength::Extension => b'e',
        };
        // A query relies on a key as a constraint, where a foreign key relies on its index.
        let holder = if it.on.object == object.oid() { object } else { catalog.type_owner(it.on.object)? };
        let is_index = matches!(holder, Object::Index(index) if index.oid == it.on.object);
        let needed = if is_index && !matches!(object, Object::ForeignKey(_)) {
            dependent(holder, Part::Whole)
        } else {
            referenced(holder, it.on)
        };
        Some((dependent(object, it.part), needed, kind))
    });
    for (from, to, kind) in outer.chain(inner_links(object)) {
        emit!(scan.out, from.class, from.oid, from.column, to.class, to.oid, to.column, kind)?;
    }
    Ok(())
}

/// The owner, and whoever else is named in the privileges of the object or its columns. Built-in roles are left out.
fn roles_needed(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let (object, mut needed) = (object!(source), std::collections::BTreeSet::new());
    needed.extend(object.owner().map(|owner| (0, owner, b'o')));
    let columns = object.columns().unwrap_or_default().iter().map(|column| &column.acl);
    for (list, column) in object.acl().into_iter().chain(columns).zip(0usize..) {
        let named = list.iter().flatten().flat_map(|item| [item.grantee, item.grantor]);
        needed.extend(named.filter(|role| Some(*role) != object.owner()).map(|role| (column, role, b'a')));
    }
    for (column, role, kind) in needed.into_iter().filter(|it| it.1.0 >= cottle_catalog::FIRST_USER_OID) {
        emit!(scan.out, scan.state.backend.database.oid, address(object).class, object.oid(), column, role, kind)?;
    }
    Ok(())
}

fn comments(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let object = object!(source);
    let columns = object.columns().unwrap_or_default().iter().enumerate().filter(|(_, column)| !column.dropped);
    let columns =
        columns.map(|(position, TableColumn { comment, .. })| (column_address(object, position), comment.as_deref()));
    let rules = constraints(object).into_iter().filter(|it| it.oid != object.oid());
    let rules = rules.map(|it| (whole(class::CONSTRAINT, it.oid), it.comment));
    for (subject, comment) in [(address(object), object.comment())].into_iter().chain(columns).chain(rules) {
        comment.map_or(Ok(()), |comment| emit!(scan.out, subject.oid, subject.class, subject.column, comment))?;
    }
    Ok(())
}
