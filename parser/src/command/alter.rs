//! ALTER of everything in a database.

use cottle_types::Result;

use super::{
    Attributes, ColumnDefinition, Command, Constraint, Generated, ObjectKind, ObjectName, Parameters, RoleName,
    RoutineOptions, SequenceOptions, Written, cascade, constraint, expression, parameters, refuse, routine, scalar,
    sequence, table,
};
use crate::Parser;
use crate::syntax::{Expr, Name, TypeName};

#[derive(Clone, Debug)]
pub struct Alter {
    pub kind: ObjectKind,
    pub name: ObjectName,
    pub if_exists: bool,
    pub actions: Vec<AlterAction>,
}

/// An attribute of a composite type counts as a column, and a domain as having one called `value`.
#[derive(Clone, Debug)]
pub enum AlterAction {
    /// Of a collation.
    RefreshVersion,
    Rename(String),
    SetSchema(String),
    Owner(RoleName),
    AddColumn {
        column: Box<ColumnDefinition>,
        if_not_exists: bool,
    },
    DropColumn {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    Column(String, Box<ColumnChange>),
    AddConstraint(Box<Constraint>),
    DropConstraint {
        name: String,
        if_exists: bool,
        cascade: bool,
    },
    Constraint(String, ConstraintChange),
    SetParameters(Parameters),
    ResetParameters(Parameters),
    SetLogged(bool),
    /// ENABLE or DISABLE of the trigger named, or of all. `firing` is its letter in `pg_trigger.tgenabled`.
    Triggers {
        name: Option<String>,
        firing: char,
        /// ALL, which unlike USER includes foreign keys.
        with_keys: bool,
    },
    /// `default`, `full`, `nothing`, or `index` with the index's name.
    ReplicaIdentity(&'static str, Option<String>),
    ClusterOn(Option<String>),
    Sequence(Box<SequenceOptions>),
    Routine(Box<RoutineOptions>),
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
    /// It asks for what is already so.
    Nothing,
}

#[derive(Clone, Debug)]
pub enum ColumnChange {
    Rename(String),
    Default(Option<Written<Expr>>),
    NotNull(bool),
    Type {
        ty: TypeName,
        collation: Option<Name>,
        using: Option<Written<Expr>>,
    },
    AddIdentity {
        always: bool,
        options: Box<SequenceOptions>,
    },
    SetIdentity {
        always: Option<bool>,
        options: Box<SequenceOptions>,
    },
    DropIdentity {
        if_exists: bool,
    },
    SetExpression(Written<Expr>),
    DropExpression {
        if_exists: bool,
    },
    /// A hint for storage, which cannot change a result.
    Hint,
    /// The same for the planner's statistics.
    PlannerHint,
}

#[derive(Clone, Debug)]
pub enum ConstraintChange {
    Rename(String),
    Validate,
    Attributes(Attributes),
}

pub(super) fn alter(parser: &mut Parser<'_>) -> Result<Command> {
    use ObjectKind::*;
    let kind = ObjectKind::parse(parser, "ALTER ", Collation)?;
    refuse(parser, "ALTER of ", &["all in tablespace"])?;
    let (if_exists, name) = (parser.eat("if exists"), ObjectName::parse(parser, kind)?);
    let prefix = format!("ALTER {} ... ", kind.word().to_uppercase());
    let actions = match kind {
        _ if let Some(action) = sole_action(parser)? => vec![action],
        Sequence if !matches!(parser.word(0), "set" | "owner") => {
            vec![AlterAction::Sequence(Box::new(sequence::options(parser)?))]
        }
        Function | Procedure | Routine if !parser.at("owner") => {
            refuse(parser, &prefix, &["depends", "no depends", "as", "language"])?;
            let options = routine::options(parser)?;
            parser.eat("restrict");
            vec![AlterAction::Routine(Box::new(options))]
        }
        Type if parser.word(1) == "value" => vec![label_action(parser)?],
        Domain if let Some(change) = value_change(parser)? => {
            vec![AlterAction::Column("value".into(), Box::new(change))]
        }
        Operator | Cast | OperatorClass => return Err(parser.unsupported(prefix.trim_end())),
        Collation if parser.eat("refresh version") => vec![AlterAction::RefreshVersion],
        Extension if parser.eat("update") => vec![AlterAction::Nothing],
        Extension => return Err(parser.unsupported("changing the members of an extension")),
        Table | Index | View | MaterializedView | Sequence | Type | Domain | Schema | Function | Procedure
        | Routine | Trigger | Database | Column | Constraint | Collation => {
            parser.list(|parser| action(parser, kind, &prefix))?
        }
    };
    Ok(Command::Alter(Alter { kind, name, if_exists, actions }))
}

/// An action that cannot be combined with others.
fn sole_action(parser: &mut Parser<'_>) -> Result<Option<AlterAction>> {
    if parser.eat("set schema") {
        return Ok(Some(AlterAction::SetSchema(parser.identifier()?)));
    }
    if parser.at("rename value") && !parser.at("rename value to") || !parser.eat("rename") {
        return Ok(None);
    }
    if parser.eat("to") {
        return Ok(Some(AlterAction::Rename(parser.identifier()?)));
    }
    let parts = [("constraint", true), ("column", false), ("attribute", false)];
    let is_constraint = parser.word(1) != "to" && parser.eat_one_of(&parts) == Some(true);
    let (from, to) = (parser.identifier()?, parser.expect("to").and_then(|()| parser.identifier())?);
    cascade(parser);
    Ok(Some(match is_constraint {
        true => AlterAction::Constraint(from, ConstraintChange::Rename(to)),
        false => AlterAction::Column(from, Box::new(ColumnChange::Rename(to))),
    }))
}

fn label_action(parser: &mut Parser<'_>) -> Result<AlterAction> {
    refuse(parser, "ALTER TYPE ... ", &["drop value"])?;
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

fn action(parser: &mut Parser<'_>, kind: ObjectKind, prefix: &str) -> Result<AlterAction> {
    let part = if kind == ObjectKind::Type { "attribute" } else { "column" };
    if parser.eat("add") {
        if kind == ObjectKind::Domain {
            let name = parser.after("constraint", Parser::identifier)?;
            let mut added = constraint::constraint(parser, name, Some("value"))?.ok_or_else(|| parser.unexpected())?;
            added.attributes.not_valid = parser.eat("not valid");
            return Ok(AlterAction::AddConstraint(Box::new(added)));
        } else if constraint::at_table_constraint(parser) {
            return Ok(AlterAction::AddConstraint(Box::new(constraint::table_constraint(parser)?)));
        }
        parser.eat(part);
        let (if_not_exists, column) = (parser.eat("if not exists"), Box::new(table::column(parser)?));
        cascade(parser);
        return Ok(AlterAction::AddColumn { column, if_not_exists });
    }
    if parser.eat("drop") {
        let is_constraint = parser.eat_one_of(&[("constraint", true), (part, false)]) == Some(true);
        let (if_exists, name, cascade) = (parser.eat("if exists"), parser.identifier()?, cascade(parser));
        return Ok(match is_constraint {
            true => AlterAction::DropConstraint { name, if_exists, cascade },
            false => AlterAction::DropColumn { name, if_exists, cascade },
        });
    }
    if parser.eat("alter constraint") {
        let name = parser.identifier()?;
        return Ok(AlterAction::Constraint(name, ConstraintChange::Attributes(constraint::attributes(parser, true)?)));
    }
    if parser.eat("alter") {
        parser.eat(part);
        let name =
            if kind == ObjectKind::Index && parser.at_number() { parser.number()? } else { parser.identifier()? };
        let change = Box::new(column_change(parser)?);
        cascade(parser);
        return Ok(AlterAction::Column(name, change));
    }
    whole_action(parser, prefix)
}

/// An action on no column or new constraint.
fn whole_action(parser: &mut Parser<'_>, prefix: &str) -> Result<AlterAction> {
    const ALREADY_SO: [&str; 5] = [
        "set without oids",
        "set tablespace pg_default",
        "set access method heap",
        "disable row level security",
        "no force row level security",
    ];
    let firings = [
        ("enable trigger", 'O'),
        ("enable replica trigger", 'R'),
        ("enable always trigger", 'A'),
        ("disable trigger", 'D'),
    ];
    let identities = [("default", "default"), ("full", "full"), ("nothing", "nothing"), ("using index", "index")];
    Ok(if parser.eat("owner to") {
        AlterAction::Owner(RoleName::parse(parser)?)
    } else if parser.eat("validate constraint") {
        AlterAction::Constraint(parser.identifier()?, ConstraintChange::Validate)
    } else if let Some(logged) = parser.eat_one_of(&[("set logged", true), ("set unlogged", false)]) {
        AlterAction::SetLogged(logged)
    } else if let Some(firing) = parser.eat_one_of(&firings) {
        let with_keys = parser.eat("all");
        let name = if with_keys || parser.eat("user") { None } else { Some(parser.identifier()?) };
        AlterAction::Triggers { name, firing, with_keys }
    } else if parser.eat("replica identity") {
        let identity = parser.eat_one_of(&identities).ok_or_else(|| parser.unexpected())?;
        AlterAction::ReplicaIdentity(identity, (identity == "index").then(|| parser.identifier()).transpose()?)
    } else if let Some(named) = parser.eat_one_of(&[("cluster on", true), ("set without cluster", false)]) {
        AlterAction::ClusterOn(named.then(|| parser.identifier()).transpose()?)
    } else if parser.symbol(1) == "(" && parser.eat("set") {
        AlterAction::SetParameters(parameters(parser)?)
    } else if parser.eat("reset") {
        AlterAction::ResetParameters(parameters(parser)?)
    } else if ALREADY_SO.iter().any(|words| parser.eat(words)) {
        AlterAction::Nothing
    } else {
        let unbuilt = [
            "attach",
            "depends on",
            "detach",
            "disable rule",
            "enable row level security",
            "enable",
            "force row level security",
            "inherit",
            "no",
            "not of",
            "of",
            "set tablespace",
            "set access method",
        ];
        refuse(parser, prefix, &unbuilt)?;
        return Err(parser.unexpected());
    })
}

/// A change that a domain takes as well as a column.
fn value_change(parser: &mut Parser<'_>) -> Result<Option<ColumnChange>> {
    if let Some(given) = parser.eat_one_of(&[("set default", true), ("drop default", false)]) {
        return Ok(Some(ColumnChange::Default(given.then(|| expression(parser)).transpose()?)));
    }
    Ok(parser.eat_one_of(&[("set not null", true), ("drop not null", false)]).map(ColumnChange::NotNull))
}

fn column_change(parser: &mut Parser<'_>) -> Result<ColumnChange> {
    Ok(if let Some(change) = value_change(parser)? {
        change
    } else if parser.eat("type") || parser.eat("set data type") {
        ColumnChange::Type {
            ty: parser.type_name()?,
            collation: table::collation(parser)?,
            using: parser.after("using", expression)?,
        }
    } else if parser.eat("add") {
        let Some(Generated::Identity { always, options }) = table::generated(parser)? else {
            return Err(parser.unexpected());
        };
        ColumnChange::AddIdentity { always, options }
    } else if parser.eat("drop identity") {
        ColumnChange::DropIdentity { if_exists: parser.eat("if exists") }
    } else if parser.eat("drop expression") {
        ColumnChange::DropExpression { if_exists: parser.eat("if exists") }
    } else if parser.eat("set expression as") {
        ColumnChange::SetExpression(parser.parenthesized(expression)?)
    } else if parser.eat("set statistics") {
        scalar(parser).map(|_| ColumnChange::PlannerHint)?
    } else if ["set storage", "set compression"].iter().any(|hint| parser.eat(hint)) {
        scalar(parser).map(|_| ColumnChange::Hint)?
    } else if parser.symbol(1) == "(" && (parser.eat("set") || parser.eat("reset")) {
        parameters(parser).map(|_| ColumnChange::PlannerHint)?
    } else {
        let (mut always, mut options) = (None, Box::<SequenceOptions>::default());
        loop {
            match parser.eat_one_of(&[("set generated always", true), ("set generated by default", false)]) {
                Some(given) => always = Some(given),
                None if parser.at("restart") || parser.eat("set") => sequence::option(parser, &mut options)?,
                None => return Err(parser.unexpected()),
            }
            if parser.at_end() || parser.at_symbol(",") {
                break ColumnChange::SetIdentity { always, options };
            }
        }
    })
}
