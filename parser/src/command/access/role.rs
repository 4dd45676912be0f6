//! CREATE, ALTER and DROP ROLE.

use std::mem::discriminant;

use cottle_types::{Error, Result, bail};

use super::{Access, preset};
use crate::Parser;
use crate::command::RoleName;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attribute {
    Superuser,
    Inherit,
    CreateRole,
    CreateDatabase,
    Login,
    Replication,
    BypassRls,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RoleOption {
    Attribute(Attribute, bool),
    ConnectionLimit(i32),
    Password(Option<String>),
    ValidUntil(String),
    InRoles(Vec<RoleName>),
    Members(Vec<RoleName>),
    Admins(Vec<RoleName>),
    DropMembers(Vec<RoleName>),
}

const ATTRIBUTES: [(&str, Attribute); 7] = [
    ("superuser", Attribute::Superuser),
    ("inherit", Attribute::Inherit),
    ("createrole", Attribute::CreateRole),
    ("createdb", Attribute::CreateDatabase),
    ("login", Attribute::Login),
    ("replication", Attribute::Replication),
    ("bypassrls", Attribute::BypassRls),
];

fn new_name(parser: &mut Parser<'_>) -> Result<String> {
    match RoleName::parse(parser)? {
        RoleName::Named(name) => Ok(name),
        RoleName::Current | RoleName::Session => bail!(RESERVED_NAME, "this role name is reserved"),
    }
}

fn option(parser: &mut Parser<'_>, is_new: bool) -> Result<RoleOption> {
    let word = parser.word(0);
    let (plain, on) = word.strip_prefix("no").map_or((word, true), |plain| (plain, false));
    if let Some((_, attribute)) = ATTRIBUTES.into_iter().find(|(known, _)| *known == plain) {
        parser.advance();
        return Ok(RoleOption::Attribute(attribute, on));
    }
    super::super::refuse(parser, "", &["unencrypted password"])?;
    Ok(if parser.eat("password") || parser.eat("encrypted password") {
        RoleOption::Password(if parser.eat("null") { None } else { Some(parser.string()?) })
    } else if parser.eat("connection limit") {
        RoleOption::ConnectionLimit(parser.integer()?)
    } else if parser.eat("valid until") {
        RoleOption::ValidUntil(parser.string()?)
    } else if parser.eat("user") || if is_new { parser.eat("role") } else { parser.eat("add user") } {
        RoleOption::Members(parser.list(RoleName::parse)?)
    } else if !is_new && parser.eat("drop user") {
        RoleOption::DropMembers(parser.list(RoleName::parse)?)
    } else if is_new && (parser.eat("in role") || parser.eat("in group")) {
        RoleOption::InRoles(parser.list(RoleName::parse)?)
    } else if is_new && parser.eat("admin") {
        RoleOption::Admins(parser.list(RoleName::parse)?)
    } else {
        return Err(parser.unexpected());
    })
}

fn options(parser: &mut Parser<'_>, is_new: bool) -> Result<Vec<RoleOption>> {
    let mut options: Vec<RoleOption> = Vec::new();
    parser.eat("with");
    while !parser.at_end() {
        // It has meant nothing since PostgreSQL 8.1.
        if is_new && parser.after("sysid", Parser::integer::<i32>)?.is_some() {
            continue;
        }
        let (position, new) = (parser.position(), option(parser, is_new)?);
        let repeats = |old: &RoleOption| match (old, &new) {
            (RoleOption::Attribute(old, _), RoleOption::Attribute(new, _)) => old == new,
            _ => discriminant(old) == discriminant(&new),
        };
        if options.iter().any(repeats) {
            return Err(Error::syntax("conflicting or redundant options").at(position));
        }
        options.push(new);
    }
    Ok(options)
}

pub(super) fn create(parser: &mut Parser<'_>, is_user: bool) -> Result<Access> {
    let (name, mut options) = (new_name(parser)?, options(parser, true)?);
    options.insert(0, RoleOption::Attribute(Attribute::Login, is_user));
    Ok(Access::CreateRole(name, options))
}

pub(super) fn alter(parser: &mut Parser<'_>) -> Result<Access> {
    if parser.word(1) == "rename" {
        let name = new_name(parser)?;
        parser.expect("rename to")?;
        return Ok(Access::RenameRole(name, new_name(parser)?));
    }
    let role = if parser.eat("all") { None } else { Some(RoleName::parse(parser)?) };
    let database = parser.after("in database", Parser::identifier)?;
    match role {
        Some(role) if database.is_none() && !matches!(parser.word(0), "set" | "reset") => {
            Ok(Access::AlterRole(role, options(parser, false)?))
        }
        role => Ok(Access::Presets { role, database, set: preset(parser)?, tag: "ALTER ROLE" }),
    }
}

pub(super) fn drop(parser: &mut Parser<'_>) -> Result<Access> {
    Ok(Access::DropRole { if_exists: parser.eat("if exists"), roles: parser.list(RoleName::parse)? })
}
