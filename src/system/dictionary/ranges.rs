//! `pg_range`: each range type, with its subtype and its multirange type.

use cottle_catalog::{Object, RangeDefinition};
use cottle_types::range::RangeFamily;
use cottle_types::{IndexMethod, Oid, Result, Type, functions};

use super::types::collation_of;
use super::{Dictionary, Scan, Source, by_oid};
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[Dictionary {
    name: "pg_range",
    oid: 3541,
    row_type: 14_333,
    columns: "rngtypid oid, rngsubtype oid, rngmultitypid oid, rngcollation oid, rngsubopc oid, rngcanonical regproc, \
        rngsubdiff regproc",
    keys: &[("rngtypid", by_oid)],
    describe: |scan, source| match source {
        Source::Type(known) if let Some(family) = RangeFamily::built_in(known.ty).filter(|it| it.range == known.ty) => {
            let function = |suffix| functions(&format!("{}_{suffix}", known.name)).first().map(|function| function.oid);
            let definition = RangeDefinition {
                subtype: family.subtype,
                multirange: family.multirange.oid,
                operator_class: None,
                defined_class: None,
                collation: None,
                difference: function("subdiff"),
            };
            describe(scan, known.ty, &definition, function("canonical"))
        }
        Source::Object(Object::Type(ty)) if let Some(definition) = ty.range() => {
            describe(scan, ty.ty(), definition, None)
        }
        _ => Ok(()),
    },
}];

fn describe(scan: &mut Scan<'_>, ty: Type, definition: &RangeDefinition, canonical: Option<Oid>) -> Result<()> {
    let subtype = definition.subtype;
    let class = scan.catalog.class_of_key(IndexMethod::BTREE, subtype, definition.operator_class.as_deref());
    emit!(
        scan.out,
        ty.oid,
        subtype.oid,
        definition.multirange,
        collation_of(scan.catalog, subtype, definition.collation),
        class.map_or(Oid::INVALID, |class| class.oid),
        canonical.unwrap_or_default(),
        definition.difference.unwrap_or_default(),
    )
}
