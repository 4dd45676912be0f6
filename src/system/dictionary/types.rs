//! Types: the built-in ones, the users' own, the row type of each table, and an array of each.

use cottle_catalog::{Acl, BOOTSTRAP_ROLE, Catalog, CollationDefinition, Domain, Object, PG_CATALOG, TypeShape};
use cottle_functions::{form_function_names, form_functions};
use cottle_types::{Category, Kind, MAX_NAME_LENGTH, Oid, Result, Type};

use super::{Dictionary, Scan, Source, by_name, by_oid, object};
use crate::system::definitions::{self, Tree};
use crate::system::shared::acl;
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_type",
        oid: 1247,
        row_type: 14_585,
        columns: "oid oid, typname name, typnamespace oid, typowner oid, typlen int2, typbyval bool, typtype char, \
            typcategory char, typispreferred bool, typisdefined bool = t, typdelim char, typrelid oid, \
            typsubscript regproc = 0, typelem oid, typarray oid, typinput regproc, typoutput regproc, typreceive regproc, \
            typsend regproc, typmodin regproc = 0, typmodout regproc = 0, typanalyze regproc = 0, typalign char, \
            typstorage char, typnotnull bool, typbasetype oid, typtypmod int4, typndims int4, typcollation oid, \
            typdefaultbin pg_node_tree, typdefault text, typacl _aclitem",
        keys: &[("oid", by_oid), ("typname", by_name), ("typrelid", by_oid), ("typarray", by_oid)],
        describe: types,
    },
    Dictionary {
        name: "pg_enum",
        oid: 3501,
        row_type: 14_209,
        columns: "oid oid, enumtypid oid, enumsortorder float4, enumlabel name",
        keys: &[("oid", by_oid), ("enumtypid", by_oid)],
        describe: labels,
    },
];

/// `typalign`, as PostgreSQL has it.
pub(super) fn alignment(catalog: &Catalog, mut ty: Type) -> u8 {
    // A range is aligned as an array of its subtype is.
    while let Some(family) = catalog.range_family(ty.element().unwrap_or(ty)) {
        ty = Type::array(Oid::INVALID, family.subtype.element().unwrap_or(family.subtype));
    }
    match (ty.element().unwrap_or(ty), ty.length()) {
        (element, _) if element.category() == Category::Geometric => b'd',
        (element, _) if element.declaration().is_some_and(|known| known.name.ends_with("_snapshot")) => b'd',
        (element, _) if element.declaration().is_some_and(|known| known.name.starts_with("macaddr")) => b'i',
        (element, _)
            if element.kind == Kind::Record || matches!(element.length(), 8 | 12) || element.kind == Kind::Interval =>
        {
            b'd'
        }
        (_, 1 | 16 | 64 | -2) => b'c',
        (_, 2 | 6) => b's',
        _ => b'i',
    }
}

/// `typstorage`, as PostgreSQL has it.
pub(super) fn storage(ty: Type) -> u8 {
    match ty.kind {
        _ if ty.length() != -1 || matches!(ty, Type::INT2VECTOR | Type::OIDVECTOR) => b'p',
        Kind::Numeric | Kind::Inet | Kind::Cidr => b'm',
        _ => b'x',
    }
}

pub(super) fn domain_of(catalog: &Catalog, ty: Type) -> Option<&Domain> {
    if ty.may_be_domain() { catalog.domain(ty.oid) } else { None }
}

/// The collation that was declared, or else the type's own. It is zero for a type that has none.
pub(super) fn collation_of(catalog: &Catalog, ty: Type, declared: Option<Oid>) -> Oid {
    let nominal = || CollationDefinition::shown(None, &domain_of(catalog, ty)?.nominal_collation);
    declared.or_else(nominal).or_else(|| catalog.collation_of_type(ty)).unwrap_or(Oid::INVALID)
}

#[derive(Clone, Copy)]
struct Entry<'a> {
    ty: Type,
    name: &'a str,
    schema: Oid,
    owner: Oid,
    /// `typtype`
    kind: u8,
    relation: Oid,
    array: Oid,
    domain: Option<&'a Domain>,
    acl: &'a Acl,
}

fn types(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let none = Oid::INVALID;
    let plain = |ty, name, schema, owner, array| Entry {
        ty,
        name,
        schema,
        owner,
        kind: b'b',
        relation: none,
        array,
        domain: None,
        acl: &None,
    };
    let entry = match source {
        Source::Type(known) => {
            let kind = match known.ty.kind {
                Kind::RANGE => b'r',
                Kind::MULTIRANGE => b'm',
                _ if matches!(known.category, Category::Pseudo | Category::Unknown) => b'p',
                _ => b'b',
            };
            Entry {
                kind,
                ..plain(known.ty, known.name, PG_CATALOG, BOOTSTRAP_ROLE, known.array.map_or(none, |array| array.oid))
            }
        }
        Source::Object(Object::Table(table)) => {
            let row = plain(
                Type::new(table.row_type, Kind::Record),
                &table.name,
                table.schema,
                table.owner,
                table.row_array_type,
            );
            Entry { kind: b'c', relation: table.oid, ..row }
        }
        Source::Object(Object::Type(ty)) => {
            let kind = match ty.shape {
                TypeShape::Base(_) => b'b',
                TypeShape::Enum(_) => b'e',
                TypeShape::Composite(_) => b'c',
                TypeShape::Domain(_) => b'd',
                TypeShape::Range(_) => b'r',
                TypeShape::Multirange(_) => b'm',
            };
            let (relation, domain) = (ty.relation_oid.unwrap_or(none), ty.domain());
            Entry {
                kind,
                relation,
                domain,
                acl: &ty.acl,
                ..plain(ty.ty(), &ty.name, ty.schema, ty.owner, ty.array_oid)
            }
        }
        _ => return Ok(()),
    };
    describe(scan, entry)?;
    let name = ["_", &entry.name[..entry.name.floor_char_boundary(MAX_NAME_LENGTH - 1)]].concat();
    let array = Type::array(entry.array, entry.ty);
    let kind = if entry.ty == Type::RECORD { b'p' } else { b'b' };
    if entry.array == none {
        Ok(())
    } else {
        describe(scan, Entry { kind, name: &name, ..plain(array, "", entry.schema, entry.owner, none) })
    }
}

/// A type's input, output, receive and send functions. Those of an extension's type are members of the extension.
fn functions_for_forms(catalog: &Catalog, ty: Type, is_domain: bool) -> [Oid; 4] {
    let mut found = form_functions(ty, is_domain);
    let extension = catalog.object(ty.base().oid).and_then(Object::extension);
    if let Some(declared) = ty.declaration().filter(|_| extension.is_some()) {
        for (oid, name) in found.iter_mut().zip(form_function_names(declared)).filter(|(oid, _)| **oid == Oid::INVALID)
        {
            let is_member = |oid: &&Oid| catalog.object(**oid).and_then(Object::extension) == extension;
            *oid = catalog.routines_named(&name).iter().find(is_member).copied().unwrap_or_default();
        }
    }
    found
}

fn describe(scan: &mut Scan<'_>, entry: Entry<'_>) -> Result<()> {
    let Entry { ty, domain, .. } = entry;
    let [input, output, receive, send] = functions_for_forms(scan.catalog, ty, domain.is_some());
    let default = domain.and_then(|domain| domain.default.as_ref());
    let element =
        if ty == Type::NAME { Some(Type::CHAR) } else { ty.element().or(ty.shape_part()).filter(|_| domain.is_none()) };
    emit!(
        scan.out,
        ty.oid,
        entry.name,
        entry.schema,
        entry.owner,
        ty.length(),
        matches!(ty.length(), 1 | 2 | 4 | 8) && !matches!(ty.kind, Kind::DeclaredBytes(_)),
        entry.kind,
        ty.category() as u8,
        ty.is_preferred(),
        ty.array_delimiter(),
        entry.relation,
        element.map_or(Oid::INVALID, |element| element.oid),
        entry.array,
        input,
        output,
        receive,
        send,
        alignment(scan.catalog, ty),
        storage(ty),
        domain.is_some_and(|domain| domain.not_null.is_some()),
        domain.map_or(Oid::INVALID, |domain| domain.base.oid),
        domain.map_or(-1, |domain| domain.typmod),
        i32::from(domain.is_some() && ty.is_array()),
        collation_of(scan.catalog, ty, None),
        default.map(|_| Tree::Default.of(ty.oid, 0)),
        default
            .and_then(|sql| Some((sql, scan.catalog.type_owner(ty.oid)?)))
            .map(|(sql, holder)| definitions::expression(scan.state, sql, holder, false))
            .transpose()?,
        acl(scan.state, entry.acl),
    )
}

fn labels(scan: &mut Scan<'_>, source: Source<'_>) -> Result<()> {
    let ty = object!(source, Type);
    let TypeShape::Enum(labels) = &ty.shape else { return Ok(()) };
    // Our own sort keys are finer than `real`. Where two would be shown alike, all are shown by their rank.
    let are_distinct = labels.is_sorted_by(|a, b| (a.order as f32) < b.order as f32);
    for (label, rank) in labels.iter().zip(1..) {
        let order = if are_distinct { f64::from(label.order as f32) } else { f64::from(rank) };
        emit!(scan.out, label.oid, ty.oid, order, &*label.name)?;
    }
    Ok(())
}
