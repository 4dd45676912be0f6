//! The kinds of objects and their names, and the statements that serve every kind: DROP and COMMENT.

use cottle_types::{Error, Result};

use super::{Command, RoutineParameter, UNBUILT_OBJECTS, cascade, refuse, routine};
use crate::Parser;
use crate::syntax::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Table,
    Index,
    View,
    MaterializedView,
    Sequence,
    Type,
    Domain,
    Schema,
    Function,
    Procedure,
    Routine,
    Trigger,
    Extension,
    Collation,
    Database,
    Column,
    Constraint,
    /// No statement names one of these three yet.
    Operator,
    Cast,
    OperatorClass,
}

impl ObjectKind {
    /// In the order of the variants.
    const WORDS: [(&str, Self); 20] = [
        ("table", Self::Table),
        ("index", Self::Index),
        ("view", Self::View),
        ("materialized view", Self::MaterializedView),
        ("sequence", Self::Sequence),
        ("type", Self::Type),
        ("domain", Self::Domain),
        ("schema", Self::Schema),
        ("function", Self::Function),
        ("procedure", Self::Procedure),
        ("routine", Self::Routine),
        ("trigger", Self::Trigger),
        ("extension", Self::Extension),
        ("collation", Self::Collation),
        ("database", Self::Database),
        ("column", Self::Column),
        ("constraint", Self::Constraint),
        ("operator", Self::Operator),
        ("cast", Self::Cast),
        ("operator class", Self::OperatorClass),
    ];

    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize].0
    }

    /// Takes the words of one of the kinds up to `last`, after `verb`.
    pub(super) fn parse(parser: &mut Parser<'_>, verb: &str, last: Self) -> Result<Self> {
        match parser.eat_one_of(&Self::WORDS[..=last as usize]) {
            Some(kind) => Ok(kind),
            None => refuse(parser, verb, UNBUILT_OBJECTS).and_then(|()| Err(parser.unexpected())),
        }
    }
}

#[derive(Clone, Debug)]
pub struct ObjectName {
    pub name: Name,
    /// For a routine, if they are listed.
    pub parameters: Option<Vec<RoutineParameter>>,
    /// For a column, a trigger or a constraint: what it is a part of.
    pub within: Option<(ObjectKind, Name)>,
}

impl From<Name> for ObjectName {
    fn from(name: Name) -> Self {
        Self { name, parameters: None, within: None }
    }
}

impl ObjectName {
    pub fn parse(parser: &mut Parser<'_>, kind: ObjectKind) -> Result<Self> {
        use ObjectKind::*;
        let position = parser.position();
        let bare = |name| ObjectName::from(Name { position, schema: None, name });
        Ok(match kind {
            Schema | Database | Extension => bare(parser.identifier()?),
            Function | Procedure | Routine => {
                let name = routine::name(parser)?;
                let parameters = parser.at_symbol("(").then(|| routine::parameters(parser)).transpose()?;
                ObjectName { name, parameters, within: None }
            }
            Trigger | Constraint => {
                let name = parser.identifier()?;
                parser.expect("on")?;
                let on_domain =
                    kind == Constraint && parser.symbol(1) != "." && !parser.at("domain is") && parser.eat("domain");
                ObjectName { within: Some((if on_domain { Domain } else { Table }, parser.name()?)), ..bare(name) }
            }
            Column => {
                let mut parts = vec![parser.identifier()?];
                while parser.eat_symbol(".") {
                    parts.push(parser.label()?);
                }
                let name = parts.pop().filter(|_| !parts.is_empty());
                let name = name.ok_or_else(|| Error::syntax("column name must be qualified").at(position))?;
                ObjectName { within: Some((Table, parser.qualified(parts, position)?)), ..bare(name) }
            }
            Operator | Cast | OperatorClass => return Err(parser.unsupported("naming an operator, a cast or a class")),
            Table => parser.relation()?.into(),
            Index | View | MaterializedView | Sequence | Type | Domain | Collation => parser.name()?.into(),
        })
    }
}

#[derive(Clone, Debug)]
pub struct Drop {
    pub kind: ObjectKind,
    pub names: Vec<ObjectName>,
    pub if_exists: bool,
    /// For a database, WITH (FORCE).
    pub cascade: bool,
    pub concurrently: bool,
}

#[derive(Clone, Debug)]
pub struct Comment {
    pub kind: ObjectKind,
    pub name: ObjectName,
    pub text: Option<String>,
}

pub(super) fn drop(parser: &mut Parser<'_>) -> Result<Command> {
    let kind = ObjectKind::parse(parser, "DROP ", ObjectKind::Database)?;
    let (concurrently, if_exists) = (kind == ObjectKind::Index && parser.eat("concurrently"), parser.eat("if exists"));
    let (names, cascade) = if kind == ObjectKind::Database {
        let name = ObjectName::parse(parser, kind)?;
        let force = parser.eat("with") || parser.at_symbol("(");
        if force {
            parser.parenthesized_list(|parser| parser.expect("force"))?;
        }
        (vec![name], force)
    } else {
        (parser.list(|parser| ObjectName::parse(parser, kind))?, cascade(parser))
    };
    Ok(Command::Drop(Drop { kind, names, if_exists, cascade, concurrently }))
}

pub(super) fn comment(parser: &mut Parser<'_>) -> Result<Command> {
    let kind = ObjectKind::parse(parser, "COMMENT ON ", ObjectKind::Constraint)?;
    let name = ObjectName::parse(parser, kind)?;
    parser.expect("is")?;
    let text = if parser.eat("null") { None } else { Some(parser.string()?).filter(|text| !text.is_empty()) };
    Ok(Command::Comment(Comment { kind, name, text }))
}
