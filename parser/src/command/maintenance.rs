//! EXPLAIN, LOCK, ANALYZE, VACUUM, TRUNCATE, REINDEX and CLUSTER.

use cottle_types::{Error, Result};

use super::{Command, ObjectKind, OptionValue, Options, Origin, cascade, options, prepared, refuse};
use crate::Parser;
use crate::syntax::Name;

/// CHECKPOINT.
#[derive(Clone, Debug)]
pub struct Checkpoint;

#[derive(Clone, Debug)]
pub struct Explain {
    pub options: Options,
    pub subject: Origin,
}

#[derive(Clone, Debug)]
pub struct Lock {
    pub tables: Vec<Name>,
    /// From 0 for ACCESS SHARE to 7 for ACCESS EXCLUSIVE.
    pub strength: usize,
    pub wait: bool,
}

/// ANALYZE or VACUUM. With no tables, it is about them all.
#[derive(Clone, Debug)]
pub struct Analyze {
    pub tables: Vec<(Name, Vec<String>)>,
    pub vacuum: bool,
    pub analyze: bool,
    /// VACUUM FULL.
    pub full: bool,
    pub skip_locked: bool,
}

#[derive(Clone, Debug)]
pub struct Truncate {
    pub tables: Vec<Name>,
    pub restart_identity: bool,
    pub cascade: bool,
}

#[derive(Clone, Debug)]
pub struct Reindex {
    pub kind: ObjectKind,
    pub name: Option<Name>,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    /// `None` is every table that has been clustered.
    pub table: Option<Name>,
    pub index: Option<String>,
}

/// Options in parentheses, or as bare words.
fn flags(parser: &mut Parser<'_>, words: &[&str]) -> Result<Options> {
    if parser.at_symbol("(") && !parser.at_query() {
        return options(parser);
    }
    let mut flags = Options::new();
    while words.contains(&parser.word(0)) {
        flags.push((parser.label()?.replace("analyse", "analyze"), OptionValue::Absent));
    }
    Ok(flags)
}

pub(super) fn explain(parser: &mut Parser<'_>) -> Result<Command> {
    // A parenthesis may also open the query.
    let opens_query = parser.at_symbol("(")
        && (parser.symbol(1) == "(" || matches!(parser.word(1), "select" | "with" | "values" | "table"));
    let options = if opens_query { Default::default() } else { flags(parser, &["analyze", "analyse", "verbose"])? };
    refuse(parser, "EXPLAIN of ", &["create", "declare", "refresh"])?;
    let subject = match parser.after("execute", prepared::execute)? {
        Some(execute) => Origin::Prepared(execute),
        None => Origin::Query(Box::new(parser.statement()?)),
    };
    Ok(Command::Explain(Explain { options, subject }))
}

pub(super) fn lock(parser: &mut Parser<'_>) -> Result<Command> {
    let modes = [
        ("access share mode", 0),
        ("row share mode", 1),
        ("row exclusive mode", 2),
        ("share update exclusive mode", 3),
        ("share mode", 4),
        ("share row exclusive mode", 5),
        ("exclusive mode", 6),
        ("access exclusive mode", 7),
    ];
    parser.eat("table");
    let tables = parser.list(Parser::relation)?;
    let strength = parser.after("in", |parser| parser.eat_one_of(&modes).ok_or_else(|| parser.unexpected()))?;
    Ok(Command::Lock(Lock { tables, strength: strength.unwrap_or(7), wait: !parser.eat("nowait") }))
}

const VACUUM_OPTIONS: [&str; 14] = [
    "analyze",
    "verbose",
    "skip_locked",
    "buffer_usage_limit",
    "full",
    "freeze",
    "disable_page_skipping",
    "index_cleanup",
    "process_main",
    "process_toast",
    "truncate",
    "parallel",
    "skip_database_stats",
    "only_database_stats",
];

fn tables(parser: &mut Parser<'_>, flags: &Options) -> Result<Vec<(Name, Vec<String>)>> {
    if let Some((name, _)) = flags.iter().find(|(name, _)| !VACUUM_OPTIONS.contains(&name.as_str())) {
        return Err(Error::syntax(format!("unrecognized option \"{name}\"")));
    }
    if parser.at_end() {
        Ok(Vec::new())
    } else {
        parser.list(|parser| Ok((parser.relation()?, parser.column_names()?)))
    }
}

pub(super) fn analyze(parser: &mut Parser<'_>) -> Result<Command> {
    let flags = flags(parser, &["verbose"])?;
    let skip_locked = switch(&flags, "skip_locked") == Some(true);
    Ok(Command::Analyze(Analyze {
        tables: tables(parser, &flags)?,
        vacuum: false,
        analyze: true,
        full: false,
        skip_locked,
    }))
}

pub(super) fn vacuum(parser: &mut Parser<'_>) -> Result<Command> {
    let flags = flags(parser, &["full", "freeze", "verbose", "analyze", "analyse"])?;
    let [analyze, full, skip_locked] =
        ["analyze", "full", "skip_locked"].map(|name| switch(&flags, name) == Some(true));
    let tables = tables(parser, &flags)?;
    if full {
        check_full(&flags, analyze)?;
    }
    Ok(Command::Analyze(Analyze { tables, vacuum: true, analyze, full, skip_locked }))
}

/// Whether an option is on, if it is given.
fn switch(flags: &Options, name: &str) -> Option<bool> {
    let (_, value) = flags.iter().rfind(|(given, _)| given == name)?;
    Some(!matches!(value, OptionValue::Text(text) if cottle_types::parse_bool(text) == Some(false)))
}

/// Fails for an option that does not go with FULL.
fn check_full(flags: &Options, analyze: bool) -> Result<()> {
    let faults = [
        (switch(flags, "parallel") == Some(true), "VACUUM FULL cannot be performed in parallel"),
        (
            switch(flags, "buffer_usage_limit").is_some() && !analyze,
            "BUFFER_USAGE_LIMIT cannot be specified for VACUUM FULL",
        ),
        (
            switch(flags, "disable_page_skipping") == Some(true),
            "VACUUM option DISABLE_PAGE_SKIPPING cannot be used with FULL",
        ),
        (switch(flags, "process_toast") == Some(false), "PROCESS_TOAST required with VACUUM FULL"),
        (
            switch(flags, "only_database_stats") == Some(true),
            "ONLY_DATABASE_STATS cannot be specified with other VACUUM options",
        ),
    ];
    let fault = faults.into_iter().find(|(is_wrong, _)| *is_wrong);
    fault.map_or(Ok(()), |(_, message)| Err(cottle_types::error!(FEATURE_NOT_SUPPORTED, "{message}")))
}

pub(super) fn truncate(parser: &mut Parser<'_>) -> Result<Command> {
    parser.eat("table");
    let tables = parser.list(Parser::relation)?;
    let restart_identity = parser.eat_one_of(&[("restart identity", true), ("continue identity", false)]) == Some(true);
    Ok(Command::Truncate(Truncate { tables, restart_identity, cascade: cascade(parser) }))
}

pub(super) fn cluster(parser: &mut Parser<'_>) -> Result<Command> {
    if let Some((name, _)) = flags(parser, &["verbose"])?.iter().find(|(name, _)| name != "verbose") {
        return Err(Error::syntax(format!("unrecognized CLUSTER option \"{name}\"")));
    }
    let cluster = if parser.at_end() {
        Cluster { table: None, index: None }
    } else if parser.word(1) == "on" {
        let index = parser.identifier()?;
        parser.expect("on")?;
        Cluster { table: Some(parser.name()?), index: Some(index) }
    } else {
        Cluster { table: Some(parser.name()?), index: parser.after("using", Parser::identifier)? }
    };
    Ok(Command::Cluster(cluster))
}

pub(super) fn reindex(parser: &mut Parser<'_>) -> Result<Command> {
    let flags = flags(parser, &[])?;
    if let Some((name, _)) = flags.iter().find(|(name, _)| name != "verbose") {
        return Err(parser.unsupported(&format!("the REINDEX option {name}")));
    }
    refuse(parser, "REINDEX ", &["system"])?;
    let kinds = [
        ("index", ObjectKind::Index),
        ("table", ObjectKind::Table),
        ("schema", ObjectKind::Schema),
        ("database", ObjectKind::Database),
    ];
    let kind = parser.eat_one_of(&kinds).ok_or_else(|| parser.unexpected())?;
    refuse(parser, "REINDEX ", &["concurrently"])?;
    let name = if kind == ObjectKind::Database && parser.at_end() { None } else { Some(parser.name()?) };
    Ok(Command::Reindex(Reindex { kind, name }))
}
