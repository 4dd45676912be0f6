//! GRANT, REVOKE and ALTER DEFAULT PRIVILEGES.

use cottle_types::{Error, Result, bail};

use super::{Access, RoleName};
use crate::Parser;
use crate::command::{ObjectKind, ObjectName, cascade, refuse};

#[derive(Clone, Debug)]
pub struct Privilege {
    /// `None` is ALL.
    pub word: Option<String>,
    pub columns: Vec<String>,
}

/// A grant or a revocation, whatever it is on.
#[derive(Clone, Debug)]
pub struct Grant {
    pub is_grant: bool,
    pub privileges: Vec<Privilege>,
    pub grantees: Vec<RoleName>,
    /// WITH GRANT OPTION, or GRANT OPTION FOR.
    pub grant_option: bool,
    pub grantor: Option<RoleName>,
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub enum Targets {
    Objects(ObjectKind, Vec<ObjectName>),
    AllIn(ObjectKind, Vec<String>),
    Databases(Vec<String>),
    Languages(Vec<String>),
}

#[derive(Clone, Debug, Default)]
pub struct GrantRole {
    pub is_grant: bool,
    pub roles: Vec<String>,
    pub members: Vec<RoleName>,
    /// For a revocation, the one option that goes is `Some`.
    pub admin: Option<bool>,
    pub inherit: Option<bool>,
    pub set: Option<bool>,
    pub grantor: Option<RoleName>,
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub struct AlterDefaults {
    pub roles: Vec<RoleName>,
    pub schemas: Vec<String>,
    pub kind: ObjectKind,
    pub grant: Grant,
}

const PLURALS: [(&str, ObjectKind); 7] = [
    ("tables", ObjectKind::Table),
    ("sequences", ObjectKind::Sequence),
    ("functions", ObjectKind::Function),
    ("procedures", ObjectKind::Procedure),
    ("routines", ObjectKind::Routine),
    ("types", ObjectKind::Type),
    ("schemas", ObjectKind::Schema),
];

fn privileges(parser: &mut Parser<'_>) -> Result<Vec<Privilege>> {
    if parser.eat("all privileges") || parser.eat("all") {
        return Ok(vec![Privilege { word: None, columns: parser.column_names()? }]);
    }
    refuse(parser, "the privilege ", &["alter system"])?;
    parser.list(|parser| Ok(Privilege { word: Some(parser.label()?), columns: parser.column_names()? }))
}

fn targets(parser: &mut Parser<'_>) -> Result<Targets> {
    refuse(parser, "a grant on a ", &["foreign data wrapper", "foreign server", "large object"])?;
    let kinds = [
        ("table", ObjectKind::Table),
        ("sequence", ObjectKind::Sequence),
        ("function", ObjectKind::Function),
        ("procedure", ObjectKind::Procedure),
        ("routine", ObjectKind::Routine),
        ("type", ObjectKind::Type),
        ("domain", ObjectKind::Domain),
        ("schema", ObjectKind::Schema),
    ];
    // Most of these words may also be a table's name.
    let mut kind = ObjectKind::Table;
    if parser.symbol(1).is_empty() && !matches!(parser.word(1), "to" | "from") {
        refuse(parser, "a grant on a ", &["tablespace", "parameter"])?;
        if parser.eat("all") {
            let kind = parser.eat_one_of(&PLURALS[..5]).ok_or_else(|| parser.unexpected())?;
            parser.expect("in schema")?;
            return Ok(Targets::AllIn(kind, parser.list(Parser::identifier)?));
        } else if parser.eat("database") {
            return Ok(Targets::Databases(parser.list(Parser::identifier)?));
        } else if parser.eat("language") {
            return Ok(Targets::Languages(parser.list(Parser::identifier)?));
        }
        kind = parser.eat_one_of(&kinds).unwrap_or(kind);
    }
    Ok(Targets::Objects(kind, parser.list(|parser| ObjectName::parse(parser, kind))?))
}

fn grantees(parser: &mut Parser<'_>, is_grant: bool) -> Result<Vec<RoleName>> {
    parser.expect(if is_grant { "to" } else { "from" })?;
    parser.list(|parser| {
        parser.eat("group");
        RoleName::parse(parser)
    })
}

/// What follows the objects.
fn rest(parser: &mut Parser<'_>, is_grant: bool, privileges: Vec<Privilege>, option_only: bool) -> Result<Grant> {
    let grantees = grantees(parser, is_grant)?;
    let grant_option = option_only || is_grant && parser.eat("with grant option");
    let grantor = parser.after("granted by", RoleName::parse)?;
    Ok(Grant { is_grant, privileges, grantees, grant_option, grantor, cascade: !is_grant && cascade(parser) })
}

fn role_option(parser: &mut Parser<'_>, grant: &mut GrantRole) -> Result<()> {
    let slot = match parser.word(0) {
        "admin" => &mut grant.admin,
        "inherit" => &mut grant.inherit,
        "set" => &mut grant.set,
        other => return Err(Error::syntax(format!("unrecognized role option \"{other}\"")).at(parser.position())),
    };
    parser.advance();
    let value = parser.eat_one_of(&[("option", true), ("true", true), ("false", false)]);
    *slot = Some(value.ok_or_else(|| parser.unexpected())? && grant.is_grant);
    Ok(())
}

pub(super) fn statement(parser: &mut Parser<'_>, is_grant: bool) -> Result<Access> {
    let mut grant = GrantRole { is_grant, ..GrantRole::default() };
    let option_only = !is_grant && parser.eat("grant option for");
    let is_role_option = !is_grant && parser.word(1) == "option";
    if is_role_option {
        role_option(parser, &mut grant)?;
        parser.expect("for")?;
    }
    let privileges = privileges(parser)?;
    if !is_role_option && (option_only || parser.at("on")) {
        parser.expect("on")?;
        let targets = targets(parser)?;
        return Ok(Access::Grant(rest(parser, is_grant, privileges, option_only)?, targets));
    }
    for Privilege { word, columns } in privileges {
        if !columns.is_empty() {
            bail!(INVALID_GRANT_OPERATION, "column names cannot be included in GRANT/REVOKE ROLE");
        }
        grant.roles.push(word.ok_or_else(|| parser.unexpected())?);
    }
    grant.members = grantees(parser, is_grant)?;
    if is_grant && parser.eat("with") {
        parser.list(|parser| role_option(parser, &mut grant))?;
    }
    grant.grantor = parser.after("granted by", RoleName::parse)?;
    grant.cascade = !is_grant && cascade(parser);
    Ok(Access::GrantRole(grant))
}

pub(super) fn alter_defaults(parser: &mut Parser<'_>) -> Result<Access> {
    let (mut roles, mut schemas) = (Vec::new(), Vec::new());
    loop {
        if roles.is_empty() && (parser.eat("for role") || parser.eat("for user")) {
            roles = parser.list(RoleName::parse)?;
        } else if schemas.is_empty() && parser.eat("in schema") {
            schemas = parser.list(Parser::identifier)?;
        } else {
            break;
        }
    }
    let is_grant = parser.eat_one_of(&[("grant", true), ("revoke", false)]).ok_or_else(|| parser.unexpected())?;
    let (option_only, privileges) = (!is_grant && parser.eat("grant option for"), privileges(parser)?);
    parser.expect("on")?;
    refuse(parser, "default privileges on ", &["large objects"])?;
    let kind = parser.eat_one_of(&PLURALS).ok_or_else(|| parser.unexpected())?;
    Ok(Access::AlterDefaults(AlterDefaults {
        roles,
        schemas,
        kind,
        grant: rest(parser, is_grant, privileges, option_only)?,
    }))
}
