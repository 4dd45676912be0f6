//! COPY's options, checked as PostgreSQL checks them.

use cottle_types::{CharacterSet, Error, Result, SqlState};

use super::CopyColumn;
use crate::{Encoding, Format};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    From,
    To,
}

/// What follows an option's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OptionValue {
    Absent,
    /// A string, a word or a number.
    Text(String),
    /// `*`
    AllColumns,
    Columns(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Header {
    Absent,
    Present,
    Match,
}

#[derive(Clone, Debug)]
pub struct CopyOptions {
    pub(super) columns: Vec<CopyColumn>,
    pub(super) style: Style,
    pub(super) delimiter: u8,
    pub(super) null: String,
    /// What stands for a column's default.
    pub(super) default: Option<String>,
    pub(super) header: Header,
    pub(super) quote: u8,
    pub(super) escape: u8,
    pub(super) force_quote: Vec<bool>,
    pub(super) force_not_null: Vec<bool>,
    pub(super) force_null: Vec<bool>,
    pub(super) encoding: Encoding,
    /// How many rows with a value that its type refuses may be skipped. Zero unless ON_ERROR is `ignore`.
    pub(super) reject_limit: u64,
    pub(super) verbosity: Verbosity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verbosity {
    Silent,
    Default,
    Verbose,
}

const NAMES: [&str; 15] = [
    "format",
    "freeze",
    "delimiter",
    "null",
    "default",
    "header",
    "quote",
    "escape",
    "force_quote",
    "force_not_null",
    "force_null",
    "on_error",
    "reject_limit",
    "encoding",
    "log_verbosity",
];

const BOOLEANS: [(&str, bool); 6] =
    [("true", true), ("on", true), ("1", true), ("false", false), ("off", false), ("0", false)];

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_PARAMETER_VALUE, message.into())
}

fn syntax(message: impl Into<String>) -> Error {
    Error::new(SqlState::SYNTAX_ERROR, message.into())
}

fn unsupported(message: impl Into<String>) -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, message.into())
}

struct Given<'a>(&'a [(String, OptionValue)]);

impl<'a> Given<'a> {
    fn get(&self, name: &str) -> Option<&'a OptionValue> {
        self.0.iter().find(|option| option.0 == name).map(|option| &option.1)
    }

    fn text(&self, name: &str) -> Result<Option<&'a str>> {
        match self.get(name) {
            None => Ok(None),
            Some(OptionValue::Text(text)) => Ok(Some(text)),
            Some(_) => Err(syntax(format!("{name} requires a parameter"))),
        }
    }

    fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        match choices.iter().find(|choice| choice.0.eq_ignore_ascii_case(text)) {
            Some(choice) => Ok(Some(choice.1)),
            None => Err(invalid(format!("COPY {} \"{text}\" not recognized", name.to_uppercase()))),
        }
    }

    fn boolean(&self, name: &str) -> Result<bool> {
        match self.get(name) {
            Some(OptionValue::Absent) => Ok(true),
            _ => match self.choice(name, &BOOLEANS) {
                Ok(value) => Ok(value.unwrap_or(false)),
                Err(_) => Err(syntax(format!("{name} requires a Boolean value"))),
            },
        }
    }

    fn character(&self, name: &str) -> Result<Option<u8>> {
        match self.text(name)?.map(str::as_bytes) {
            None => Ok(None),
            Some(&[byte]) => Ok(Some(byte)),
            Some(_) => Err(unsupported(format!("COPY {name} must be a single one-byte character"))),
        }
    }

    fn flags(&self, name: &str, columns: &[CopyColumn]) -> Result<Vec<bool>> {
        let names = match self.get(name) {
            None => return Ok(vec![false; columns.len()]),
            Some(OptionValue::AllColumns) => return Ok(vec![true; columns.len()]),
            Some(OptionValue::Columns(names)) => names,
            Some(_) => return Err(invalid(format!("argument to option \"{name}\" must be a list of column names"))),
        };
        if let Some(stray) = names.iter().find(|&name| !columns.iter().any(|column| column.name == *name)) {
            let message = format!("{} column \"{stray}\" not referenced by COPY", name.to_uppercase());
            return Err(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message));
        }
        Ok(columns.iter().map(|column| names.contains(&column.name)).collect())
    }

    fn check_names(&self) -> Result<()> {
        for (index, (name, _)) in self.0.iter().enumerate() {
            if !NAMES.contains(&name.as_str()) {
                return Err(syntax(format!("option \"{name}\" not recognized")));
            }
            if self.0[..index].iter().any(|earlier| earlier.0 == *name) {
                return Err(syntax("conflicting or redundant options"));
            }
        }
        Ok(())
    }

    /// Refuses the options that the format or the direction has no use for.
    fn check_fit(&self, style: Style, direction: Direction) -> Result<()> {
        let first_of =
            |names: &[&str]| names.iter().find(|name| self.get(name).is_some()).map(|name| name.to_uppercase());
        if style == Style::Binary
            && let Some(name) = first_of(&["delimiter", "null", "default"])
        {
            return Err(syntax(format!("cannot specify {name} in BINARY mode")));
        }
        if style != Style::Csv
            && let Some(name) = first_of(&["quote", "escape", "force_quote", "force_not_null", "force_null"])
        {
            return Err(unsupported(format!("COPY {name} requires CSV mode")));
        }
        match direction {
            Direction::From if self.get("force_quote").is_some() => {
                Err(unsupported("COPY FORCE_QUOTE cannot be used with COPY FROM"))
            }

            Direction::From => self.boolean("freeze").map(drop),
            Direction::To if self.get("default").is_some() => {
                Err(unsupported("COPY DEFAULT cannot be used with COPY TO"))
            }
            Direction::To if self.boolean("freeze")? => Err(invalid("COPY FREEZE cannot be used with COPY TO")),
            Direction::To => match first_of(&["force_not_null", "force_null", "on_error"]) {
                Some(name) => Err(invalid(format!("COPY {name} cannot be used with COPY TO"))),
                None => Ok(()),
            },
        }
    }

    fn header(&self, style: Style, direction: Direction) -> Result<Header> {
        let header = match self.get("header") {
            Some(OptionValue::Text(text)) if text.eq_ignore_ascii_case("match") => Header::Match,
            _ if self.boolean("header")? => Header::Present,
            _ => return Ok(Header::Absent),
        };
        match (header, style, direction) {
            (_, Style::Binary, _) => Err(unsupported("cannot specify HEADER in BINARY mode")),
            (Header::Match, _, Direction::To) => Err(unsupported("cannot use \"match\" with HEADER in COPY TO")),
            _ => Ok(header),
        }
    }

    fn reject_limit(&self, style: Style) -> Result<u64> {
        let ignore = self.choice("on_error", &[("stop", false), ("ignore", true)])?.unwrap_or(false);
        if ignore && style == Style::Binary {
            return Err(syntax("only ON_ERROR STOP is allowed in BINARY mode"));
        }
        match self.text("reject_limit")?.map(str::parse) {
            None => Ok(if ignore { u64::MAX } else { 0 }),
            Some(Ok(0) | Err(_)) => Err(invalid("REJECT_LIMIT must be greater than zero")),
            Some(Ok(_)) if !ignore => Err(invalid("COPY REJECT_LIMIT requires ON_ERROR to be set to IGNORE")),
            Some(Ok(limit)) => Ok(limit),
        }
    }
}

impl CopyOptions {
    /// `options` have the lower-case names of the parenthesized syntax. FREEZE changes nothing, since no row
    /// ever needs freezing. `encoding` applies unless an option names another.
    pub fn new(
        options: &[(String, OptionValue)],
        columns: Vec<CopyColumn>,
        direction: Direction,
        encoding: Encoding,
    ) -> Result<CopyOptions> {
        let given = Given(options);
        given.check_names()?;
        let styles = [("text", Style::Text), ("csv", Style::Csv), ("binary", Style::Binary)];
        let style = given.choice("format", &styles)?.unwrap_or(Style::Text);
        given.check_fit(style, direction)?;
        let csv = style == Style::Csv;
        let quote = given.character("quote")?.unwrap_or(b'"');
        let verbosities =
            [("silent", Verbosity::Silent), ("default", Verbosity::Default), ("verbose", Verbosity::Verbose)];
        let options = CopyOptions {
            style,
            delimiter: given.character("delimiter")?.unwrap_or(if csv { b',' } else { b'\t' }),
            null: given.text("null")?.unwrap_or(if csv { "" } else { "\\N" }).to_owned(),
            default: given.text("default")?.map(str::to_owned),
            header: given.header(style, direction)?,
            quote,
            escape: given.character("escape")?.unwrap_or(quote),
            force_quote: given.flags("force_quote", &columns)?,
            force_not_null: given.flags("force_not_null", &columns)?,
            force_null: given.flags("force_null", &columns)?,
            encoding: match given.text("encoding")? {
                None => encoding,
                // A value's binary form is the same here as in any other message.
                Some(name) if style == Style::Binary && Encoding::from_name(name).is_some() => encoding,
                Some(name) if CharacterSet::named(name).is_none() => {
                    return Err(Error::invalid_parameter(format!("\"{name}\" is not the name of an encoding")));
                }
                Some(name) => Encoding::from_name(name).ok_or_else(|| {
                    unsupported(format!("encoding \"{name}\" is not supported"))
                        .with_hint("UTF8 and the single-byte encodings are supported.")
                })?,
            },
            reject_limit: given.reject_limit(style)?,
            verbosity: given.choice("log_verbosity", &verbosities)?.unwrap_or(Verbosity::Default),
            columns,
        };
        options.check_ambiguity().map(|()| options)
    }

    fn check_ambiguity(&self) -> Result<()> {
        let (csv, delimiter, null) = (self.style == Style::Csv, self.delimiter, self.null.as_bytes());
        let looks_like_escape = matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9');
        let default = self.default.as_deref().unwrap_or_default().as_bytes();
        if default.contains(&delimiter) || csv && default.contains(&self.quote) {
            return Err(unsupported("COPY delimiter and quote must not appear in the DEFAULT specification"));
        }
        if self.default.as_ref() == Some(&self.null) {
            return Err(unsupported("NULL specification and DEFAULT specification cannot be the same"));
        }
        let faults = [
            (
                default.iter().any(|byte| b"\r\n".contains(byte)),
                "COPY default representation cannot use newline or carriage return",
            ),
            (b"\r\n".contains(&delimiter), "COPY delimiter cannot be newline or carriage return"),
            (self.null.contains(['\r', '\n']), "COPY null representation cannot use newline or carriage return"),
            (!csv && looks_like_escape, "COPY delimiter cannot be a backslash, a period, a digit or a small letter"),
            (csv && delimiter == self.quote, "COPY delimiter and quote must be different"),
            (null.contains(&delimiter), "COPY delimiter character must not appear in the NULL specification"),
            (csv && null.contains(&self.quote), "CSV quote character must not appear in the NULL specification"),
        ];
        faults.iter().find(|fault| fault.0).map_or(Ok(()), |fault| Err(invalid(fault.1)))
    }

    /// Whether a batch has, after its values, a Boolean column for each that says where the default is wanted.
    pub fn marks_defaults(&self) -> bool {
        self.default.is_some()
    }

    pub fn format(&self) -> Format {
        if self.style == Style::Binary { Format::Binary } else { Format::Text }
    }
}
