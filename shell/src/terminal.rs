//! What the shell does when its connection has something to ask or to tell.

use std::io::{self, IsTerminal, Write, stderr, stdin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::connection::{Handler, Report};

/// Prompts for a password, prints notices, and passes Ctrl-C on.
pub(crate) struct Terminal {
    pub interrupted: Arc<AtomicBool>,
}

impl Handler for Terminal {
    fn ask_password(&mut self, user: &str) -> io::Result<Option<String>> {
        stdin().is_terminal().then(|| rpassword::prompt_password(format!("Password for {user}: "))).transpose()
    }

    fn notice(&mut self, report: &Report) {
        _ = writeln!(stderr(), "{report}");
    }

    fn notification(&mut self, channel: &str, payload: &str) {
        _ = writeln!(stderr(), "Notification on {channel:?}: {payload:?}");
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}
