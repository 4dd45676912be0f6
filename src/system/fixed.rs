//! The catalogs of what is built in and cannot be added to: languages, time zones and the like.

use cottle_catalog::Language;
use cottle_types::{Environment, Oid, TimeZone, Type, Value};

use super::{Readers, Rows, View, row};
use crate::statement::SessionState;

pub(super) const HEAP: Oid = Oid(2);
pub(super) const TABLESPACES: [(Oid, &str); 2] = [(Oid(1663), "pg_default"), (Oid(1664), "pg_global")];

pub(super) const VIEWS: &[View] = &[
    View {
        name: "pg_am",
        oid: 2601,
        row_type: 14_129,
        readers: Readers::Everyone,
        columns: "oid oid, amname name, amhandler regproc = 0, amtype char",
        rows: |_| {
            let of_indexes = cottle_types::IndexMethod::ALL.iter().map(|method| row![method.oid, method.name, b'i']);
            [row![HEAP, "heap", b't']].into_iter().chain(of_indexes).collect()
        },
    },
    View {
        name: "pg_tablespace",
        oid: 1213,
        row_type: 14_545,
        readers: Readers::Everyone,
        columns: "oid oid, spcname name, spcowner oid = 10, spcacl _aclitem = null, spcoptions _text = null",
        rows: |_| TABLESPACES.map(|(oid, name)| row![oid, name]).into(),
    },
    View {
        name: "pg_language",
        oid: 2612,
        row_type: 14_253,
        readers: Readers::Everyone,
        columns: "oid oid, lanname name, lanowner oid = 10, lanispl bool, lanpltrusted bool, lanplcallfoid oid = 0, \
            laninline oid = 0, lanvalidator oid = 0, lanacl _aclitem",
        rows: |state| {
            let catalog = state.catalog();
            let acl = |name| catalog.language(name).map_or(Value::Null, |found| super::shared::acl(state, found.acl));
            let describe = |it| {
                row![
                    language(it).0,
                    language(it).1,
                    it == Language::PlPgSql,
                    it != Language::Native,
                    acl(language(it).1)
                ]
            };
            LANGUAGES.map(describe).into()
        },
    },
    View {
        name: "pg_timezone_names",
        oid: 9200,
        row_type: 14_553,
        readers: Readers::Everyone,
        columns: "name text, abbrev text, utc_offset interval, is_dst bool",
        rows: zones,
    },
    View {
        name: "pg_available_extensions",
        oid: 9202,
        row_type: 14_161,
        readers: Readers::Everyone,
        columns: "name name, default_version text, installed_version text, comment text",
        rows: |state| {
            let installed = |name| {
                if let Some(cottle_catalog::Object::Extension(extension)) =
                    state.current_catalog().named(cottle_catalog::EXTENSIONS, name)
                {
                    Some(extension.version.clone())
                } else {
                    None
                }
            };
            extensions().map(|(name, version, comment)| row![name, version, installed(name), comment]).collect()
        },
    },
    View {
        name: "pg_timezone_abbrevs",
        oid: 9201,
        row_type: 14_549,
        readers: Readers::Everyone,
        columns: "abbrev text, utc_offset interval, is_dst bool = null",
        rows: |state| {
            let describe = |(name, offset): (&str, i32)| row![name.to_uppercase(), interval(offset)];
            cottle_functions::zone_abbreviations(state).map(describe).collect()
        },
    },
];

pub(super) const LANGUAGES: [Language; 3] = [Language::Native, Language::Sql, Language::PlPgSql];

pub(super) fn language(language: Language) -> (Oid, &'static str) {
    match language {
        Language::Native => (Oid(12), "internal"),
        Language::Sql => (Oid(14), "sql"),
        Language::PlPgSql => (Oid(9012), "plpgsql"),
    }
}

/// The name, version and description of each extension that can be installed.
pub(super) fn extensions() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    let packages = cottle_types::available_extensions()
        .iter()
        .map(|it| (it.extension.name, it.extension.version, it.extension.comment));
    packages.chain([("plpgsql", "1.0", "PL/pgSQL procedural language")])
}

fn interval(seconds: i32) -> Option<Value> {
    cottle_types::input_text(Type::INTERVAL, -1, &format!("{seconds} s"), &cottle_types::PlainEnvironment).ok()
}

fn zones(state: &SessionState) -> Rows {
    let now = state.transaction_time();
    let describe = |zone: TimeZone| {
        row![zone.name(), zone.abbreviation_at(now), interval(zone.offset_at(now)), zone.is_summer_at(now)]
    };
    TimeZone::all().map(describe).collect()
}
