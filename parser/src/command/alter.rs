//! ALTER of tables, views, indexes, sequences and enums.

use cottle_types::Result;

use super::{
    ColumnDefinition, Command, Constraint, ObjectKind, SequenceOptions, UNBUILT_OBJECTS, Written, cascade, expression,
    parameters, refuse, sequence, table,
};
use crate::Parser;
use crate::syntax::{Expr, Name};

#[derive(Clone, Debug)]
pub struct Alter {
    pub kind: ObjectKind,
    pub name: Name,
    pub if_exists: bool,
    pub actions: Vec<AlterAction>,
}

#[derive(Clone, Debug)]
pub enum AlterAction {
    Rename(String),
    RenameColumn {
        from: String,
        to: String,
    },
    AddColumn {
        column: Box<ColumnDefinition>,
        if_not_exists: bool,
    },
    DropColumn {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    SetDefault {
        column: String,
        default: Option<Written<Expr>>,
    },
    SetNotNull {
        column: String,
        not_null: bool,
    },
    AddConstraint(Constraint),
    DropConstraint {
        name: String,
        if_exists: bool,
    },
    Sequence(Box<SequenceOptions>),
    /// `beside` is the neighbour, and whether the new label goes before it.
    AddLabel {
        label: String,
        if_not_exists: bool,
        beside: Option<(String, bool)>,
    },
    RenameLabel {
        from: String,
        to: String,
    },
    /// A storage or tuning hint, which cannot change a result.
    Hint,
}

pub(super) fn alter(parser: &mut Parser<'_>) -> Result<Command> {
    let Some(kind) = parser.eat_one_of(&ObjectKind::WORDS[..=ObjectKind::Type as usize]) else {
        refuse(parser, "ALTER ", UNBUILT_OBJECTS)?;
        return Err(parser.unexpected());
    };
    let if_exists = parser.eat("if exists");
    let name = parser.relation()?;
    let prefix = format!("ALTER {} ... ", kind.word().to_uppercase());
    refuse(
        parser,
        &prefix,
        &["owner to", "set schema", "rename constraint", "rename attribute", "set logged", "set unlogged"],
    )?;
    let actions = match kind {
        _ if parser.eat("rename to") => vec![AlterAction::Rename(parser.identifier()?)],
        ObjectKind::Sequence => vec![AlterAction::Sequence(Box::new(sequence::options(parser)?))],
        ObjectKind::Type => vec![label_action(parser, &prefix)?],
        _ if parser.eat("rename") => {
            parser.eat("column");
            let from = parser.identifier()?;
            parser.expect("to")?;
            vec![AlterAction::RenameColumn { from, to: parser.identifier()? }]
        }
        _ => parser.list(|parser| table_action(parser, kind, &prefix))?,
    };
    Ok(Command::Alter(Alter { kind, name, if_exists, actions }))
}

fn label_action(parser: &mut Parser<'_>, prefix: &str) -> Result<AlterAction> {
    refuse(parser, prefix, &["add attribute", "drop attribute", "alter attribute", "drop value", "set"])?;
    if parser.eat("rename value") {
        let from = parser.string()?;
        parser.expect("to")?;
        return Ok(AlterAction::RenameLabel { from, to: parser.string()? });
    }
    parser.expect("add value")?;
    let (if_not_exists, label) = (parser.eat("if not exists"), parser.string()?);
    let side = parser.eat_one_of(&[("before", true), ("after", false)]);
    let beside = side.map(|before| parser.string().map(|neighbour| (neighbour, before))).transpose()?;
    Ok(AlterAction::AddLabel { label, if_not_exists, beside })
}

fn table_action(parser: &mut Parser<'_>, kind: ObjectKind, prefix: &str) -> Result<AlterAction> {
    if parser.eat("add") {
        if table::at_constraint(parser) {
            return table::table_constraint(parser).map(AlterAction::AddConstraint);
        }
        parser.eat("column");
        let if_not_exists = parser.eat("if not exists");
        return Ok(AlterAction::AddColumn { column: Box::new(table::column(parser)?), if_not_exists });
    }
    if parser.eat("drop") {
        let is_constraint = parser.eat_one_of(&[("constraint", true), ("column", false)]) == Some(true);
        let (if_exists, name, cascade) = (parser.eat("if exists"), parser.identifier()?, cascade(parser));
        return Ok(match is_constraint {
            true => AlterAction::DropConstraint { name, if_exists },
            false => AlterAction::DropColumn { name, if_exists, cascade },
        });
    }
    if !parser.at("alter constraint") && parser.eat("alter") {
        parser.eat("column");
        return column_action(parser);
    }
    if kind != ObjectKind::View && matches!(parser.word(0), "set" | "reset") && parser.symbol(1) == "(" {
        parser.advance();
        return parameters(parser).map(|_| AlterAction::Hint);
    }
    let unbuilt = [
        "alter constraint",
        "attach",
        "cluster on",
        "depends on",
        "detach",
        "disable",
        "enable",
        "force",
        "inherit",
        "no",
        "not of",
        "of",
        "owner to",
        "replica identity",
        "reset",
        "set",
        "validate constraint",
    ];
    refuse(parser, prefix, &unbuilt)?;
    Err(parser.unexpected())
}

fn column_action(parser: &mut Parser<'_>) -> Result<AlterAction> {
    let column = parser.identifier()?;
    if let Some(given) = parser.eat_one_of(&[("set default", true), ("drop default", false)]) {
        return Ok(AlterAction::SetDefault { column, default: given.then(|| expression(parser)).transpose()? });
    }
    if let Some(not_null) = parser.eat_one_of(&[("set not null", true), ("drop not null", false)]) {
        return Ok(AlterAction::SetNotNull { column, not_null });
    }
    if ["set statistics", "set storage", "set compression"].iter().any(|hint| parser.eat(hint)) {
        return super::scalar(parser).map(|_| AlterAction::Hint);
    }
    let unbuilt =
        ["type", "set data type", "add generated", "drop identity", "drop expression", "restart", "reset", "set"];
    refuse(parser, "ALTER COLUMN ... ", &unbuilt)?;
    Err(parser.unexpected())
}
