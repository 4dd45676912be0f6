//! CREATE FUNCTION, CREATE PROCEDURE, CALL and DO.

use cottle_types::{Error, Result, Volatility, error};

use super::{Command, Set, Written, expression, refuse, setting, statement};
use crate::syntax::{Expr, ExprKind, Name, Query, TypeName};
use crate::{Parser, Reservation};

#[derive(Clone, Debug)]
pub struct CreateRoutine {
    pub name: Name,
    pub or_replace: bool,
    pub is_procedure: bool,
    /// The columns of RETURNS TABLE come last.
    pub parameters: Vec<RoutineParameter>,
    pub returns: Option<ParameterType>,
    pub returns_set: bool,
    pub options: RoutineOptions,
    pub body: Option<InlineBody>,
}

#[derive(Clone, Debug)]
pub struct RoutineParameter {
    pub mode: Option<Mode>,
    pub name: String,
    pub ty: ParameterType,
    pub default: Option<Written<Expr>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    In,
    Out,
    InOut,
    Variadic,
    Table,
}

#[derive(Clone, Debug)]
pub enum ParameterType {
    Named(TypeName),
    /// `table.column%TYPE`
    OfColumn(Name, String),
}

#[derive(Clone, Debug)]
pub enum InlineBody {
    Atomic(Vec<Written<Box<Query>>>),
    Return(Written<Box<Query>>),
}

#[derive(Clone, Debug, Default)]
pub struct RoutineOptions {
    pub language: Option<String>,
    pub source: Option<Vec<String>>,
    pub volatility: Option<Volatility>,
    pub strict: Option<bool>,
    pub security_definer: Option<bool>,
    pub leakproof: Option<bool>,
    pub parallel: Option<String>,
    pub cost: Option<f64>,
    pub rows: Option<f64>,
    pub settings: Vec<RoutineSetting>,
}

#[derive(Clone, Debug)]
pub enum RoutineSetting {
    Set(Set),
    FromCurrent(String),
    /// `None` is ALL.
    Reset(Option<String>),
}

#[derive(Clone, Debug)]
pub struct Do {
    pub language: Option<String>,
    pub source: String,
}

/// A function may have a name that a table may not, such as `left`.
pub(super) fn name(parser: &mut Parser<'_>) -> Result<Name> {
    if parser.reservation(0) != Some(Reservation::FunctionOnly) {
        return parser.name();
    }
    Ok(Name { position: parser.position(), schema: None, name: parser.label()? })
}

fn parameter_type(parser: &mut Parser<'_>) -> Result<ParameterType> {
    let last = (0..).step_by(2).find(|ahead| parser.symbol(ahead + 1) != ".").unwrap_or(0);
    if last == 0 || parser.symbol(last + 1) != "%" {
        return parser.type_name().map(ParameterType::Named);
    }
    let (position, mut parts) = (parser.position(), Vec::new());
    while parser.symbol(1) == "." {
        parts.push(parser.label()?);
        parser.advance();
    }
    let column = parser.label()?;
    parser.advance();
    parser.expect("type")?;
    Ok(ParameterType::OfColumn(parser.qualified(parts, position)?, column))
}

fn parameter(parser: &mut Parser<'_>) -> Result<RoutineParameter> {
    let modes = [
        ("in out", Mode::InOut),
        ("in", Mode::In),
        ("out", Mode::Out),
        ("inout", Mode::InOut),
        ("variadic", Mode::Variadic),
    ];
    let mut mode = parser.eat_one_of(&modes);
    let ends = |parser: &Parser<'_>| matches!(parser.symbol(0), "," | ")" | "=") || parser.at("default");
    let (name, ty) = match parser.attempt(|parser| parameter_type(parser).ok().filter(|_| ends(parser))) {
        Some(ty) => (String::new(), ty),
        None if parser.reservation(0) == Some(Reservation::Full) => return Err(parser.unexpected()),
        None => {
            let name = parser.label()?;
            mode = mode.or_else(|| parser.eat_one_of(&modes));
            (name, parameter_type(parser)?)
        }
    };
    let default = (parser.eat("default") || parser.eat_symbol("=")).then(|| expression(parser)).transpose()?;
    Ok(RoutineParameter { mode, name, ty, default })
}

pub(super) fn parameters(parser: &mut Parser<'_>) -> Result<Vec<RoutineParameter>> {
    super::possibly_empty_list(parser, parameter)
}

pub(super) fn create(parser: &mut Parser<'_>, or_replace: bool, is_procedure: bool) -> Result<Command> {
    let (name, mut parameters) = (name(parser)?, parameters(parser)?);
    let (mut returns, mut returns_set) = (None, false);
    if !is_procedure && parser.eat("returns table") {
        if parameters.iter().any(|parameter| matches!(parameter.mode, Some(Mode::Out | Mode::InOut))) {
            return Err(Error::syntax("OUT and INOUT arguments aren't allowed in TABLE functions"));
        }
        returns_set = true;
        parameters.extend(parser.parenthesized_list(|parser| {
            Ok(RoutineParameter {
                mode: Some(Mode::Table),
                name: parser.label()?,
                ty: parameter_type(parser)?,
                default: None,
            })
        })?);
    } else if !is_procedure && !parser.at("returns null on") && parser.eat("returns") {
        returns_set = parser.eat("setof");
        returns = Some(parameter_type(parser)?);
    }
    if is_procedure && (parser.at("window") || parser.at("language sql window")) {
        return Err(error!(INVALID_FUNCTION_DEFINITION, "invalid attribute in procedure definition"));
    }
    let options = options(parser)?;
    let body = if parser.eat("begin atomic") {
        Some(InlineBody::Atomic(atomic(parser)?))
    } else {
        parser.after("return", returned)?.map(InlineBody::Return)
    };
    let routine = CreateRoutine { name, or_replace, is_procedure, parameters, returns, returns_set, options, body };
    Ok(Command::CreateRoutine(Box::new(routine)))
}

/// What follows RETURN, as the query that selects it.
fn returned(parser: &mut Parser<'_>) -> Result<Written<Box<Query>>> {
    let Written { text, span, .. } = expression(parser)?;
    let text = format!("SELECT {text}");
    Ok(Written { syntax: Box::new(crate::parse_query(&text)?), text, span })
}

fn atomic(parser: &mut Parser<'_>) -> Result<Vec<Written<Box<Query>>>> {
    let mut statements = Vec::new();
    while !parser.eat("end") {
        if parser.eat("return") {
            statements.push(returned(parser)?);
        } else if super::RULES.iter().any(|(keywords, _)| parser.at(keywords)) {
            return Err(parser.unsupported("a utility statement in an unquoted function body"));
        } else if !parser.at_symbol(";") {
            statements.push(statement(parser)?);
        }
        parser.expect_symbol(";")?;
    }
    Ok(statements)
}

fn word_or_string(parser: &mut Parser<'_>) -> Result<String> {
    if parser.at_string() { parser.string() } else { parser.label() }
}

pub(super) fn options(parser: &mut Parser<'_>) -> Result<RoutineOptions> {
    use Volatility::*;
    let strictness = [("strict", true), ("returns null on null input", true), ("called on null input", false)];
    let number = |parser: &mut Parser<'_>| parser.number()?.parse::<f64>().map_err(|_| parser.unexpected());
    let mut options = RoutineOptions::default();
    loop {
        let position = parser.position();
        parser.eat("external");
        let repeated = if parser.eat("language") {
            options.language.replace(word_or_string(parser)?).is_some()
        } else if parser.eat("as") {
            options.source.replace(parser.list(Parser::string)?).is_some()
        } else if let Some(given) =
            parser.eat_one_of(&[("immutable", Immutable), ("stable", Stable), ("volatile", Volatile)])
        {
            options.volatility.replace(given).is_some()
        } else if let Some(given) = parser.eat_one_of(&strictness) {
            options.strict.replace(given).is_some()
        } else if let Some(given) = parser.eat_one_of(&[("security definer", true), ("security invoker", false)]) {
            options.security_definer.replace(given).is_some()
        } else if let Some(given) = parser.eat_one_of(&[("leakproof", true), ("not leakproof", false)]) {
            options.leakproof.replace(given).is_some()
        } else if parser.eat("parallel") {
            options.parallel.replace(parser.label()?).is_some()
        } else if parser.eat("cost") {
            options.cost.replace(number(parser)?).is_some()
        } else if parser.eat("rows") {
            options.rows.replace(number(parser)?).is_some()
        } else if let Some(setting) = routine_setting(parser)? {
            options.settings.push(setting);
            false
        } else {
            refuse(parser, "a function with ", &["window", "support", "transform"])?;
            return Ok(options);
        };
        if repeated {
            return Err(Error::syntax("conflicting or redundant options").at(position));
        }
    }
}

fn routine_setting(parser: &mut Parser<'_>) -> Result<Option<RoutineSetting>> {
    if parser.eat("reset") {
        return Ok(Some(RoutineSetting::Reset(setting::name_or_all(parser)?)));
    }
    if !parser.eat("set") {
        return Ok(None);
    }
    if let Some(name) =
        parser.attempt(|parser| setting::name_or_all(parser).ok()?.filter(|_| parser.eat("from current")))
    {
        return Ok(Some(RoutineSetting::FromCurrent(name)));
    }
    match setting::set_form(parser)? {
        setting::SetForm::Setting(set) => Ok(Some(RoutineSetting::Set(set))),
        setting::SetForm::Transaction(_) => Err(parser.unexpected()),
    }
}

pub(super) fn call(parser: &mut Parser<'_>) -> Result<Command> {
    let position = parser.position();
    let ExprKind::Call(call) = parser.restricted_expression()?.kind else {
        return Err(Error::syntax("CALL takes a procedure's name and its arguments").at(position));
    };
    Ok(Command::Call(call))
}

pub(super) fn anonymous(parser: &mut Parser<'_>) -> Result<Command> {
    let before = parser.after("language", word_or_string)?;
    let source = parser.string()?;
    let language = if before.is_some() { before } else { parser.after("language", word_or_string)? };
    Ok(Command::Do(Do { language, source }))
}
