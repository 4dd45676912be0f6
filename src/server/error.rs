//! The error of starting, stopping and checking a server.

use std::fmt;

/// Why the server could not start, or did not stop cleanly, in words for its operator.
#[derive(Debug)]
pub struct StartError(String);

impl fmt::Display for StartError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for StartError {}

/// The error that has this cause as its message.
pub(crate) fn failure(cause: impl fmt::Display) -> StartError {
    StartError(cause.to_string())
}
