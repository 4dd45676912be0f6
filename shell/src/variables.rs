//! psql's variables and conditionals, which scripts use.

use std::collections::BTreeMap;

use cottle_types::quote_literal;

use crate::failure::{Failure, Result};

#[derive(Default)]
pub(crate) struct Variables(pub BTreeMap<String, String>);

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

impl Variables {
    pub fn set(&mut self, name: &str, value: String) -> Result<()> {
        let is_on = || cottle_types::parse_bool(&value).unwrap_or(true);
        match name {
            _ if name.is_empty() || !name.chars().all(is_in_name) => {
                return Err(Failure::usage(format!("invalid variable name: \"{name}\"")));
            }
            // These would change what a script does to the data, so they must not pass for ordinary variables.
            "AUTOCOMMIT" if !is_on() => return Err(Failure::usage("AUTOCOMMIT off is not supported; use BEGIN")),
            "ON_ERROR_ROLLBACK" if is_on() && value != "interactive" => {
                return Err(Failure::usage("ON_ERROR_ROLLBACK is not supported; use SAVEPOINT"));
            }
            _ => self.0.insert(name.into(), value),
        };
        Ok(())
    }

    /// `ON_ERROR_STOP` holds unless it is set to a false value.
    pub fn stops_on_error(&self) -> bool {
        self.0.get("ON_ERROR_STOP").and_then(|value| cottle_types::parse_bool(value)).unwrap_or(true)
    }

    /// If `text` starts with `:name`, `:'name'` or `:"name"` of a variable that is set, or with `:{?name}`: what
    /// that stands for, and its length.
    pub fn reference(&self, text: &str) -> Option<(String, usize)> {
        let forms = [(":'", "'"), (":\"", "\""), (":{?", "}"), (":", "")];
        let (opening, closing) = forms.into_iter().find(|form| text.starts_with(form.0))?;
        let rest = &text[opening.len()..];
        let (name, rest) = rest.split_at(rest.find(|character| !is_in_name(character)).unwrap_or(rest.len()));
        let value = rest.starts_with(closing).then(|| self.0.get(name))?;
        let replacement = match closing {
            "}" => if value.is_some() { "TRUE" } else { "FALSE" }.into(),
            "'" => quote_literal(value?),
            "\"" => format!("\"{}\"", value?.replace('"', "\"\"")),
            _ => value?.clone(),
        };
        Some((replacement, opening.len() + name.len() + closing.len()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Branch {
    Running,
    /// No condition has held so far.
    Waiting,
    /// An earlier branch ran, or the whole `\if` is in a branch that does not.
    Passed,
}

/// The `\if` commands that are open, innermost last.
#[derive(Default)]
pub(crate) struct Conditionals(Vec<Branch>);

impl Conditionals {
    pub fn is_open(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn is_skipping(&self) -> bool {
        self.0.last().is_some_and(|branch| *branch != Branch::Running)
    }

    /// Takes `if`, `elif`, `else` or `endif`.
    pub fn follow(&mut self, command: &str, condition: &str) -> Result<()> {
        let before = match command {
            "if" if self.is_skipping() => Branch::Passed,
            "if" => Branch::Waiting,
            _ => self.0.pop().ok_or_else(|| Failure::usage(format!("\\{command} has no \\if")))?,
        };
        let holds = if command == "else" { Some(true) } else { cottle_types::parse_bool(condition) };
        self.0.extend(match (before, holds) {
            _ if command == "endif" => None,
            (Branch::Waiting, Some(true)) => Some(Branch::Running),
            (Branch::Waiting, Some(false)) => Some(Branch::Waiting),
            _ => Some(Branch::Passed),
        });
        if before == Branch::Waiting && holds.is_none() && command != "endif" {
            return Err(Failure::usage(format!("\\{command} expects true or false, not \"{condition}\"")));
        }
        Ok(())
    }
}
