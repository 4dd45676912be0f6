//! What can go wrong in the shell, how it is shown, and the exit status that it gives.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use fallible_iterator::FallibleIterator;
use postgres_protocol::message::backend::ErrorFields;
use unicode_width::UnicodeWidthStr;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// A file or a backslash command.
    Local(String),
    Connection(String),
    Server(String),
    Interrupted,
    /// Whoever read the output has stopped, as `head` does.
    OutputClosed,
    /// Another failure, after the script and line at which it happened.
    At(String, Box<Failure>),
}

impl Failure {
    pub fn usage(message: impl Display) -> Self {
        Self::Local(message.to_string())
    }

    pub fn file(path: &Path, error: &io::Error) -> Self {
        Self::Local(format!("{}: {error}", path.display()))
    }

    pub fn connection(message: impl Display) -> Self {
        Self::Connection(message.to_string())
    }

    pub fn at(self, script: Option<&Path>, line: usize) -> Self {
        match (script, self) {
            (Some(path), failure @ (Self::Local(_) | Self::Server(_) | Self::Connection(_))) => {
                Self::At(format!("{}:{line}: ", path.display()), Box::new(failure))
            }
            (_, failure) => failure,
        }
    }

    pub fn status(&self) -> u8 {
        match self {
            Self::Local(_) => 1,
            Self::Connection(_) => 2,
            Self::Server(_) => 3,
            Self::Interrupted => 130,
            Self::OutputClosed => 141,
            Self::At(_, failure) => failure.status(),
        }
    }

    pub fn can_go_on(&self) -> bool {
        matches!(self.status(), 1 | 3)
    }

    pub fn report(&self) {
        let mut out = io::stderr();
        _ = match self {
            Self::Local(message) | Self::Connection(message) => writeln!(out, "cottle: {message}"),
            Self::Server(message) => writeln!(out, "{message}"),
            Self::Interrupted => writeln!(out, "Interrupted."),
            Self::OutputClosed => Ok(()),
            Self::At(place, failure) => write!(out, "{place}").map(|()| failure.report()),
        };
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::OutputClosed } else { Self::usage(error) }
    }
}

/// An error or a notice as text, with a caret under the place in `sql` that it names.
pub(crate) fn describe_report(fields: ErrorFields<'_>, sql: &str) -> String {
    let fields = fields.map(|field| Ok((field.type_(), String::from_utf8_lossy(field.value_bytes()).into_owned())));
    let fields: Vec<(u8, String)> = fields.collect().unwrap_or_default();
    let field = |code: u8| fields.iter().find(|field| field.0 == code).map(|field| field.1.as_str());
    let mut lines = vec![format!("{}:  {}", field(b'S').unwrap_or("ERROR"), field(b'M').unwrap_or_default())];
    lines.extend(field(b'P').and_then(|position| caret(sql, position.parse().ok()?)));
    for (code, label) in [(b'D', "DETAIL"), (b'H', "HINT"), (b'W', "CONTEXT")] {
        let is_wanted = code != b'W' || field(b'V') == Some("ERROR");
        lines.extend(field(code).filter(|_| is_wanted).map(|text| format!("{label}:  {text}")));
    }
    lines.join("\n")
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
