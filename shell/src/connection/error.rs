//! What a server reports, and what can go wrong with a connection.

use std::fmt::{self, Display};

use unicode_width::UnicodeWidthStr;

/// The outcome of a call on a connection.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call on a connection failed.
#[derive(Debug)]
pub enum Error {
    /// No connection could be made, or it has been lost.
    Connection(String),
    /// The server refused the login, or ended the session.
    Fatal(Report),
    /// The server refused a statement. The connection goes on after [`settle`](super::Connection::settle).
    Statement(Report),
    /// The protocol cannot carry what was to be sent, and nothing was.
    Unsendable(String),
}

impl Error {
    pub(super) fn connection(message: impl Display) -> Self {
        Self::Connection(message.to_string())
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connection(message) | Self::Unsendable(message) => message.fmt(formatter),
            Self::Fatal(report) | Self::Statement(report) => report.fmt(formatter),
        }
    }
}

impl std::error::Error for Error {}

/// An error or a notice from the server. It prints as psql does, with a caret under the place that it names.
#[derive(Debug)]
pub struct Report {
    fields: Vec<(u8, String)>,
    excerpt: Option<String>,
}

impl Report {
    /// `statement` is the text that a position among the fields refers to.
    pub(super) fn new(fields: Vec<(u8, String)>, statement: &str) -> Self {
        let report = Self { fields, excerpt: None };
        Self { excerpt: report.field(b'P').and_then(|position| caret(statement, position.parse().ok()?)), ..report }
    }

    /// A field by the protocol's code for it, such as `C` for the SQLSTATE.
    pub fn field(&self, code: u8) -> Option<&str> {
        self.fields.iter().find(|field| field.0 == code).map(|field| field.1.as_str())
    }

    /// Whether the server closes the connection after this error.
    pub(super) fn is_fatal(&self) -> bool {
        self.field(b'V').is_some_and(|severity| severity != "ERROR")
    }
}

impl Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:  {}", self.field(b'S').unwrap_or("ERROR"), self.field(b'M').unwrap_or_default())?;
        self.excerpt.iter().try_for_each(|excerpt| write!(formatter, "\n{excerpt}"))?;
        for (code, label) in [(b'D', "DETAIL"), (b'H', "HINT"), (b'W', "CONTEXT")] {
            let is_wanted = code != b'W' || self.field(b'V') == Some("ERROR");
            if let Some(text) = self.field(code).filter(|_| is_wanted) {
                write!(formatter, "\n{label}:  {text}")?;
            }
        }
        Ok(())
    }
}

/// `position` counts characters from one.
fn caret(sql: &str, position: usize) -> Option<String> {
    const REACH: usize = 60;
    let (before, after) = sql.split_at(sql.char_indices().nth(position.checked_sub(1)?).map_or(sql.len(), |at| at.0));
    let start = before.rsplit('\n').next()?;
    let start = &start[start.floor_char_boundary(start.len().saturating_sub(REACH))..];
    let start = format!("LINE {}: {start}", before.matches('\n').count() + 1).replace('\t', " ");
    let end = after.lines().next().unwrap_or_default();
    Some(format!("{start}{}\n{}^", &end[..end.floor_char_boundary(REACH)], " ".repeat(start.width())))
}
