//! Collations, built in or a database's own, and the locales that they and databases are made of.

use std::sync::{Arc, LazyLock};

use cottle_types::collation::{COLLATOR_VERSION, IcuLocale, Rules, icu_locales};
use cottle_types::{Collation, Letters, Oid, Result, Type};

use crate::{BOOTSTRAP_ROLE, Catalog, Object, PG_CATALOG};

/// The collation that stands for the database's locale.
pub const DEFAULT_COLLATION: Oid = Oid(100);
pub const C_COLLATION: Oid = Oid(950);

/// The locale of a database or of a collation. Its provider is the C library unless one of the options is set.
#[derive(Clone, Debug, PartialEq)]
pub struct Locale {
    pub collate: String,
    pub ctype: String,
    /// The locale of the provider `builtin`.
    pub builtin: Option<String>,
    /// The locale of the provider `icu`.
    pub icu: Option<String>,
    /// Whether it decides which characters are letters. Those of format 1 do not, and their indexes rest on that.
    pub decides_letters: bool,
}

impl Default for Locale {
    fn default() -> Self {
        let plain = Locale::libc("C.UTF-8", "C.UTF-8");
        Self { decides_letters: false, ..plain }
    }
}

impl Locale {
    pub fn libc(collate: &str, ctype: &str) -> Locale {
        Locale { collate: collate.into(), ctype: ctype.into(), builtin: None, icu: None, decides_letters: true }
    }

    pub fn builtin(name: &str) -> Locale {
        Locale { builtin: Some(name.into()), ..Locale::libc("", "") }
    }

    pub fn icu(name: &str) -> Locale {
        Locale { icu: Some(name.into()), ..Locale::libc("", "") }
    }

    /// Whether a name of the C library's is one that can be served.
    pub fn is_libc_name(name: &str) -> bool {
        let is_code_point_order = matches!(&*name.replace('-', "").to_lowercase(), "c" | "posix" | "c.utf8");
        is_code_point_order || IcuLocale::of_libc(name).is_some()
    }

    /// The usual spelling of one of the builtin provider's locales.
    pub fn builtin_name(name: &str) -> Option<&'static str> {
        match name {
            "C" => Some("C"),
            "C.UTF-8" | "C.UTF8" => Some("C.UTF-8"),
            "PG_UNICODE_FAST" => Some("PG_UNICODE_FAST"),
            _ => None,
        }
    }

    /// `collprovider` or `datlocprovider`.
    pub fn provider(&self) -> u8 {
        match (&self.builtin, &self.icu) {
            (Some(_), _) => b'b',
            (_, Some(_)) => b'i',
            (None, None) => b'c',
        }
    }

    /// `colllocale` or `datlocale`.
    pub fn name(&self) -> Option<&str> {
        self.builtin.as_deref().or(self.icu.as_deref())
    }

    fn order(&self) -> Option<IcuLocale> {
        match (&self.builtin, &self.icu) {
            (Some(_), _) => None,
            (_, Some(name)) => Some(IcuLocale::parse(name)),
            (None, None) => IcuLocale::of_libc(&self.collate),
        }
    }

    fn letters(&self) -> Letters {
        match (self.builtin.as_deref(), &self.icu, &*self.ctype) {
            _ if !self.decides_letters => Letters::Simple,
            (Some("C"), ..) | (None, None, "C" | "POSIX") => Letters::Ascii,
            (Some("PG_UNICODE_FAST"), ..) => Letters::Full,
            (Some(_), ..) => Letters::BuiltIn,
            (_, Some(name), _) => Letters::Icu(IcuLocale::parse(name).language()),
            (None, None, name) if name.starts_with("tr_") || name.starts_with("az_") => Letters::Turkic,
            (None, None, _) => Letters::Simple,
        }
    }

    /// The version of the code that orders by it, unless that can never change.
    pub fn version(&self) -> Option<&'static str> {
        if self.builtin.is_some() { Some("1") } else { self.order().map(|_| COLLATOR_VERSION) }
    }

    /// Fails if it has an option that is wrong, or not built.
    pub fn collation(&self, is_deterministic: bool) -> Result<Collation> {
        Collation::new(Rules { order: self.order(), is_nondeterministic: !is_deterministic, letters: self.letters() })
    }
}

/// A row of `pg_collation`.
#[derive(Clone, Debug)]
pub struct CollationDefinition {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub locale: Locale,
    pub is_deterministic: bool,
    /// As it was when the collation was made or last refreshed.
    pub version: Option<String>,
    pub owner: Oid,
    pub comment: Option<String>,
}

impl CollationDefinition {
    /// The name space of a schema's collations, which is apart from that of its relations.
    pub fn name_space(schema: Oid) -> Oid {
        Oid(!schema.0)
    }

    /// Those of `pg_catalog`, in the order of their OIDs. Each of ICU's locales has one, and each that has a region has
    /// two more under the C library's names.
    pub fn built_ins() -> &'static [Arc<CollationDefinition>] {
        static ALL: LazyLock<Vec<Arc<CollationDefinition>>> = LazyLock::new(|| {
            let mut all = Vec::new();
            let mut add = |oid: u32, name: &str, locale: Locale| {
                all.push(Arc::new(CollationDefinition {
                    oid: Oid(oid),
                    schema: PG_CATALOG,
                    name: name.into(),
                    version: locale.version().map(String::from),
                    locale,
                    is_deterministic: true,
                    owner: BOOTSTRAP_ROLE,
                    comment: None,
                }))
            };
            add(DEFAULT_COLLATION.0, "default", Locale::default());
            for (oid, name) in [(C_COLLATION.0, "C"), (951, "POSIX"), (9010, "C.utf8"), (9011, "C.UTF-8")] {
                add(oid, name, Locale::libc(name, name));
            }
            add(811, "pg_c_utf8", Locale::builtin("C.UTF-8"));
            add(962, "ucs_basic", Locale::builtin("C"));
            add(6411, "pg_unicode_fast", Locale::builtin("PG_UNICODE_FAST"));
            add(963, "unicode", Locale::icu("und"));
            for (tag, place) in icu_locales().iter().zip(0..) {
                add(7000 + place, &format!("{tag}-x-icu"), Locale::icu(tag));
                // Such as `zh-Hans-CN`, for which the C library has `zh_CN`.
                let short = tag.replace("-Hans", "").replace("-Hant-TW", "-TW").replace('-', "_");
                let has_twin = tag.contains("-Hans") && icu_locales().contains(&&*short.replace('_', "-"));
                if short.split_once('_').is_some_and(|(_, region)| region.len() == 2) && !has_twin {
                    let full = format!("{short}.utf8");
                    add(5100 + place, &short, Locale::libc(&full, &full));
                    add(8000 + place, &full, Locale::libc(&full, &full));
                }
            }
            all.sort_by_key(|collation| collation.oid);
            all
        });
        &ALL
    }

    /// The built-in collation of this name. `en_US.UTF-8` is another way to write `en_US.utf8`.
    pub fn built_in(name: &str) -> Option<&'static Arc<CollationDefinition>> {
        let find = |name: &str| Self::built_ins().iter().find(|collation| collation.name == name);
        find(name).or_else(|| find(&format!("{}.utf8", name.strip_suffix(".UTF-8")?)))
    }

    /// The collation that a definition shows: the one that it has, or else the one that format 1 took its word for.
    pub fn shown(own: Option<Oid>, nominal: &Option<String>) -> Option<Oid> {
        own.or_else(|| Some(Self::built_in(nominal.as_deref()?)?.oid))
    }
}

impl Catalog {
    /// A collation of either origin.
    pub fn collation(&self, oid: Oid) -> Option<&Arc<CollationDefinition>> {
        if oid < Oid::FIRST_USER {
            let all = CollationDefinition::built_ins();
            return all.binary_search_by_key(&oid, |collation| collation.oid).ok().map(|place| &all[place]);
        }
        if let Object::Collation(collation) = self.object(oid)? { Some(collation) } else { None }
    }

    /// The collation that values of a type have unless they are given another. `None` if it takes none.
    pub fn collation_of_type(&self, ty: Type) -> Option<Oid> {
        if !ty.is_collatable() {
            return None;
        }
        match (ty.may_be_domain().then(|| self.domain(ty.oid)).flatten(), ty.element()) {
            (Some(domain), _) => domain.collation.or_else(|| self.collation_of_type(domain.base)),
            (None, Some(element)) => self.collation_of_type(element),
            (None, None) => Some(if ty.oid == Type::NAME.oid { C_COLLATION } else { DEFAULT_COLLATION }),
        }
    }
}
