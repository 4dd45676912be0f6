//! RAISE, ASSERT and GET DIAGNOSTICS, and the context that an error carries.

use cottle_parser::plpgsql::{Fragment, Place, Raise, condition_codes};
use cottle_types::{Environment, Error, Notice, Result, Severity, SqlState, Type, Value, bail, error};

use super::Frame;
use crate::statement::CallFrame;

fn context_line(title: &str, (line, statement): (usize, &str)) -> String {
    if line == 0 {
        format!("PL/pgSQL function {title}")
    } else {
        format!("PL/pgSQL function {title} line {line} at {statement}")
    }
}

fn code_of(condition: &str) -> Result<SqlState> {
    let code = SqlState::parse(condition).or_else(|| SqlState::parse(condition_codes(condition).next()?));
    code.ok_or_else(|| error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{condition}\""))
}

impl<'a> Frame<'a> {
    /// Adds where in this routine an error came from, unless it is one that is raised again.
    pub(super) fn placed(&self, error: Error) -> Error {
        let title = self.state.calls.frames().last().map(|frame| frame.title.clone()).unwrap_or_default();
        let is_raised_again = self.place().1 == "RAISE" && error.context.is_some();
        let error = crate::statement::without_position(error);
        if is_raised_again { error } else { error.with_context(context_line(&title, self.place())) }
    }

    /// The routines in progress, innermost first.
    fn call_stack(&self) -> String {
        let frames = self.state.calls.frames();
        let line = |(depth, frame): (usize, &CallFrame)| {
            context_line(&frame.title, if depth == 0 { self.place() } else { (frame.line, frame.statement) })
        };
        frames.iter().rev().enumerate().map(line).collect::<Vec<_>>().join("\n")
    }

    fn formatted(&mut self, format: &str, arguments: &'a [Fragment]) -> Result<String> {
        let (mut message, mut arguments, mut characters) = (String::new(), arguments.iter(), format.chars().peekable());
        while let Some(character) = characters.next() {
            if character == '%'
                && characters.next_if_eq(&'%').is_none()
                && let Some(argument) = arguments.next()
            {
                message += self.text(argument)?.as_deref().unwrap_or("<NULL>");
            } else {
                message.push(character);
            }
        }
        Ok(message)
    }

    pub(super) fn raise(&mut self, raise: &'a Raise) -> Result<()> {
        if raise.condition.is_none() && raise.format.is_none() && raise.options.is_empty() {
            let outside = || {
                error!(
                    STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                    "RAISE without parameters cannot be used outside an exception handler"
                )
            };
            return Err(self.caught.clone().unwrap_or_else(outside));
        }
        let is_plain = raise.condition.is_none() && raise.options.is_empty();
        if is_plain && raise.level.is_some_and(|severity| !self.state.wants_notices(severity)) {
            // Its arguments may still fail, or have effects.
            return raise.arguments.iter().try_for_each(|argument| self.evaluate(argument).map(drop));
        }
        let (mut condition, mut report) = (raise.condition.clone(), Error::new(SqlState::RAISE_EXCEPTION, ""));
        let mut message = raise.format.as_ref().map(|format| self.formatted(format, &raise.arguments)).transpose()?;
        for (option, value) in &raise.options {
            let value = self
                .text(value)?
                .ok_or_else(|| error!(NULL_VALUE_NOT_ALLOWED, "RAISE statement option cannot be null"))?;
            let slot = match option.as_str() {
                "errcode" => &mut condition,
                "message" => &mut message,
                "detail" => &mut report.detail,
                "hint" => &mut report.hint,
                "column" => &mut report.column,
                "constraint" => &mut report.constraint,
                "datatype" => &mut report.datatype,
                "table" => &mut report.table,
                _ => &mut report.schema,
            };
            if slot.replace(value).is_some() {
                bail!(SYNTAX_ERROR, "RAISE option already specified: {}", option.to_uppercase());
            }
        }
        let usual = match raise.level {
            None => SqlState::RAISE_EXCEPTION,
            Some(Severity::Warning) => SqlState::WARNING,
            Some(_) => SqlState::SUCCESSFUL_COMPLETION,
        };
        report.state = condition.as_deref().map_or(Ok(usual), code_of)?;
        report.message = message.or(condition).unwrap_or_else(|| report.state.as_str().into());
        let Some(severity) = raise.level else { return Err(report) };
        self.state.notice(Notice { severity, report: report.with_context(self.call_stack()) });
        Ok(())
    }

    pub(super) fn assert(&mut self, condition: &'a Fragment, message: Option<&'a Fragment>) -> Result<()> {
        let is_on = *self.checks_asserts.get_or_insert_with(|| !self.state.is_switched_off("plpgsql.check_asserts"));
        if !is_on || self.holds(condition)? {
            return Ok(());
        }
        let message = message.map(|message| self.text(message)).transpose()?.flatten();
        Err(Error::new(SqlState::ASSERT_FAILURE, message.unwrap_or_else(|| "assertion failed".into())))
    }

    pub(super) fn diagnostics(&mut self, stacked: bool, items: &[(Place, String)]) -> Result<()> {
        if stacked && self.caught.is_none() {
            bail!(
                STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                "GET STACKED DIAGNOSTICS cannot be used outside an exception handler"
            );
        }
        for (place, item) in items {
            let text = |text: &Option<String>| (Type::TEXT, Value::from(text.clone().unwrap_or_default()));
            let (ty, value) = match (item.as_str(), &self.caught) {
                ("row_count", _) => (Type::INT8, (self.row_count as i64).into()),
                ("pg_routine_oid", _) => (Type::OID, self.routine.oid.into()),
                ("pg_context", _) | (_, None) => (Type::TEXT, self.call_stack().into()),
                ("returned_sqlstate", Some(error)) => (Type::TEXT, error.state.as_str().into()),
                ("message_text", Some(error)) => (Type::TEXT, error.message.as_str().into()),
                ("pg_exception_detail", Some(error)) => text(&error.detail),
                ("pg_exception_hint", Some(error)) => text(&error.hint),
                ("pg_exception_context", Some(error)) => text(&error.context),
                ("column_name", Some(error)) => text(&error.column),
                ("constraint_name", Some(error)) => text(&error.constraint),
                ("pg_datatype_name", Some(error)) => text(&error.datatype),
                ("table_name", Some(error)) => text(&error.table),
                (_, Some(error)) => text(&error.schema),
            };
            self.assign(place, ty, value)?;
        }
        Ok(())
    }
}
