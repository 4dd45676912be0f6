//! What a session is doing, as `pg_stat_activity` and the server's log tell it.

use cottle_types::Error;

use super::Backend;

/// How much of a statement `pg_stat_activity` shows.
const SHOWN_TEXT: usize = 1024;

/// What `pg_stat_activity` shows.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    pub state: &'static str,
    pub application: String,
    pub query: String,
    pub transaction_start: Option<i64>,
    pub query_start: Option<i64>,
}

/// A statement's text, as far as it may be logged or shown to others: a password could follow that word.
pub(crate) fn without_password(text: &str) -> std::borrow::Cow<'_, str> {
    let word = "password";
    let at = text.as_bytes().windows(word.len()).position(|part| part.eq_ignore_ascii_case(word.as_bytes()));
    let mentions_role = || ["role", "user", "group"].iter().any(|word| text.to_ascii_lowercase().contains(word));
    match at.filter(|_| mentions_role()) {
        Some(at) => format!("{} ...", &text[..at + word.len()]).into(),
        None => text.into(),
    }
}

impl Backend {
    /// Shows a statement that begins at `now` as the running one.
    pub fn note_statement(&self, text: &str, transaction_start: i64, now: i64) {
        let mut activity = self.activity.lock();
        text[..text.floor_char_boundary(SHOWN_TEXT)].clone_into(&mut activity.query);
        activity.state = "active";
        activity.transaction_start = Some(transaction_start);
        activity.query_start = Some(now);
    }

    /// Logs the running statement with the time that it took.
    pub fn log_statement(&self, microseconds: i64, event: &str) {
        let text = self.activity.lock().query.clone();
        let (pid, milliseconds) = (self.process_id(), microseconds as f64 / 1000.0);
        tracing::info!(pid, milliseconds, statement = ?without_password(&text), "{event}");
    }

    /// Logs the running statement with its error.
    pub fn log_error(&self, error: &Error) {
        let text = self.activity.lock().query.clone();
        let statement = without_password(&text);
        // A message may quote any part of the statement, also one that is not to be shown.
        let is_cut = text.len() + char::MAX.len_utf8() > SHOWN_TEXT;
        let may_quote_secret = statement != text || is_cut && error.state == cottle_types::SqlState::SYNTAX_ERROR;
        let reason = if may_quote_secret { "" } else { &*error.message };
        tracing::error!(pid = self.process_id(), sqlstate = %error.state, ?reason, ?statement, "statement failed");
    }
}
