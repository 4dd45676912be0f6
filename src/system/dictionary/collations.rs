//! Collations, whether built in or the database's own.

use cottle_catalog::{Catalog, CollationDefinition, DEFAULT_COLLATION, Object};
use cottle_types::{Result, Value};

use super::{Dictionary, Scan, Source, class, oid_in};
use crate::system::sink::emit;

pub(super) const ALL: &[Dictionary] = &[Dictionary {
    name: "pg_collation",
    oid: class::COLLATION.0,
    row_type: 14_173,
    columns: "oid oid, collname name, collnamespace oid, collowner oid, collprovider char, \
        collisdeterministic bool, collencoding int4, collcollate text, collctype text, colllocale text, \
        collicurules text = null, collversion text",
    keys: &[("oid", by_oid)],
    describe: |scan, source| match source {
        Source::OtherBuiltIns => CollationDefinition::built_ins().iter().try_for_each(|it| collation(scan, it)),
        Source::Collation(it) => collation(scan, it),
        Source::Object(Object::Collation(it)) => collation(scan, it),
        Source::Object(_) | Source::Type(_) | Source::Function(_) => Ok(()),
    },
}];

fn by_oid<'a>(catalog: &'a Catalog, value: &Value) -> Vec<Source<'a>> {
    catalog.collation(oid_in(value)).map(|found| Source::Collation(found)).into_iter().collect()
}

fn collation(scan: &mut Scan<'_>, it: &CollationDefinition) -> Result<()> {
    const UTF8: i32 = 6;
    let provider = if it.oid == DEFAULT_COLLATION { b'd' } else { it.locale.provider() };
    let is_for_any_encoding =
        matches!(provider, b'd' | b'i') || matches!(it.locale.name().unwrap_or(&it.locale.collate), "C" | "POSIX");
    let of_libc = |name| (provider == b'c').then_some(name);
    emit!(
        scan.out,
        it.oid,
        &*it.name,
        it.schema,
        it.owner,
        provider,
        it.is_deterministic,
        if is_for_any_encoding && it.name != "ucs_basic" { -1 } else { UTF8 },
        of_libc(&*it.locale.collate),
        of_libc(&*it.locale.ctype),
        it.locale.name(),
        it.version.as_deref(),
    )
}
