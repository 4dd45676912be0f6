//! CREATE COLLATION and ALTER COLLATION, and the locales that collations and databases may be given.

use std::borrow::Cow;
use std::sync::Arc;

use cottle_catalog::{CollationDefinition, DEFAULT_COLLATION, Locale, Object, TableLockMode};
use cottle_optimizer::resolve_collation;
use cottle_parser::command::{CollationSource, CreateCollation};
use cottle_parser::syntax::Name;
use cottle_types::collation::IcuLocale;
use cottle_types::{Environment, Error, Notice, Oid, Result, SqlState, Type, bail, error};

use super::{names, new_oid, put, put_new, skip_or_fail};
use crate::statement::{DataDefinition, SessionState};

const OPTIONS: [&str; 8] =
    ["from", "locale", "lc_collate", "lc_ctype", "provider", "deterministic", "rules", "version"];

pub(super) fn find(state: &SessionState, name: &Name) -> Result<CollationDefinition> {
    state.resolve_names(|resolver, _| resolve_collation(name, resolver).cloned())
}

/// The collation that a COLLATE clause gives to values of `ty`, locked against being dropped.
pub(super) fn declared(state: &SessionState, name: &Name, ty: Type) -> Result<Oid> {
    let lock = |found: &CollationDefinition| match found.oid {
        oid if oid < Oid::FIRST_USER => Ok(()),
        oid => state.lock_table(oid, TableLockMode::AccessShare),
    };
    let found = state.lock_found(|| find(state, name), |found| found.oid, lock)?;
    if !ty.is_collatable() {
        bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", state.type_name(ty, -1));
    }
    Ok(found.oid)
}

/// The language tag for an ICU locale. `icu_validation_level` says what becomes of a doubtful one.
pub(super) fn icu_tag(state: &SessionState, name: &str) -> Result<String> {
    let locale = IcuLocale::parse(name);
    if let Some(fault) = locale.fault() {
        let message = format!("ICU locale \"{name}\" has {fault}");
        match &*state.show("icu_validation_level")?.1 {
            "error" => return Err(Error::invalid_parameter(message)),
            "warning" => state.notice(Notice::warning(SqlState::INVALID_PARAMETER_VALUE, message)),
            "notice" => state.notice(Notice::new(message)),
            _ => {}
        }
    }
    let tag = locale.to_string();
    if tag != name {
        state.notice(Notice::new(format!("using standard form \"{tag}\" for ICU locale \"{name}\"")));
    }
    Locale::icu(&tag).collation(true).map(|_| tag)
}

pub(super) fn builtin_name(name: &str) -> Result<&'static str> {
    Locale::builtin_name(name)
        .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "invalid locale name \"{name}\" for builtin provider"))
}

/// The options of CREATE COLLATION, each of which is known and given once.
struct Options<'a>(&'a [(String, Option<String>)]);

impl<'a> Options<'a> {
    fn checked(all: &'a [(String, Option<String>)]) -> Result<Options<'a>> {
        let conflict = || Err(Error::syntax("conflicting or redundant options"));
        for (place, (name, value)) in all.iter().enumerate() {
            if !OPTIONS.contains(&&**name) {
                bail!(SYNTAX_ERROR, "collation attribute \"{name}\" not recognized");
            } else if all[..place].iter().any(|(earlier, _)| earlier == name) {
                return conflict();
            } else if value.is_none() && name != "deterministic" {
                bail!(SYNTAX_ERROR, "{name} requires a parameter");
            }
        }
        let options = Options(all);
        let has = |name| options.get(name).is_some();
        let overlaps = has("locale") && (has("lc_collate") || has("lc_ctype"));
        if overlaps || (has("from") && all.len() > 1) { conflict() } else { Ok(options) }
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_deref().unwrap_or("true"))
    }

    fn required(&self, name: &str) -> Result<&'a str> {
        let value = self.get(name).or(self.get("locale"));
        value.ok_or_else(|| error!(INVALID_OBJECT_DEFINITION, "parameter \"{name}\" must be specified"))
    }

    fn locale(&self, state: &SessionState) -> Result<Locale> {
        let locale = match &*self.get("provider").unwrap_or("libc").to_lowercase() {
            "icu" => Locale::icu(&icu_tag(state, self.required("locale")?)?),
            "builtin" => Locale::builtin(builtin_name(self.required("locale")?)?),
            "libc" => {
                let names = [self.required("lc_collate")?, self.required("lc_ctype")?];
                if let Some(name) = names.iter().find(|name| !Locale::is_libc_name(name)) {
                    bail!(INVALID_PARAMETER_VALUE, "could not create locale \"{name}\"");
                }
                Locale::libc(names[0], names[1])
            }
            other => bail!(INVALID_OBJECT_DEFINITION, "unrecognized collation provider: {other}"),
        };
        match self.get("rules") {
            Some(_) if locale.icu.is_none() => {
                bail!(INVALID_OBJECT_DEFINITION, "ICU rules cannot be specified unless locale provider is ICU")
            }
            Some(rules) if !rules.is_empty() => Err(Error::unsupported("a collation with RULES of its own")),
            _ => Ok(locale),
        }
    }

    fn is_deterministic(&self) -> Result<bool> {
        crate::settings::boolean(self.get("deterministic").unwrap_or("true"))
            .ok_or_else(|| Error::syntax("deterministic requires a Boolean value"))
    }
}

/// A collation with the rules that the statement asks for. It has no OID, name or owner of its own yet.
fn described(state: &SessionState, source: &CollationSource) -> Result<CollationDefinition> {
    let copy = |name: &Name| match find(state, name)? {
        original if original.oid == DEFAULT_COLLATION => {
            bail!(INVALID_OBJECT_DEFINITION, "collation \"default\" cannot be copied")
        }
        original => Ok(CollationDefinition { version: original.locale.version().map(String::from), ..original }),
    };
    let options = match source {
        CollationSource::Copy(name) => return copy(name),
        CollationSource::Options(options) => Options::checked(options)?,
    };
    if let Some(name) = options.get("from") {
        return copy(&Name { schema: None, name: name.into(), position: 0 });
    }
    let (is_deterministic, locale) = (options.is_deterministic()?, options.locale(state)?);
    if !is_deterministic && locale.icu.is_none() {
        bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations not supported with this provider");
    }
    Ok(CollationDefinition {
        oid: Oid::INVALID,
        schema: Oid::INVALID,
        name: String::new(),
        version: options.get("version").or(locale.version()).map(String::from),
        locale,
        is_deterministic,
        owner: Oid::INVALID,
        comment: None,
    })
}

/// Makes sure that no other collation of its schema has its name.
pub(super) fn claim(state: &SessionState, collation: &CollationDefinition) -> Result<()> {
    if !names::is_free(state, CollationDefinition::name_space(collation.schema), &collation.name)? {
        bail!(DUPLICATE_OBJECT, "collation \"{}\" already exists", collation.name);
    }
    Ok(())
}

impl DataDefinition for CreateCollation {
    fn tag(&self) -> Cow<'static, str> {
        "CREATE COLLATION".into()
    }

    fn apply(&self, state: &SessionState) -> Result<()> {
        let schema = names::creation_schema(state, &self.name, false)?;
        let rules = described(state, &self.source)?;
        let collation =
            CollationDefinition { oid: new_oid(state)?, schema, name: self.name.name.clone(), comment: None, ..rules };
        match claim(state, &collation) {
            Err(error) if error.state == SqlState::DUPLICATE_OBJECT => skip_or_fail(state, self.if_not_exists, error),
            claimed => claimed.and_then(|()| put_new(state, Object::Collation(Arc::new(collation)))),
        }
    }
}

/// REFRESH VERSION, which only records the present version. Each index knows that of its own keys.
pub(super) fn refresh_version(state: &SessionState, collation: &CollationDefinition) -> Result<()> {
    if collation.oid == DEFAULT_COLLATION {
        return Err(Error::internal("cannot refresh version of default collation"));
    }
    match (collation.version.as_deref(), collation.locale.version()) {
        (Some(old), Some(new)) if old != new => {
            state.notice(Notice::new(format!("changing version from {old} to {new}")));
            let refreshed = CollationDefinition { version: Some(new.into()), ..collation.clone() };
            put(state, Object::Collation(Arc::new(refreshed)))
        }
        _ => {
            state.notice(Notice::new("version has not changed"));
            Ok(())
        }
    }
}
