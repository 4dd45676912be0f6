//! The functions that ask what a role may do, and those on `aclitem`.

use cottle_catalog::{AclItem, AclKind, Catalog, Guarded, Link, NO_SCHEMA, Object, PUBLIC_ROLE, Privileges, Table};
use cottle_types::*;

use super::shared::{acl, acl_item};
use crate::context::find_role;
use crate::statement::{DeclareWithSession, SessionRowFunction, SessionState};

/// A call's arguments: perhaps a role, then an object, perhaps a column, and last the privileges.
struct Question<'a> {
    state: &'a SessionState,
    catalog: std::sync::Arc<Catalog>,
    role: Oid,
    arguments: &'a Row<'a>,
    object: usize,
}

/// What a role holds and what it may pass on, or `None` if the object does not exist.
type Rights = Option<(Privileges, Privileges)>;

impl<'a> Question<'a> {
    fn new(state: &'a SessionState, arguments: &'a Row<'a>, count_without_role: usize) -> Result<Self> {
        let object = arguments.count() - count_without_role;
        let catalog = state.catalog();
        let role = match (object, arguments.ty(0).kind.is_string()) {
            (0, _) => state.current_role(),
            (_, true) if arguments.text(0) == "public" => PUBLIC_ROLE,
            (_, true) => find_role(&catalog, arguments.text(0))?.oid,
            _ => arguments.oid(0),
        };
        Ok(Self { state, catalog, role, arguments, object })
    }

    fn oid(&self, by_name: impl FnOnce(&str) -> Result<Oid>) -> Result<Oid> {
        let (arguments, at) = (self.arguments, self.object);
        if arguments.ty(at).kind.is_string() { by_name(arguments.text(at)) } else { Ok(arguments.oid(at)) }
    }

    fn named(&self, kind: Kind) -> Result<Oid> {
        self.oid(|name| super::object_oid(self.state, kind, name))
    }

    fn on(&self, object: &Object) -> Rights {
        let grantable = object.guarded().map_or(Privileges::NONE, |guarded| self.catalog.rights(self.role, guarded).1);
        Some((self.catalog.privileges(self.role, object), grantable))
    }

    /// For what is built in, and has no list of its own.
    fn by_default(&self, kind: AclKind) -> Rights {
        Some(self.catalog.rights(self.role, Guarded { kind, owner: cottle_catalog::BOOTSTRAP_ROLE, acl: &None }))
    }

    fn relation(&self) -> Result<Option<&Object>> {
        let found = self.catalog.object(self.named(Kind::RegClass)?);
        Ok(found.filter(|object| matches!(object, Object::Table(_) | Object::Sequence(_) | Object::Index(_))))
    }

    fn with_columns(&self, relation: &Object, columns: impl Iterator<Item = usize>, table: &Table) -> Rights {
        let of_columns = columns.map(|position| self.catalog.rights(self.role, Guarded::column(table, position)));
        Some(of_columns.fold(self.on(relation)?, |all, more| (all.0 | more.0, all.1 | more.1)))
    }

    fn words(&self) -> impl Iterator<Item = (String, bool)> {
        self.arguments.text(self.arguments.count() - 1).split(',').map(|text| {
            let text = text.trim().to_uppercase();
            let plain = text.strip_suffix(" WITH GRANT OPTION").or(text.strip_suffix(" WITH ADMIN OPTION"));
            (plain.unwrap_or(&text).to_owned(), plain.is_some())
        })
    }

    fn answer(&self, kind: AclKind, rights: Rights, out: &mut Column) -> Result<()> {
        let mut holds = rights.map(|_| false);
        for (word, with_option) in self.words() {
            let privilege = Privileges::from_word(&word)
                .filter(|it| kind.all().contains(*it))
                .ok_or_else(|| unrecognized(&word))?;
            holds = holds.zip(rights).map(|(so_far, (held, grantable))| {
                so_far || if with_option { grantable } else { held }.contains(privilege)
            });
        }
        out.put(holds)
    }
}

fn unrecognized(word: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{word}\"")
}

fn on_table(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    question.answer(AclKind::Table, question.relation()?.and_then(|relation| question.on(relation)), out)
}

fn on_sequence(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    match question.relation()? {
        Some(other) if !matches!(other, Object::Sequence(_)) => {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", other.name())
        }
        found => question.answer(AclKind::Sequence, found.and_then(|sequence| question.on(sequence)), out),
    }
}

fn on_any_column(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let rights = question.relation()?.and_then(|relation| {
        if let Object::Table(table) = relation {
            question.with_columns(relation, table.live_columns().map(|(position, _)| position), table)
        } else {
            question.on(relation)
        }
    });
    question.answer(AclKind::Column, rights, out)
}

fn on_column(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 3)?;
    let (Some(relation), at) = (question.relation()?, question.object + 1) else {
        return question.answer(AclKind::Column, None, out);
    };
    let table = question.catalog.readable(relation.oid()).map(|found| &*found.table);
    let position = match a.ty(at).kind.is_string() {
        true if ["ctid", "tableoid"].contains(&a.text(at)) => {
            return question.answer(AclKind::Column, question.on(relation), out);
        }
        true => Some(table.and_then(|table| table.column_position(a.text(at))).ok_or_else(|| {
            error!(UNDEFINED_COLUMN, "column \"{}\" of relation \"{}\" does not exist", a.text(at), relation.name())
        })?),
        false if (-6..0).contains(&a.int(at)) => return question.answer(AclKind::Column, question.on(relation), out),
        false => usize::try_from(a.int(at) - 1).ok(),
    };
    let column =
        table.zip(position).filter(|(table, position)| table.columns.get(*position).is_some_and(|it| !it.dropped));
    question.answer(
        AclKind::Column,
        column.and_then(|(table, position)| question.with_columns(relation, [position].into_iter(), table)),
        out,
    )
}

fn on_schema(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let missing = |name: &str| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist");
    let oid =
        question.oid(|name| question.catalog.named(NO_SCHEMA, name).map(Object::oid).ok_or_else(|| missing(name)))?;
    let schema = question.catalog.object(oid).filter(|object| matches!(object, Object::Schema(_)));
    question.answer(AclKind::Schema, schema.and_then(|schema| question.on(schema)), out)
}

fn on_function(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let oid = question.named(Kind::RegProcedure)?;
    let rights = if let Some(routine @ Object::Routine(_)) = question.catalog.object(oid) {
        question.on(routine)
    } else {
        function_by_oid(oid).and_then(|_| question.by_default(AclKind::Routine))
    };
    question.answer(AclKind::Routine, rights, out)
}

fn on_type(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let oid = question.named(Kind::RegType)?;
    let rights = if let Some(ty @ Object::Type(_)) = question.catalog.type_owner(oid) {
        question.on(ty)
    } else {
        question.state.resolve_type(oid).ok().and_then(|_| question.by_default(AclKind::Type))
    };
    question.answer(AclKind::Type, rights, out)
}

fn on_database(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let (catalog, missing) =
        (&question.catalog, |name: &str| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"));
    let oid = question.oid(|name| catalog.database_named(name).map(|found| found.oid).ok_or_else(|| missing(name)))?;
    question.answer(
        AclKind::Database,
        catalog.database(oid).map(|found| catalog.rights(question.role, found.guarded())),
        out,
    )
}

fn on_language(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let (by_name, languages) =
        (a.ty(question.object).kind.is_string(), super::fixed::LANGUAGES.map(super::fixed::language));
    let found = languages
        .iter()
        .find(|(oid, name)| if by_name { *name == a.text(question.object) } else { *oid == a.oid(question.object) });
    if found.is_none() && by_name {
        bail!(UNDEFINED_OBJECT, "language \"{}\" does not exist", a.text(question.object));
    }
    let rights = found.and_then(|(_, name)| match question.catalog.language(name) {
        Some(language) => Some(question.catalog.rights(question.role, language)),
        None => question.by_default(AclKind::Language),
    });
    question.answer(AclKind::Language, rights, out)
}

/// Nothing can be granted on a tablespace.
fn on_tablespace(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let by_name = |name: &str| {
        let found = super::fixed::TABLESPACES.into_iter().find(|known| known.1 == name);
        found.map(|known| known.0).ok_or_else(|| error!(UNDEFINED_OBJECT, "tablespace \"{name}\" does not exist"))
    };
    let oid = question.oid(by_name)?;
    question.words().try_for_each(|(word, _)| if word == "CREATE" { Ok(()) } else { Err(unrecognized(&word)) })?;
    let is_superuser = question.catalog.role(question.role).is_some_and(|role| role.superuser);
    out.put((is_superuser || super::fixed::TABLESPACES.iter().any(|known| known.0 == oid)).then_some(is_superuser))
}

fn has_role(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let question = Question::new(state, a, 2)?;
    let (catalog, member) = (&question.catalog, question.role);
    let (role, mut holds) = (question.oid(|name| Ok(find_role(catalog, name)?.oid))?, false);
    for (word, with_option) in question.words() {
        let links = [("MEMBER", Link::Any), ("USAGE", Link::Inherit), ("SET", Link::Set)];
        let (_, link) = links.into_iter().find(|(known, _)| *known == word).ok_or_else(|| unrecognized(&word))?;
        holds |= if with_option { catalog.is_admin_of(member, role) } else { catalog.reaches(member, role, link) };
    }
    out.put(holds)
}

fn default_acl(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    use AclKind::*;
    let kinds = "rcsfTndl".bytes().zip([Table, Column, Sequence, Routine, Type, Schema, Database, Language]);
    let own = |letters| {
        vec![AclItem {
            grantee: a.oid(1),
            grantor: a.oid(1),
            privileges: Privileges::from_letters(letters),
            grantable: Privileges::NONE,
        }]
    };
    let items = match (kinds.into_iter().find(|(letter, _)| i64::from(*letter) == a.int(0)), a.int(0) as u8) {
        (Some((_, kind)), _) => kind.initial(a.oid(1)),
        (None, b'F' | b'S') => own("U"),
        (None, b'L') => own("rw"),
        (None, b'p') => own("sA"),
        (None, b't') => own("C"),
        _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized object type abbreviation"),
    };
    out.put(acl(state, &Some(items)))
}

/// Reads `grantee=letters/grantor`.
fn parse_item(catalog: &Catalog, text: &str) -> Result<AclItem> {
    let mut is_quoted = false;
    let mut parts = text.split(|next| {
        is_quoted ^= next == '"';
        !is_quoted && matches!(next, '=' | '/')
    });
    let role = |name: &str| match name.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        None if name.is_empty() => Ok(PUBLIC_ROLE),
        quoted => Ok(find_role(catalog, &quoted.unwrap_or(name).replace("\"\"", "\""))?.oid),
    };
    let (Some(grantee), Some(letters), grantor) = (parts.next(), parts.next(), parts.next()) else {
        bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type aclitem: \"{text}\"");
    };
    let starred: String =
        letters.split_inclusive('*').filter_map(|part| part.strip_suffix('*')?.chars().next_back()).collect();
    let (privileges, grantable) = (Privileges::from_letters(letters), Privileges::from_letters(&starred));
    Ok(AclItem {
        grantee: role(grantee)?,
        grantor: grantor.map_or(Ok(cottle_catalog::BOOTSTRAP_ROLE), role)?,
        privileges,
        grantable,
    })
}

fn explode(state: &SessionState, a: &Row<'_>) -> Result<Box<dyn RowSource>> {
    let (catalog, mut columns) = (state.catalog(), [Type::OID, Type::OID, Type::TEXT, Type::BOOL].map(Column::of));
    for text in a.array(0).iter().filter(|text| !text.is_null()) {
        let item = parse_item(&catalog, text.text())?;
        for (privilege, word) in
            Privileges::WORDS.into_iter().filter(|(privilege, _)| item.privileges.contains(*privilege))
        {
            let row = super::row![item.grantor, item.grantee, word, item.grantable.contains(privilege)];
            columns.iter_mut().zip(row).for_each(|(column, value)| column.push_value(&value));
        }
    }
    Ok(StoredRows::boxed(columns.into()))
}

fn make_item(state: &SessionState, a: &Row<'_>, out: &mut Column) -> Result<()> {
    let add = |all: Privileges, word: &str| {
        Privileges::from_word(word.trim()).map(|more| all | more).ok_or_else(|| unrecognized(word.trim()))
    };
    let privileges = a.text(2).split(',').try_fold(Privileges::NONE, add)?;
    let grantable = if a.bool(3) { privileges } else { Privileges::NONE };
    out.put(acl_item(state, &AclItem { grantee: a.oid(0), grantor: a.oid(1), privileges, grantable }))
}

pub(super) fn declare(builder: &mut Builder) {
    let plain = &["text", "oid"][..];
    let questions: [(&str, &[&str], SessionRowFunction); 11] = [
        ("has_table_privilege", plain, on_table),
        ("has_sequence_privilege", plain, on_sequence),
        ("has_any_column_privilege", plain, on_any_column),
        ("has_column_privilege", &["text, text", "text, int2", "oid, text", "oid, int2"], on_column),
        ("has_schema_privilege", plain, on_schema),
        ("has_function_privilege", plain, on_function),
        ("has_type_privilege", plain, on_type),
        ("has_database_privilege", plain, on_database),
        ("has_language_privilege", plain, on_language),
        ("has_tablespace_privilege", plain, on_tablespace),
        ("pg_has_role", &["name", "oid"], has_role),
    ];
    for (name, objects, function) in questions {
        for (role, object) in
            ["", "name, ", "oid, "].into_iter().flat_map(|role| objects.iter().map(move |object| (role, object)))
        {
            builder.session_scalar(format!("{name}({role}{object}, text) bool").leak(), function).stable();
        }
    }
    builder.session_scalar("acldefault(char, oid) _aclitem", default_acl).stable();
    builder.session_scalar("makeaclitem(oid, oid, text, bool) aclitem", make_item).stable();
    builder
        .session_set(
            "aclexplode(acl _aclitem) (grantor oid, grantee oid, privilege_type text, is_grantable bool)",
            explode,
        )
        .stable();
}
