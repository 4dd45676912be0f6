//! Brings a database of format 1 up to date.
//!
//! In that format the type `citext` was built in, with its operators, casts and functions, and its extension only let
//! the type be named. They become members of the extension. The type keeps its OID, since every array and composite
//! value on disk holds its parts' OIDs.

use std::sync::Arc;

use cottle_types::{Error, Kind, Oid, Result, Type};

use crate::*;

const NAME: &str = "citext";
const OIDS: TypeOids = TypeOids { own: Oid(9000), array: Oid(9001) };
const TYPE: Type = Type::new(OIDS.own, Kind::DeclaredBytes(45));

/// What was built in, besides the type, some casts, and the functions whose names start with the type's. What the
/// extension gains later must not change the meaning of a stored definition.
const FUNCTIONS_AND_OPERATORS: [&str; 17] = [
    "min",
    "max",
    "strpos",
    "texticlike",
    "texticnlike",
    "texticregexeq",
    "texticregexne",
    "=",
    "<>",
    "<",
    "<=",
    ">",
    ">=",
    "~~",
    "!~~",
    "~",
    "!~",
];

/// Whether the OID is one that the type or its array kept.
pub(crate) fn is_format_1_type(oid: Oid) -> bool {
    oid == OIDS.own || oid == OIDS.array
}

/// A domain over a built-in type does not say which type that is, and one over an extension's must.
pub(crate) fn present_form(ty: Type) -> Type {
    if ty.kind == TYPE.kind && ty.oid != TYPE.oid { Type::domain(ty.oid, TYPE) } else { ty }
}

/// The object that a name in stored text means, given the one that the text recorded for it. Format 1 recorded the
/// extension for its type.
pub fn pinned_oid(recorded: &Object) -> Oid {
    if let Object::Extension(_) = recorded { TYPE.oid } else { recorded.oid() }
}

/// Whether text calls one of the functions whose names start with the type's.
fn calls_function(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let endings = ["in", "out", "recv", "send", "_eq", "_ne", "_lt", "_le", "_gt", "_ge", "_cmp"];
    text.split(NAME).skip(1).any(|rest| {
        let mut after_name = endings.iter().filter_map(|ending| rest.strip_prefix(ending));
        after_name.any(|rest| rest.trim_start_matches('"').trim_start().starts_with('('))
    })
}

/// The object with a dependence on the type, if its stored text calls those functions. Nothing depends on a built-in.
fn with_dependence(object: &Object) -> Option<Object> {
    let mut changed = object.clone();
    let mut calling = changed.stored_text_mut();
    calling.retain(|sql| calls_function(&sql.text));
    calling.iter_mut().for_each(|sql| sql.uses.push(TYPE.oid.into()));
    (!calling.is_empty()).then_some(changed)
}

/// Whether an object holds the type, or has text that calls one of the functions that take or give it.
fn uses_type(object: &Object) -> bool {
    let has_type = object.dependences().iter().any(|dependence| is_format_1_type(dependence.on.object));
    let has_source = matches!(object, Object::Routine(routine)
        if matches!(&routine.body, RoutineBody::Source { text } if calls_function(text)));
    has_type || has_source || with_dependence(object).is_some()
}

/// What a database that has just been loaded needs. Once it has had that, it needs nothing more.
pub(crate) fn changes(catalog: &Catalog, is_format_1: &dyn Fn(Oid) -> bool, new_oid: NewOid) -> Result<Vec<Change>> {
    let available = || available_extension(NAME).ok_or_else(|| Error::internal("format 1 needs the extension citext"));
    let mut extension = match catalog.named(EXTENSIONS, NAME) {
        Some(found @ Object::Extension(extension)) => {
            if catalog.dependents(found).iter().any(|(user, _)| user.extension() == Some(extension.oid)) {
                return Ok(Vec::new());
            }
            Extension::clone(extension)
        }
        _ if catalog.objects().any(|object| is_format_1(object.oid()) && uses_type(object)) => {
            Extension { is_implied: true, ..Extension::new(new_oid()?, PG_CATALOG, available()?) }
        }
        _ => return Ok(Vec::new()),
    };
    // A table or a type of that name in its schema hid the built-in type, and cannot share a name with a member.
    if catalog.named(extension.schema, NAME).is_some() {
        extension.schema = PG_CATALOG;
    }
    let mut members = extension.members(available()?, &[OIDS], new_oid)?;
    for member in &mut members {
        // The same holds for a user's routine with a member's signature, but there only that member has to give way.
        if let Object::Routine(routine) = member
            && let mut others = catalog.routines_named(&routine.name).iter().filter_map(|oid| catalog.routine(*oid))
            && others.any(|other| other.schema == routine.schema && other.signature() == routine.signature())
        {
            Arc::make_mut(routine).schema = PG_CATALOG;
        }
    }
    let was_built_in = |member: &&Object| {
        // The casts that have functions went through the text forms, and the keys of indexes on them rest on that.
        if let Object::Cast(cast) = member {
            return cast.function.is_none();
        }
        member.name().starts_with(NAME) || FUNCTIONS_AND_OPERATORS.contains(&member.name())
    };
    extension.formerly_built_in = members.iter().filter(was_built_in).map(Object::oid).collect();
    members.insert(0, Object::Extension(Arc::new(extension)));
    members.extend(catalog.objects().filter(|object| is_format_1(object.oid())).filter_map(with_dependence));
    Ok(members.into_iter().map(Change::Put).collect())
}
