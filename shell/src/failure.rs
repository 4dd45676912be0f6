//! What can go wrong in the shell, how it is shown, and the exit status that it gives.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use crate::connection;

pub(crate) type Result<T> = std::result::Result<T, Failure>;

/// Why the shell gave up a statement, a command or a script.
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

    /// Adds the place in a script, if it happened in one.
    pub fn at(self, script: Option<&Path>, line: usize) -> Self {
        match (script, self) {
            (Some(path), failure @ (Self::Local(_) | Self::Server(_) | Self::Connection(_))) => {
                Self::At(format!("{}:{line}: ", path.display()), Box::new(failure))
            }
            (_, failure) => failure,
        }
    }

    /// The exit status.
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

    /// Whether a script that does not stop on errors may continue.
    pub fn can_go_on(&self) -> bool {
        matches!(self.status(), 1 | 3)
    }

    /// Prints it to the standard error.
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

impl From<connection::Error> for Failure {
    fn from(error: connection::Error) -> Self {
        match error {
            connection::Error::Connection(_) | connection::Error::Fatal(_) => Self::connection(error),
            connection::Error::Statement(_) => Self::Server(error.to_string()),
            connection::Error::Unsendable(message) => Self::Local(message),
        }
    }
}
