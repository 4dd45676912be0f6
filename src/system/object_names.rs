//! Objects' names as text, and the `reg*` types' way between names and OIDs.

use std::sync::Arc;

use cottle_catalog::{Catalog, CollationDefinition, NO_SCHEMA, Object, PG_CATALOG, Routine};
use cottle_parser::quote_identifier;
use cottle_parser::syntax::Name;
use cottle_types::{Environment, Error, Kind, Oid, Result, Type, bail, error, function_by_oid, functions, typmod};

use super::dictionary::{OperatorEntry, operator_by_oid, operators_named};
use super::shared::{role_name, role_oid};
use crate::ddl;
use crate::settings::identifiers;
use crate::statement::SessionState;

/// As SQL, with the schema.
pub(crate) fn full_name(catalog: &Catalog, schema: Oid, name: &str) -> String {
    let schema = catalog.object(schema).map_or("", Object::name);
    let schema = if schema.starts_with("pg_temp_") { "pg_temp" } else { schema };
    format!("{}.{}", quote_identifier(schema), quote_identifier(name))
}

pub(super) fn search_path(state: &SessionState) -> Vec<Oid> {
    state.with_resolver(|resolver, _| resolver.search_path())
}

/// Whether the bare name of a relation or a type finds it.
pub(super) fn is_visible(catalog: &Catalog, path: &[Oid], object: &Object) -> bool {
    path.iter()
        .find_map(|schema| catalog.named(*schema, object.name()))
        .is_some_and(|found| found.oid() == object.oid())
}

/// Whether the bare name of a type finds it, and not a built-in one.
pub(super) fn type_is_visible(catalog: &Catalog, path: &[Oid], owner: &Object) -> bool {
    let is_contested = Type::from_name(owner.name()).is_some();
    is_visible(catalog, if is_contested { before_built_ins(path) } else { path }, owner)
}

/// Whether the bare name of a built-in type finds another.
pub(super) fn built_in_type_is_hidden(catalog: &Catalog, path: &[Oid], ty: Type) -> bool {
    let Some(entry) = ty.builtin() else { return false };
    let hides = |schema: &Oid| matches!(catalog.named(*schema, entry.name), Some(Object::Table(_) | Object::Type(_)));
    before_built_ins(path).iter().any(hides)
}

fn before_built_ins(path: &[Oid]) -> &[Oid] {
    path.split(|schema| *schema == PG_CATALOG).next().unwrap_or_default()
}

/// As SQL, with the schema only if the search path would not find it.
pub(crate) fn qualified_name(state: &SessionState, object: &Object) -> String {
    let catalog = state.catalog();
    match is_visible(&catalog, &search_path(state), object) {
        true => quote_identifier(object.name()),
        false => full_name(&catalog, object.schema(), object.name()),
    }
}

/// What `format_type` gives.
pub(crate) fn type_name(state: &SessionState, ty: Type, modifier: i32) -> String {
    let catalog = state.catalog();
    let element = ty.element().filter(|_| catalog.domain(ty.oid).is_none());
    let brackets = if element.is_some() { "[]" } else { "" };
    match element.unwrap_or(ty) {
        named
            if named.builtin().is_none()
                && let Some(owner) = catalog.type_owner(named.oid) =>
        {
            let name = match type_is_visible(&catalog, &search_path(state), owner) {
                true => quote_identifier(owner.name()),
                false => full_name(&catalog, owner.schema(), owner.name()),
            };
            name + &typmod::declared_suffix(named, modifier) + brackets
        }
        // The names that are SQL's own cannot be hidden.
        named
            if let Some(entry) = named.builtin().filter(|entry| entry.sql_name.trim_matches('"') == entry.name)
                && !matches!(named.kind, Kind::Numeric | Kind::Interval | Kind::Bit | Kind::Json)
                && state.with_resolver(|resolver, _| resolver.hiding_built_in_type(entry.name).is_some()) =>
        {
            format!("pg_catalog.{}", typmod::format_type(ty, modifier))
        }
        _ => typmod::format_type(ty, modifier),
    }
}

pub(crate) fn routine_by_oid(catalog: &Catalog, oid: Oid) -> Option<Arc<Routine>> {
    catalog.routine(oid).cloned().or_else(|| Some(Arc::new(Routine::of_function(function_by_oid(oid)?))))
}

/// The routines of a name in those schemas, less any that one in an earlier schema hides.
fn overloads(catalog: &Catalog, schemas: &[Oid], name: &str) -> Vec<Arc<Routine>> {
    let all = functions(name).iter().map(|function| function.oid).chain(catalog.routines_named(name).iter().copied());
    let all: Vec<Arc<Routine>> = all.filter_map(|oid| routine_by_oid(catalog, oid)).collect();
    let mut found: Vec<Arc<Routine>> = Vec::new();
    for routine in schemas.iter().flat_map(|schema| all.iter().filter(move |routine| routine.schema == *schema)) {
        if !found.iter().any(|earlier| earlier.signature() == routine.signature()) {
            found.push(routine.clone());
        }
    }
    found
}

/// The operators of a name in those schemas.
fn operators_in<'a>(catalog: &'a Catalog, schemas: &[Oid], name: &str) -> Vec<OperatorEntry<'a>> {
    operators_named(catalog, name).into_iter().filter(|operator| schemas.contains(&operator.schema)).collect()
}

pub(super) fn routine_is_visible(catalog: &Catalog, path: &[Oid], routine: &Routine) -> bool {
    let is_unrivalled = routine.schema == PG_CATALOG && catalog.routines_named(&routine.name).is_empty();
    is_unrivalled || overloads(catalog, path, &routine.name).iter().any(|found| found.oid == routine.oid)
}

pub(super) fn collation_is_visible(state: &SessionState, collation: &CollationDefinition) -> bool {
    state.with_resolver(|resolver, _| {
        resolver.collation(None, &collation.name).is_some_and(|it| it.oid == collation.oid)
    })
}

pub(super) fn routine_name(state: &SessionState, routine: &Routine) -> String {
    let catalog = state.catalog();
    match routine_is_visible(&catalog, &search_path(state), routine) {
        true => quote_identifier(&routine.name),
        false => full_name(&catalog, routine.schema, &routine.name),
    }
}

fn type_list(state: &SessionState, types: impl IntoIterator<Item = Option<Type>>) -> String {
    types.into_iter().map(|ty| ty.map_or("NONE".into(), |ty| state.type_name(ty, -1))).collect::<Vec<_>>().join(",")
}

pub(crate) fn object_name(state: &SessionState, kind: Kind, oid: Oid) -> Option<String> {
    let catalog = state.catalog();
    let operator = || operator_by_oid(&catalog, oid);
    let with_schema = |it: OperatorEntry| {
        format!("{}.{}", quote_identifier(catalog.object(it.schema).map_or("", Object::name)), it.name)
    };
    match (kind, catalog.type_owner(oid)) {
        (Kind::RegNamespace, Some(Object::Schema(schema))) => Some(quote_identifier(&schema.name)),
        (Kind::RegClass, Some(object @ Object::Type(ty))) if ty.relation_oid == Some(oid) => {
            Some(qualified_name(state, object))
        }
        (Kind::RegClass, Some(object @ (Object::Table(_) | Object::Index(_) | Object::Sequence(_)))) => {
            (object.oid() == oid).then(|| qualified_name(state, object))
        }
        (Kind::RegType, _) => state.resolve_type(oid).ok().map(|ty| state.type_name(ty, -1)),
        (Kind::REGCONFIG | Kind::REGDICTIONARY, _) => super::search_names::name_of(state, kind, oid),
        (Kind::RegRole, _) => role_name(state, oid).map(|name| quote_identifier(&name)),
        (Kind::RegCollation, _) => catalog.collation(oid).map(|found| match collation_is_visible(state, found) {
            true => quote_identifier(&found.name),
            false => full_name(&catalog, found.schema, &found.name),
        }),
        (Kind::RegProc, _) => routine_by_oid(&catalog, oid).map(|routine| {
            match &overloads(&catalog, &search_path(state), &routine.name)[..] {
                [only] if only.oid == oid => quote_identifier(&routine.name),
                _ => full_name(&catalog, routine.schema, &routine.name),
            }
        }),
        (Kind::RegProcedure, _) => routine_by_oid(&catalog, oid).map(|routine| {
            format!(
                "{}({})",
                routine_name(state, &routine),
                type_list(state, routine.signature().into_iter().map(Some))
            )
        }),
        (Kind::RegOper, _) => operator().map(|it| match operators_in(&catalog, &search_path(state), it.name)[..] {
            [only] if only.oid == oid => it.name.to_owned(),
            _ => with_schema(it),
        }),
        (Kind::RegOperator, _) => operator().map(|it| {
            let name = if search_path(state).contains(&it.schema) { it.name.to_owned() } else { with_schema(it) };
            format!("{name}({})", type_list(state, [it.left, Some(it.right)]))
        }),
        _ => None,
    }
}

pub(super) fn parse_name(text: &str) -> Result<Name> {
    let mut parts = identifiers(text, '.').unwrap_or_default();
    match (parts.pop(), parts.pop()) {
        (Some(name), schema) if parts.len() <= 1 => Ok(Name { schema, name, position: 0 }),
        _ => bail!(INVALID_NAME, "invalid name syntax"),
    }
}

/// Splits `name(type, ...)`. `NONE` stands for an operand that an operator lacks.
fn parse_signature<'t>(state: &SessionState, text: &'t str) -> Result<(&'t str, Vec<Option<Type>>)> {
    let (mut name, mut pieces, mut start, mut depth) = (None, Vec::new(), 0, 0);
    for lexeme in cottle_parser::Lexer::new(text) {
        let word = &text[lexeme.range()];
        depth += i32::from(word == "(") - i32::from(word == ")");
        match (word, depth) {
            ("(", 1) => name = name.or(Some(&text[..lexeme.start])),
            (",", 1) | (")", 0) => pieces.push(text[start..lexeme.start].trim()),
            _ => continue,
        }
        start = lexeme.end;
    }
    let Some(name) = name.filter(|_| depth == 0 && text[start..].trim().is_empty()) else {
        bail!(INVALID_TEXT_REPRESENTATION, "expected a name and a list of types in parentheses")
    };
    let ty = |piece: &&str| {
        (!piece.eq_ignore_ascii_case("none")).then(|| state.parse_type_name(piece).map(|ty| ty.0)).transpose()
    };
    Ok((name, pieces.iter().filter(|_| pieces != [""]).map(ty).collect::<Result<_>>()?))
}

fn only(what: &str, text: &str, found: impl Iterator<Item = Oid>) -> Result<Oid> {
    match found.collect::<Vec<_>>()[..] {
        [oid] => Ok(oid),
        [] => bail!(UNDEFINED_FUNCTION, "{what} \"{text}\" does not exist"),
        _ => bail!(AMBIGUOUS_FUNCTION, "more than one {what} named \"{text}\""),
    }
}

fn callable_oid(state: &SessionState, kind: Kind, text: &str) -> Result<Oid> {
    let has_signature = matches!(kind, Kind::RegProcedure | Kind::RegOperator);
    let (name, types) = if has_signature { parse_signature(state, text)? } else { (text, Vec::new()) };
    let name = parse_name(name)?;
    let schemas = match &name.schema {
        Some(schema) => state.resolve_names(|resolver, _| Ok(resolver.schema(schema)))?.into_iter().collect(),
        None => search_path(state),
    };
    if matches!(kind, Kind::RegOper | Kind::RegOperator) {
        let fits = |it: &OperatorEntry| !has_signature || types == [it.left, Some(it.right)];
        return only(
            "operator",
            text,
            operators_in(&state.catalog(), &schemas, &name.name).into_iter().filter(fits).map(|it| it.oid),
        );
    }
    let fits = |it: &Arc<Routine>| !has_signature || it.signature().into_iter().map(Some).eq(types.iter().copied());
    only("function", text, overloads(&state.catalog(), &schemas, &name.name).into_iter().filter(fits).map(|it| it.oid))
}

pub(crate) fn object_oid(state: &SessionState, kind: Kind, text: &str) -> Result<Oid> {
    let simple = || {
        Some(parse_name(text)?)
            .filter(|name| name.schema.is_none())
            .ok_or_else(|| error!(INVALID_NAME, "invalid name syntax"))
    };
    let missing = |what: &str| -> Error { error!(UNDEFINED_OBJECT, "{what} \"{text}\" does not exist") };
    match kind {
        Kind::RegType => Ok(state.parse_type_name(text)?.0.oid),
        Kind::RegClass => {
            let name = parse_name(text)?;
            let oid = |object| if let Object::Type(ty) = &object { ty.relation_oid } else { Some(object.oid()) };
            ddl::find(state, &name)?.and_then(oid).ok_or_else(|| ddl::no_such_relation(&name))
        }
        Kind::RegNamespace => {
            let found = state.catalog().named(NO_SCHEMA, &simple()?.name).map(Object::oid);
            found.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{text}\" does not exist"))
        }
        Kind::REGCONFIG | Kind::REGDICTIONARY => super::search_names::oid_of(state, kind, text),
        Kind::RegRole => role_oid(state, &simple()?.name).ok_or_else(|| missing("role")),
        Kind::RegCollation => {
            let name = parse_name(text)?;
            let found = state.resolve_names(|resolver, _| {
                Ok(resolver.collation(name.schema.as_deref(), &name.name).map(|it| it.oid))
            })?;
            found.ok_or_else(|| error!(UNDEFINED_OBJECT, "collation \"{name}\" for encoding \"UTF8\" does not exist"))
        }
        _ => callable_oid(state, kind, text),
    }
}
