//! Constraints, and SET CONSTRAINTS.

use cottle_types::{Error, Result};

use super::{Command, Parameters, Written, expression, refuse, storage_parameters};
use crate::Parser;
use crate::syntax::{Expr, Name};

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
    pub attributes: Attributes,
}

#[derive(Clone, Debug)]
pub enum ConstraintKind {
    Check(Written<Expr>),
    NotNull(String),
    Unique(UniqueKey),
    ForeignKey(Box<References>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UniqueKey {
    pub primary: bool,
    pub columns: Vec<String>,
    pub included: Vec<String>,
    pub nulls_not_distinct: bool,
    pub parameters: Parameters,
    /// USING INDEX, in the place of the columns.
    pub index: Option<String>,
}

#[derive(Clone, Debug)]
pub struct References {
    pub columns: Vec<String>,
    pub parent: Name,
    /// Empty for the primary key.
    pub parent_columns: Vec<String>,
    pub match_full: bool,
    pub on_update: KeyAction,
    pub on_delete: KeyAction,
    pub set_on_delete: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyAction {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub deferrable: Option<bool>,
    pub initially_deferred: Option<bool>,
    pub enforced: Option<bool>,
    pub not_valid: bool,
    pub no_inherit: bool,
}

impl Attributes {
    pub fn is_deferrable(self) -> bool {
        self.deferrable == Some(true) || self.initially_deferred == Some(true)
    }
}

#[derive(Clone, Debug)]
pub struct SetConstraints {
    /// Empty for ALL.
    pub names: Vec<Name>,
    pub deferred: bool,
}

pub(super) fn set_constraints(parser: &mut Parser<'_>) -> Result<Command> {
    let names = if parser.eat("all") { Vec::new() } else { parser.list(Parser::name)? };
    let deferred = parser.eat_one_of(&[("deferred", true), ("immediate", false)]).ok_or_else(|| parser.unexpected())?;
    Ok(Command::SetConstraints(SetConstraints { names, deferred }))
}

pub(super) fn at_table_constraint(parser: &Parser<'_>) -> bool {
    matches!(parser.word(0), "constraint" | "check" | "unique" | "primary" | "foreign" | "not")
        || parser.at("exclude using")
        || parser.at("exclude") && parser.symbol(1) == "("
}

pub(super) fn table_constraint(parser: &mut Parser<'_>) -> Result<Constraint> {
    let name = parser.after("constraint", Parser::identifier)?;
    refuse(parser, "the table constraint ", &["exclude"])?;
    constraint(parser, name, None)?.ok_or_else(|| parser.unexpected())
}

/// A constraint on `column`, or else on the columns that it lists.
pub(super) fn constraint(
    parser: &mut Parser<'_>,
    name: Option<String>,
    column: Option<&str>,
) -> Result<Option<Constraint>> {
    let kind = if parser.eat("check") {
        ConstraintKind::Check(parser.parenthesized(expression)?)
    } else if parser.eat("not null") {
        ConstraintKind::NotNull(column.map_or_else(|| parser.identifier(), |column| Ok(column.into()))?)
    } else if let Some(primary) = parser.eat_one_of(&[("primary key", true), ("unique", false)]) {
        ConstraintKind::Unique(unique(parser, primary, column)?)
    } else if let Some(column) = column.filter(|_| parser.at("references")) {
        ConstraintKind::ForeignKey(references(parser, vec![column.into()])?)
    } else if column.is_none() && parser.eat("foreign key") {
        let columns = key_columns(parser)?;
        ConstraintKind::ForeignKey(references(parser, columns)?)
    } else {
        return Ok(None);
    };
    let (position, attributes) = (parser.position(), attributes(parser, column.is_none())?);
    let is_key = matches!(kind, ConstraintKind::Unique(_) | ConstraintKind::ForeignKey(_));
    let misplaced = [
        (attributes.is_deferrable() && !is_key, "DEFERRABLE"),
        (attributes.not_valid && matches!(kind, ConstraintKind::Unique(_)), "NOT VALID"),
        (attributes.no_inherit && is_key, "NO INHERIT"),
        (
            attributes.enforced.is_some() && matches!(kind, ConstraintKind::Unique(_) | ConstraintKind::NotNull(_)),
            "ENFORCED",
        ),
    ];
    match misplaced.into_iter().find(|(is_wrong, _)| *is_wrong) {
        Some((_, clause)) if column.is_some() => Err(Error::syntax(format!("misplaced {clause} clause")).at(position)),
        Some((_, clause)) => Err(Error::unsupported(format!("marking this kind of constraint {clause}")).at(position)),
        None => Ok(Some(Constraint { name, kind, attributes })),
    }
}

pub(super) fn attributes(parser: &mut Parser<'_>, of_table: bool) -> Result<Attributes> {
    let mut found = Attributes::default();
    loop {
        let position = parser.position();
        let (slot, given) = if let Some(given) = parser.eat_one_of(&[("deferrable", true), ("not deferrable", false)]) {
            (&mut found.deferrable, given)
        } else if let Some(given) = parser.eat_one_of(&[("initially deferred", true), ("initially immediate", false)]) {
            (&mut found.initially_deferred, given)
        } else if let Some(given) = parser.eat_one_of(&[("enforced", true), ("not enforced", false)]) {
            (&mut found.enforced, given)
        } else if of_table && parser.eat("not valid") {
            found.not_valid = true;
            continue;
        } else if parser.eat("no inherit") {
            found.no_inherit = true;
            continue;
        } else {
            return Ok(found);
        };
        if *slot.get_or_insert(given) != given
            || (found.deferrable, found.initially_deferred) == (Some(false), Some(true))
        {
            return Err(Error::syntax("conflicting constraint properties").at(position));
        }
    }
}

fn key_columns(parser: &mut Parser<'_>) -> Result<Vec<String>> {
    parser.parenthesized_list(|parser| {
        let column = parser.identifier()?;
        if parser.at("without overlaps") || column == "period" && parser.at_identifier() {
            return Err(parser.unsupported("a temporal key"));
        }
        Ok(column)
    })
}

fn unique(parser: &mut Parser<'_>, primary: bool, column: Option<&str>) -> Result<UniqueKey> {
    let mut key =
        UniqueKey { primary, nulls_not_distinct: !primary && nulls_not_distinct(parser), ..UniqueKey::default() };
    match column {
        Some(column) => key.columns.push(column.into()),
        None if parser.eat("using index") => key.index = Some(parser.identifier()?),
        None => (key.columns, key.included) = (key_columns(parser)?, included(parser)?),
    }
    key.parameters = storage_parameters(parser)?;
    if parser.eat("using index") {
        storage_parameters(parser)?;
    }
    Ok(key)
}

fn references(parser: &mut Parser<'_>, columns: Vec<String>) -> Result<Box<References>> {
    use KeyAction::*;
    parser.expect("references")?;
    let (parent, parent_columns) = (parser.name()?, parser.column_names()?);
    refuse(parser, "", &["match partial"])?;
    let match_full = parser.eat_one_of(&[("match full", true), ("match simple", false)]) == Some(true);
    let actions = [
        ("no action", NoAction),
        ("restrict", Restrict),
        ("cascade", Cascade),
        ("set null", SetNull),
        ("set default", SetDefault),
    ];
    let (mut on_update, mut on_delete, mut set_on_delete) = (None, None, Vec::new());
    while let Some(is_delete) = parser.eat_one_of(&[("on delete", true), ("on update", false)]) {
        let action = parser.eat_one_of(&actions).ok_or_else(|| parser.unexpected())?;
        if matches!(action, SetNull | SetDefault) && parser.at_symbol("(") {
            if !is_delete {
                return Err(parser.unsupported("a column list in an ON UPDATE action"));
            }
            set_on_delete = parser.column_names()?;
        }
        if (if is_delete { &mut on_delete } else { &mut on_update }).replace(action).is_some() {
            return Err(parser.unexpected());
        }
    }
    let (on_update, on_delete) = (on_update.unwrap_or(NoAction), on_delete.unwrap_or(NoAction));
    Ok(Box::new(References { columns, parent, parent_columns, match_full, on_update, on_delete, set_on_delete }))
}

pub(super) fn included(parser: &mut Parser<'_>) -> Result<Vec<String>> {
    Ok(parser.after("include", |parser| parser.parenthesized_list(Parser::identifier))?.unwrap_or_default())
}

pub(super) fn nulls_not_distinct(parser: &mut Parser<'_>) -> bool {
    parser.eat_one_of(&[("nulls not distinct", true), ("nulls distinct", false)]).unwrap_or(false)
}
