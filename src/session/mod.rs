//! One connection: turns the protocol's messages into statements within transactions.
//!
//! `service` opens a session, and `messages` takes what the wire hands it. A query's text goes on to `simple`, and a
//! portal to `extended`.

mod departure;
mod extended;
mod function_call;
mod messages;
mod reported;
mod service;
mod simple;

use std::sync::Arc;

use cottle_parser::Fingerprint;
use cottle_parser::command::{Command, TransactionCommand};
use cottle_types::{Error, Oid, Result, SqlState, bail, current_timestamp, error};
use cottle_wire::{Client, Startup};
use reported::ReportedSettings;
pub(crate) use service::Service;

use crate::backend::Backend;
use crate::cluster::Cluster;
use crate::command::AllCommands;
use crate::context::TransactionContext;
use crate::database::Database;
use crate::integrity::Integrity;
use crate::routine::Interpreter;
use crate::statement::{Block, Body, Callbacks, Prepared, SessionState, Tag};
use crate::system::Catalogs;

/// A connection's state, and where it stands in the protocol.
pub(crate) struct Session {
    pub state: SessionState,
    /// Whether a statement has begun since the last one ended.
    is_running: bool,
    /// Whether a statement has begun since the client was last told that the session is ready. It is then not idle.
    awaits_sync: bool,
    /// Whether what woke it was a notification.
    is_notified: bool,
    unnamed: Option<Arc<Prepared>>,
    fingerprint: Fingerprint,
    key: Vec<u8>,
    reported: ReportedSettings,
}

impl Session {
    /// Admits a client that has proved who it is.
    pub fn connect(cluster: Arc<Cluster>, startup: &Startup) -> Result<Self> {
        let backend = cluster.admit(startup)?;
        if cluster.settings.fixed().log_connections {
            let (pid, client) = (backend.process_id(), startup.peer.address());
            tracing::info!(pid, user = ?startup.user, database = ?startup.database, ?client, "connected");
        }
        let session = Self::of(cluster, backend);
        session.state.start_settings(&startup.settings).map(|()| session)
    }

    fn of(cluster: Arc<Cluster>, backend: Arc<Backend>) -> Self {
        let callbacks = Callbacks {
            routines: Box::<Interpreter>::default(),
            triggers: &Integrity,
            commands: &AllCommands,
            catalogs: &Catalogs,
        };
        Self {
            state: SessionState::new(TransactionContext::new(cluster, backend), callbacks),
            is_running: false,
            awaits_sync: false,
            is_notified: false,
            unnamed: None,
            fingerprint: Fingerprint::default(),
            key: Vec::new(),
            reported: ReportedSettings::default(),
        }
    }

    /// A role's, in an open transaction, for the server's own work.
    pub fn without_client(cluster: Arc<Cluster>, database: Arc<Database>, role: Oid) -> Result<Self> {
        let startup = Startup {
            database: cluster.shared.catalog().0.database(database.oid).map(|it| it.name.clone()).unwrap_or_default(),
            ..Startup::default()
        };
        let backend = cluster.enrol(&mut cluster.roster.lock(), &startup, database, role)?;
        let mut session = Self::of(cluster, backend);
        session.begin_statement("").map(|()| session)
    }

    /// Runs `work` with the client in the session's context.
    #[inline]
    fn with_client<T>(&mut self, client: &mut Client, work: impl FnOnce(&mut Self) -> T) -> T {
        self.state.client.swap(client);
        let attached = Attached { session: self, place: client };
        work(attached.session)
    }

    fn begin_statement(&mut self, text: &str) -> Result<()> {
        self.is_running = false;
        self.resume_statement()?;
        self.state.backend.note_statement(text, self.state.characteristics().started, self.state.statement_start());
        Ok(())
    }

    /// Starts the clocks, and a transaction if there is none, unless Bind has just done so.
    fn resume_statement(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_running, true) {
            self.awaits_sync = true;
            self.state.start_statement();
        }
        if self.state.blocks.current() == Block::None {
            self.state.begin();
        }
        self.state.backend.signals.check()
    }

    fn end_statement(&mut self, tag: Option<Tag>) {
        self.state.backend.replies.stop_showing_rows();
        let effective = self.state.effective();
        let mut client = self.state.client.borrow_mut();
        client.encoding = effective.encoding;
        if self.is_running && (effective.log_statements || effective.slow_statement.is_some()) {
            let time = current_timestamp() - self.state.statement_start();
            if effective.slow_statement.is_some_and(|limit| time >= limit) {
                self.state.backend.log_statement(time, "slow statement");
            } else if effective.log_statements {
                self.state.backend.log_statement(time, "statement");
            }
        }
        self.state.client.pass_on_notices(&mut client);
        if let Some(Tag { words, rows }) = tag {
            client.command_complete(&words, rows);
        }
        self.state.backend.signals.stop_clock();
        self.is_running = false;
    }

    fn check_usable(&self) -> Result<()> {
        if self.state.blocks.current() == Block::Failed {
            bail!(
                IN_FAILED_SQL_TRANSACTION,
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        Ok(())
    }

    fn check_not_failed(&self, body: &Body) -> Result<()> {
        match body {
            Body::Empty => Ok(()),
            Body::Command { command, .. } if ends_a_failure(command) => Ok(()),
            Body::Command { .. } | Body::Query(_) => self.check_usable(),
        }
    }

    /// In a failed transaction a query is only parsed, since a syntax error is still reported as one.
    fn check_query_usable(&self, text: &str) -> Result<()> {
        self.check_usable().map_err(|failed| cottle_parser::parse(text).err().filter(is_syntax_error).unwrap_or(failed))
    }

    fn prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        if !name.is_empty() {
            return self.state.prepared.get(name);
        }
        let missing = || error!(INVALID_SQL_STATEMENT_NAME, "unnamed prepared statement does not exist");
        self.unnamed.clone().ok_or_else(missing)
    }

    fn keep_prepared(&mut self, name: &str, prepared: Prepared) -> Result<()> {
        if !name.is_empty() {
            return self.state.keep_prepared(name, prepared);
        }
        self.unnamed = Some(Arc::new(prepared));
        Ok(())
    }
}

/// Gives the client back to its connection, also when the fiber unwinds.
struct Attached<'a> {
    session: &'a mut Session,
    place: &'a mut Client,
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.session.state.client.swap(self.place);
    }
}

/// Whether a failed block lets it run.
fn ends_a_failure(command: &Command) -> bool {
    use TransactionCommand::{Commit, Prepare, Rollback, RollbackTo};
    matches!(command, Command::Transaction(Commit { .. } | Prepare | Rollback { .. } | RollbackTo(_)))
}

fn is_syntax_error(error: &Error) -> bool {
    error.state == SqlState::SYNTAX_ERROR
}
