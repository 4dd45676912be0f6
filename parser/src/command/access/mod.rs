//! Roles, grants, and what can be set on a database.

mod grant;
mod role;

use cottle_types::Result;

pub use grant::{AlterDefaults, Grant, GrantRole, Privilege, Targets};
pub use role::{Attribute, RoleOption};

use super::{Command, RoleName, Set, cascade, scalar, setting};
use crate::Parser;

#[derive(Clone, Debug)]
pub enum Access {
    CreateRole(String, Vec<RoleOption>),
    AlterRole(RoleName, Vec<RoleOption>),
    RenameRole(String, String),
    DropRole {
        roles: Vec<RoleName>,
        if_exists: bool,
    },
    CommentOnRole(String, Option<String>),
    /// What sessions start with. With no `set`, RESET ALL.
    Presets {
        role: Option<RoleName>,
        database: Option<String>,
        set: Option<Set>,
        tag: &'static str,
    },
    AlterDatabase(String, DatabaseChange),
    Grant(Grant, Targets),
    GrantRole(GrantRole),
    AlterDefaults(AlterDefaults),
    DropOwned {
        roles: Vec<RoleName>,
        cascade: bool,
    },
    ReassignOwned {
        roles: Vec<RoleName>,
        to: RoleName,
    },
}

#[derive(Clone, Debug)]
pub enum DatabaseChange {
    Rename(String),
    Owner(RoleName),
    Comment(Option<String>),
    Options(Vec<(String, String)>),
}

type Rule = fn(&mut Parser<'_>) -> Result<Access>;

const RULES: &[(&str, Rule)] = &[
    ("grant", |parser| grant::statement(parser, true)),
    ("revoke", |parser| grant::statement(parser, false)),
    ("alter default privileges", grant::alter_defaults),
    ("create role", |parser| role::create(parser, false)),
    ("create group", |parser| role::create(parser, false)),
    ("create user", |parser| role::create(parser, true)),
    ("alter role", role::alter),
    ("alter user", role::alter),
    ("alter group", role::alter),
    ("drop role", role::drop),
    ("drop user", role::drop),
    ("drop group", role::drop),
    ("comment on role", |parser| Ok(Access::CommentOnRole(parser.label()?, comment(parser)?))),
    ("comment on database", |parser| {
        Ok(Access::AlterDatabase(parser.identifier()?, DatabaseChange::Comment(comment(parser)?)))
    }),
    ("alter database", alter_database),
    ("drop owned by", |parser| {
        Ok(Access::DropOwned { roles: parser.list(RoleName::parse)?, cascade: cascade(parser) })
    }),
    ("reassign owned by", |parser| {
        let roles = parser.list(RoleName::parse)?;
        parser.expect("to")?;
        Ok(Access::ReassignOwned { roles, to: RoleName::parse(parser)? })
    }),
];

/// Gives `None`, having read nothing, for any other statement.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Option<Command>> {
    if parser.word(1) == "user" && parser.word(2) == "mapping" && matches!(parser.word(3), "for" | "if") {
        return Err(parser.unsupported("a user mapping"));
    }
    parser.eat_one_of(RULES).map(|rule| Ok(Command::Access(Box::new(rule(parser)?)))).transpose()
}

fn comment(parser: &mut Parser<'_>) -> Result<Option<String>> {
    parser.expect("is")?;
    Ok(if parser.eat("null") { None } else { Some(parser.string()?).filter(|text| !text.is_empty()) })
}

/// SET or RESET, where `None` is RESET ALL.
fn preset(parser: &mut Parser<'_>) -> Result<Option<Set>> {
    if parser.eat("reset") {
        return Ok(setting::name_or_all(parser)?.map(|name| Set { name, values: Vec::new(), local: false }));
    }
    parser.expect("set")?;
    if parser.word(1) == "from" {
        return Err(parser.unsupported("SET FROM CURRENT for a role or a database"));
    }
    match setting::set_form(parser)? {
        setting::SetForm::Setting(set) => Ok(Some(set)),
        setting::SetForm::Transaction(_) => Err(parser.unsupported("this form of SET for a role or a database")),
    }
}

fn alter_database(parser: &mut Parser<'_>) -> Result<Access> {
    let name = parser.identifier()?;
    super::refuse(parser, "ALTER DATABASE ", &["set tablespace"])?;
    let change = if matches!(parser.word(0), "set" | "reset") {
        return Ok(Access::Presets { role: None, database: Some(name), set: preset(parser)?, tag: "ALTER DATABASE" });
    } else if parser.eat("refresh collation version") {
        // A database records no version. Each index knows that of its own keys.
        DatabaseChange::Options(Vec::new())
    } else if parser.eat("rename to") {
        DatabaseChange::Rename(parser.identifier()?)
    } else if parser.eat("owner to") {
        DatabaseChange::Owner(RoleName::parse(parser)?)
    } else {
        let mut options = Vec::new();
        parser.eat("with");
        while !parser.at_end() {
            let option = if parser.eat("connection limit") { "connection_limit".into() } else { parser.label()? };
            parser.eat_symbol("=");
            options.push((option, scalar(parser)?));
        }
        DatabaseChange::Options(options)
    };
    Ok(Access::AlterDatabase(name, change))
}
