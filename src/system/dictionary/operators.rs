//! Operators, casts and operator classes, whether built in or the database's own.

use cottle_catalog::{BOOTSTRAP_ROLE, Catalog, Object, OperatorClass, PG_CATALOG};
use cottle_types::{Body, CastContext, CompareOp, Oid, Result, Type, all_operators, casts};

use super::{Dictionary, Scan, Source, class};
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[
    Dictionary {
        name: "pg_operator",
        oid: class::OPERATOR.0,
        row_type: 14_281,
        columns: "oid oid, oprname name, oprnamespace oid, oprowner oid, oprkind char, oprcanmerge bool, \
            oprcanhash bool, oprleft oid, oprright oid, oprresult oid, oprcom oid, oprnegate oid, oprcode regproc, \
            oprrest regproc = 0, oprjoin regproc = 0",
        keys: &[],
        describe: |scan, source| match source {
            Source::OtherBuiltIns => {
                all_operators().iter().try_for_each(|it| operator(scan, &OperatorEntry::built_in(it)))
            }
            Source::Object(Object::Operator(it)) => {
                OperatorEntry::defined(scan.catalog, it).map_or(Ok(()), |entry| operator(scan, &entry))
            }
            Source::Object(_) | Source::Type(_) | Source::Function(_) | Source::Collation(_) => Ok(()),
        },
    },
    Dictionary {
        name: "pg_cast",
        oid: class::CAST.0,
        row_type: 14_165,
        columns: "oid oid, castsource oid, casttarget oid, castfunc oid, castcontext char, castmethod char",
        keys: &[],
        describe: |scan, source| match source {
            Source::OtherBuiltIns => {
                let mut all: Vec<_> = casts().collect();
                all.sort_by_key(|it| it.oid);
                all.into_iter().try_for_each(|it| {
                    cast(scan, it.oid, [it.from, it.to], it.function.as_ref().map(|function| function.oid), it.context)
                })
            }
            Source::Object(Object::Cast(it)) => cast(scan, it.oid, [it.from, it.to], it.function, it.context),
            Source::Object(_) | Source::Type(_) | Source::Function(_) | Source::Collation(_) => Ok(()),
        },
    },
    Dictionary {
        name: "pg_opclass",
        oid: class::OPERATOR_CLASS.0,
        row_type: 14_277,
        columns: "oid oid, opcmethod oid, opcname name, opcnamespace oid, opcowner oid, \
            opcfamily oid = 0, opcintype oid, opcdefault bool, opckeytype oid = 0",
        keys: &[],
        describe: |scan, source| match source {
            Source::OtherBuiltIns => {
                let mut built_in = scan.catalog.operator_classes().filter(|class| class.oid < Oid::FIRST_USER);
                built_in.try_for_each(|class| operator_class(scan, class))
            }
            Source::Object(Object::OperatorClass(class)) => operator_class(scan, class),
            Source::Object(_) | Source::Type(_) | Source::Function(_) | Source::Collation(_) => Ok(()),
        },
    },
];

/// An operator of either origin.
#[derive(Clone, Copy)]
pub(in crate::system) struct OperatorEntry<'a> {
    pub oid: Oid,
    pub schema: Oid,
    pub name: &'a str,
    pub left: Option<Type>,
    pub right: Type,
    owner: Oid,
    result: Type,
    function: Oid,
    /// Whether it compares its operands by their keys.
    is_keyed: bool,
}

impl<'a> OperatorEntry<'a> {
    fn built_in(operator: &cottle_types::Operator) -> Self {
        let cottle_types::Operator { oid, name, left, right, result, function, comparison, .. } = *operator;
        let (schema, owner, is_keyed) = (PG_CATALOG, BOOTSTRAP_ROLE, comparison.is_some());
        OperatorEntry { oid, schema, name, left, right, owner, result, function: function.oid, is_keyed }
    }

    fn defined(catalog: &Catalog, operator: &'a cottle_catalog::Operator) -> Option<Self> {
        let cottle_catalog::Operator { oid, schema, ref name, left, right, function, owner, .. } = *operator;
        let routine = catalog.routine(function)?;
        let is_keyed = routine.native().is_some_and(|native| matches!(native.body, Body::Compare(_)));
        Some(OperatorEntry { oid, schema, name, left, right, owner, result: routine.result, function, is_keyed })
    }
}

/// The operators of a name, in all schemas.
pub(in crate::system) fn operators_named<'a>(catalog: &'a Catalog, name: &str) -> Vec<OperatorEntry<'a>> {
    let built_in = cottle_types::operators(name).iter().map(|operator| OperatorEntry::built_in(operator));
    built_in.chain(catalog.operators_named(name).filter_map(|it| OperatorEntry::defined(catalog, it))).collect()
}

pub(in crate::system) fn operator_by_oid(catalog: &Catalog, oid: Oid) -> Option<OperatorEntry<'_>> {
    if let Some(Object::Operator(operator)) = catalog.object(oid) {
        OperatorEntry::defined(catalog, operator)
    } else {
        all_operators().iter().find(|operator| operator.oid == oid).map(OperatorEntry::built_in)
    }
}

fn operator(scan: &mut Scan<'_>, entry: &OperatorEntry<'_>) -> Result<()> {
    let comparison = CompareOp::from_symbol(entry.name);
    let related = |relate: fn(CompareOp) -> CompareOp, left: Option<Type>, right: Option<Type>| {
        let others = operators_named(scan.catalog, relate(comparison?).symbol());
        Some(others.iter().find(|other| other.left == left && Some(other.right) == right)?.oid)
    };
    let commutator = related(CompareOp::commuted, Some(entry.right), entry.left);
    let negator = related(CompareOp::negated, entry.left, Some(entry.right));
    let is_equality = entry.is_keyed && comparison == Some(CompareOp::Eq);
    emit!(
        scan.out,
        entry.oid,
        entry.name,
        entry.schema,
        entry.owner,
        if entry.left.is_some() { b'b' } else { b'l' },
        is_equality,
        is_equality,
        entry.left.map_or(Oid::INVALID, |left| left.oid),
        entry.right.oid,
        entry.result.oid,
        commutator.unwrap_or_default(),
        negator.unwrap_or_default(),
        entry.function,
    )
}

fn cast(
    scan: &mut Scan<'_>,
    oid: Oid,
    [from, to]: [Type; 2],
    function: Option<Oid>,
    context: CastContext,
) -> Result<()> {
    let context = match context {
        CastContext::Implicit => b'i',
        CastContext::Assignment => b'a',
        CastContext::Explicit => b'e',
    };
    let method = if function.is_some() { b'f' } else { b'b' };
    emit!(scan.out, oid, from.oid, to.oid, function.unwrap_or_default(), context, method)
}

fn operator_class(scan: &mut Scan<'_>, class: &OperatorClass) -> Result<()> {
    emit!(
        scan.out,
        class.oid,
        class.method.oid,
        &*class.name,
        class.schema,
        class.owner,
        class.input.oid,
        class.is_default
    )
}
