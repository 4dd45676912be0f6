//! SET, RESET and SHOW.

use cottle_types::Result;

use super::{Command, TransactionCommand, scalar, transaction};
use crate::Parser;

#[derive(Clone, Debug)]
pub struct Set {
    pub name: String,
    /// Empty for DEFAULT.
    pub values: Vec<String>,
    pub local: bool,
}

/// RESET.
#[derive(Clone, Debug)]
pub struct Reset {
    /// `None` is ALL.
    pub name: Option<String>,
}

/// SHOW.
#[derive(Clone, Debug)]
pub struct Show {
    /// `None` is ALL.
    pub name: Option<String>,
}

const PHRASES: [(&str, &str); 3] = [
    ("time zone", "timezone"),
    ("transaction isolation level", "transaction_isolation"),
    ("session authorization", "session_authorization"),
];

fn name(parser: &mut Parser<'_>) -> Result<String> {
    let mut name = parser.identifier()?;
    while parser.eat_symbol(".") {
        name = format!("{name}.{}", parser.label()?);
    }
    Ok(name)
}

pub(super) fn name_or_all(parser: &mut Parser<'_>) -> Result<Option<String>> {
    match parser.eat_one_of(&PHRASES) {
        Some(name) => Ok(Some(name.into())),
        None if parser.eat("all") => Ok(None),
        None => name(parser).map(Some),
    }
}

/// What follows SET: a setting's value, or the modes of transactions.
pub(super) enum SetForm {
    Setting(Set),
    Transaction(TransactionCommand),
}

/// The rest of the statement SET.
pub(super) fn set(parser: &mut Parser<'_>) -> Result<Command> {
    Ok(match set_form(parser)? {
        SetForm::Setting(set) => Command::Set(set),
        SetForm::Transaction(command) => Command::Transaction(command),
    })
}

/// The same words as a clause of another statement.
pub(super) fn set_form(parser: &mut Parser<'_>) -> Result<SetForm> {
    if parser.eat("session characteristics as transaction") {
        return Ok(SetForm::Transaction(TransactionCommand::SetDefaults(transaction::modes(parser)?)));
    }
    let is_scope = parser.symbol(1).is_empty() && !parser.at("session authorization");
    let local = is_scope && parser.eat_one_of(&[("local", true), ("session", false)]) == Some(true);
    if parser.eat("xml option") {
        let option = ["document", "content"].into_iter().find(|word| parser.eat(word));
        let values = vec![option.ok_or_else(|| parser.unexpected())?.into()];
        return Ok(SetForm::Setting(Set { name: "xmloption".into(), values, local }));
    }
    if let Some(name) = parser.after("transaction snapshot", Parser::string)? {
        return Ok(SetForm::Setting(Set { name: "transaction snapshot".into(), values: vec![name], local: false }));
    }
    if parser.eat("transaction") {
        return Ok(SetForm::Transaction(TransactionCommand::Set(transaction::modes(parser)?)));
    }
    let phrases = [
        ("time zone", "timezone"),
        ("schema", "search_path"),
        ("names", "client_encoding"),
        ("role", "role"),
        ("session authorization", "session_authorization"),
    ];
    let name = match parser.symbol(1) {
        "=" | "." => None,
        _ if parser.word(1) == "to" => None,
        _ => parser.eat_one_of(&phrases),
    };
    let values = |parser: &mut Parser<'_>| if parser.eat("default") { Ok(Vec::new()) } else { parser.list(scalar) };
    let (name, values) = match name {
        Some("timezone") if parser.eat("local") => ("timezone".into(), Vec::new()),
        Some("timezone") if parser.eat("interval") => {
            let offset = parser.string()?;
            parser.eat("hour to minute");
            ("timezone".into(), vec![format!("interval '{offset}'")])
        }
        Some(name) => (name.into(), values(parser)?),
        None => {
            let name = self::name(parser)?;
            if !parser.eat("to") {
                parser.expect_symbol("=")?;
            }
            (name, values(parser)?)
        }
    };
    Ok(SetForm::Setting(Set { name, values, local }))
}
