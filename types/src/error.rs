//! The one error type, which carries everything that a client is told.

use std::fmt;
use std::ops::{Deref, DerefMut};

use crate::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The largest value, in bytes, that a statement may build.
pub const MAX_VALUE_SIZE: usize = (1 << 30) - 5;

/// The fields of an error or a notice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub state: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// A byte offset into the statement's text, from zero.
    pub position: Option<usize>,
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: Option<String>,
    pub constraint: Option<String>,
    pub datatype: Option<String>,
    /// Where it happened, innermost first, one line each.
    pub context: Option<String>,
    /// PostgreSQL's name for the code that raises it, for the errors that drivers recognize by that.
    pub routine: Option<&'static str>,
    /// Whether it ends the session. The SQLSTATE does not tell, since RAISE may give any.
    pub is_fatal: bool,
}

/// A boxed [`Report`], so that `Result<T>` stays small.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Report>);

impl Error {
    #[cold]
    pub fn new(state: SqlState, message: impl Into<String>) -> Self {
        Self::from_string(state, message.into())
    }

    fn from_string(state: SqlState, message: String) -> Self {
        Self(Box::new(Report {
            state,
            message,
            detail: None,
            hint: None,
            position: None,
            schema: None,
            table: None,
            column: None,
            constraint: None,
            datatype: None,
            context: None,
            routine: None,
            is_fatal: false,
        }))
    }

    /// 0A000: "`feature` is not supported".
    #[cold]
    pub fn unsupported(feature: impl fmt::Display) -> Self {
        Self::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{feature} is not supported"))
    }

    #[cold]
    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(SqlState::INTERNAL_ERROR, message)
    }

    #[cold]
    pub fn syntax(message: impl Into<String>) -> Self {
        Self::new(SqlState::SYNTAX_ERROR, message)
    }

    #[cold]
    pub fn invalid_parameter(message: impl Into<String>) -> Self {
        Self::new(SqlState::INVALID_PARAMETER_VALUE, message)
    }

    /// 22P02, for text that is no value of the type.
    #[cold]
    pub fn invalid_input(type_name: &str, text: &str) -> Self {
        crate::error!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type {type_name}: \"{text}\"")
    }

    /// 22003: "`what` out of range".
    #[cold]
    pub fn out_of_range(what: &str) -> Self {
        crate::error!(NUMERIC_VALUE_OUT_OF_RANGE, "{what} out of range")
    }

    #[cold]
    pub fn division_by_zero() -> Self {
        Self::new(SqlState::DIVISION_BY_ZERO, "division by zero")
    }

    pub fn with_detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    pub fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Sets the position, unless a more exact one is already there.
    pub fn at(mut self, position: usize) -> Self {
        self.position.get_or_insert(position);
        self
    }

    pub fn with_schema(mut self, schema: impl Into<String>) -> Self {
        self.schema = Some(schema.into());
        self
    }

    pub fn with_table(mut self, table: impl Into<String>) -> Self {
        self.table = Some(table.into());
        self
    }

    pub fn with_column(mut self, column: impl Into<String>) -> Self {
        self.column = Some(column.into());
        self
    }

    pub fn with_constraint(mut self, constraint: impl Into<String>) -> Self {
        self.constraint = Some(constraint.into());
        self
    }

    pub fn with_datatype(mut self, datatype: impl Into<String>) -> Self {
        self.datatype = Some(datatype.into());
        self
    }

    /// Sets [`Report::routine`].
    pub fn with_routine(mut self, routine: &'static str) -> Self {
        self.routine = Some(routine);
        self
    }

    /// Makes it end the session. No handler catches it.
    pub fn fatal(mut self) -> Self {
        self.is_fatal = true;
        self
    }

    /// Adds an outer line to the context.
    pub fn with_context(mut self, line: impl Into<String>) -> Self {
        let line = line.into();
        self.context = Some(match self.context.take() {
            Some(inner) => format!("{inner}\n{line}"),
            None => line,
        });
        self
    }
}

impl Deref for Error {
    type Target = Report;

    fn deref(&self) -> &Report {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut Report {
        &mut self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.state, self.message)
    }
}

impl std::error::Error for Error {}

/// Builds an [`Error`] from the name of a [`SqlState`] and a format string.
#[macro_export]
macro_rules! error {
    ($state:ident, $($message:tt)+) => {
        $crate::Error::new($crate::SqlState::$state, format!($($message)+))
    };
}

/// Returns the error that [`error!`] builds.
#[macro_export]
macro_rules! bail {
    ($state:ident, $($message:tt)+) => {
        return Err($crate::error!($state, $($message)+))
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Log,
    Info,
    Notice,
    Warning,
}

impl Severity {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Debug => "DEBUG",
            Self::Log => "LOG",
            Self::Info => "INFO",
            Self::Notice => "NOTICE",
            Self::Warning => "WARNING",
        }
    }
}

/// A message to the client that does not end the statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub severity: Severity,
    pub report: Error,
}

impl Notice {
    /// A NOTICE with SQLSTATE 00000.
    pub fn new(message: impl Into<String>) -> Self {
        Self { severity: Severity::Notice, report: Error::new(SqlState::SUCCESSFUL_COMPLETION, message) }
    }

    pub fn warning(state: SqlState, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, report: Error::new(state, message) }
    }
}

/// Guards a recursion whose depth the client chooses.
#[inline]
pub fn check_stack() -> Result<()> {
    if cottle_fiber::stack_is_low() {
        bail!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded");
    }
    crate::check_memory()
}

/// Guards the growth of a value whose size the client chooses, and counts a step of the work on it.
#[inline]
pub fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_VALUE_SIZE {
        bail!(PROGRAM_LIMIT_EXCEEDED, "requested length too large");
    }
    if bytes < 256 { Ok(()) } else { check_growth(bytes) }
}

fn check_growth(bytes: usize) -> Result<()> {
    if bytes >= 1 << 20 {
        cottle_fiber::watch::expect_long_work();
    }
    // The last step may have been a large one, if the value is.
    crate::spend(crate::interrupt::STEP + (bytes >> 14))?;
    crate::check_room(bytes)
}
