//! One connection: turns the protocol's messages into statements within transactions.

mod catalog_view;
mod client;
mod current_of;
mod cursor;
mod environment;
mod execution;
mod function_call;
mod latest;
mod literals;
mod locks;
mod nested;
mod portal;
mod shared_snapshot;
mod state;
mod statement;
mod transaction;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cottle_parser::Fingerprint;
use cottle_parser::command::{Command, TransactionCommand};
use cottle_types::{Environment, Error, Result, SqlState, Type, bail, current_timestamp, error};
use cottle_wire::{Bind, CancelKey, Client, FunctionCall, Parse, Startup, Supervisor, Target, TransactionStatus};
pub(crate) use current_of::declare_current_of;
pub(crate) use cursor::{Cursor, Declaration};
pub(crate) use environment::without_position;
pub(crate) use execution::{Execution, Reply, Tag, text_column};
pub(crate) use locks::LockClass;
pub(crate) use nested::{Nested, Planned};
pub(crate) use portal::{Portal, Work};
pub(crate) use shared_snapshot::Exports;
pub(crate) use state::{Characteristics, SessionState};
pub(crate) use statement::{Body, Prepared};
use statement::{Parsed, Source};
use transaction::Block;

use crate::backend::{Backend, after, interrupted};
use crate::cluster::{Cluster, Database};
use crate::settings::{DEFINITIONS, Settings};
use crate::system::Event;
use crate::{command, ddl, notification};

/// Buffers that a long statement has grown are not kept.
const KEPT_BUFFER: usize = 4096;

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
    /// The settings' generation, and the values, of which the client last heard.
    reported: (u64, Vec<Option<String>>),
    /// What the socket was last told.
    keepalive: cottle_wire::Keepalive,
}

impl Session {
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
        let settings = Settings::new(&cluster.settings);
        Self {
            state: SessionState::new(cluster, backend, settings),
            is_running: false,
            awaits_sync: false,
            is_notified: false,
            unnamed: None,
            fingerprint: Fingerprint::default(),
            key: Vec::new(),
            reported: (0, Vec::new()),
            keepalive: Default::default(),
        }
    }

    /// The superuser's, in an open transaction, for the server's own work.
    pub fn without_client(cluster: Arc<Cluster>, database: Arc<Database>) -> Result<Self> {
        let startup = Startup {
            database: cluster.shared.catalog().0.database(database.oid).map(|it| it.name.clone()).unwrap_or_default(),
            ..Startup::default()
        };
        let backend = cluster.enrol(&mut cluster.roster.lock(), &startup, database, cottle_catalog::BOOTSTRAP_ROLE)?;
        let mut session = Self::of(cluster, backend);
        session.begin_statement("").map(|()| session)
    }

    fn begin_statement(&mut self, text: &str) -> Result<()> {
        self.is_running = false;
        self.resume_statement()?;
        self.state.backend.note_statement(text, self.state.characteristics.get().started, self.state.statement_time);
        Ok(())
    }

    /// Starts the clocks, and a transaction if there is none, unless Bind has just done so.
    fn resume_statement(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_running, true) {
            self.awaits_sync = true;
            self.state.statement_time = current_timestamp();
            self.arm();
        }
        if self.state.blocks.block.get() == Block::None {
            self.state.begin();
        }
        self.state.backend.signals.check()
    }

    fn arm(&mut self) {
        let SessionState { settings, backend, zones, statement_time, .. } = &mut self.state;
        let effective = &settings.get_mut().effective;
        let limit = effective.statement_timeout as i64 * 1000;
        backend.signals.deadline.store(if limit == 0 { 0 } else { *statement_time + limit }, Ordering::Relaxed);
        backend.signals.lock_timeout.store(effective.lock_timeout, Ordering::Relaxed);
        backend
            .signals
            .long_wait
            .store(if effective.log_lock_waits { effective.long_wait } else { 0 }, Ordering::Relaxed);
        backend.spills.set_limit(effective.temp_file_limit);
        zones.restart(&effective.zone);
    }

    fn end_statement(&mut self, tag: Option<Tag>) {
        self.state.backend.stop_telling();
        let effective = &self.state.settings.get_mut().effective;
        self.state.client.get_mut().encoding = effective.encoding;
        if self.is_running && (effective.log_statements || effective.slow_statement.is_some()) {
            let time = current_timestamp() - self.state.statement_time;
            if effective.slow_statement.is_some_and(|limit| time >= limit) {
                self.state.backend.log_statement(time, "slow statement");
            } else if effective.log_statements {
                self.state.backend.log_statement(time, "statement");
            }
        }
        self.state.pass_on_notices(&mut self.state.client());
        if let Some(Tag(words, rows)) = tag {
            self.state.client().command_complete(&words, rows);
        }
        self.state.backend.signals.stop_clock();
        self.is_running = false;
    }

    fn check_usable(&self) -> Result<()> {
        if self.state.blocks.block.get() == Block::Failed {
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
            Body::Command(command) if ends_a_failure(command) => Ok(()),
            _ => self.check_usable(),
        }
    }

    /// In a failed transaction a query is only parsed, since a syntax error is still reported as one.
    fn check_query_usable(&self, text: &str) -> Result<()> {
        self.check_usable().map_err(|failed| cottle_parser::parse(text).err().filter(is_syntax_error).unwrap_or(failed))
    }

    fn prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        if !name.is_empty() {
            return self.state.prepared(name);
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

    fn run_all(&mut self, text: &str, fingerprint: &mut Fingerprint) -> Result<()> {
        cottle_parser::fingerprint(text, fingerprint);
        self.state.blocks.is_compound.set(fingerprint.next.is_some());
        if self.state.blocks.is_compound.get() {
            let now = current_timestamp;
            self.check_syntax(text).inspect_err(|_| self.state.backend.note_statement(text, now(), now()))?;
        }
        let mut offset = 0;
        loop {
            self.begin_statement(text)?;
            let source = Source { text: &text[offset..], fingerprint, parameter_types: None };
            let tag = self.run_one(source).map_err(|error| shifted(error, offset))?;
            // The last tag follows the commit, which may yet fail.
            if fingerprint.next.is_none() && self.state.blocks.block.get() == Block::Implicit {
                self.state.commit_after_statement()?;
            }
            self.end_statement(tag);
            let Some(next) = fingerprint.next else { return Ok(()) };
            offset += next;
            cottle_parser::fingerprint(&text[offset..], fingerprint);
        }
    }

    /// No statement of a query runs if any is malformed. One that has a plan is known to be well formed.
    fn check_syntax(&mut self, text: &str) -> Result<()> {
        let mut fingerprint = Fingerprint::default();
        for range in cottle_parser::split(text) {
            let text = &text[range.clone()];
            cottle_parser::fingerprint(text, &mut fingerprint);
            self.state.cache_key(Source { text, fingerprint: &fingerprint, parameter_types: None }, &mut self.key);
            if self.state.cluster.plans.find(&self.key, text, &fingerprint.literals).is_none()
                && let Some(error) = cottle_parser::parse(text).err().filter(is_syntax_error)
            {
                return Err(shifted(error, range.start));
            }
            cottle_fiber::cooperate();
        }
        Ok(())
    }

    fn run_one(&mut self, source: Source<'_>) -> Result<Option<Tag>> {
        let mut reply = Reply { client: Some(&self.state.client), formats: &[], describes: true, spool: None };
        if source.fingerprint.is_query {
            self.check_query_usable(&source.text[..source.fingerprint.statement.end])?;
            self.state.reading();
        }
        loop {
            match self.state.look_up(source, &mut self.key)? {
                Parsed::Empty => {
                    self.state.client().empty_query();
                    return Ok(None);
                }
                Parsed::Command(command) => {
                    if !ends_a_failure(&command) {
                        self.check_usable()?;
                    }
                    return command::run(&self.state, &command, &mut reply).map(Some);
                }
                Parsed::Query(compiled) if self.state.lock_plan(&compiled)? => {
                    let mut parameters = Vec::new();
                    self.state.add_literals(compiled.plan(), source, None, &mut parameters)?;
                    return Execution::start(&self.state, compiled, parameters)?.run(&self.state, &mut reply).map(Some);
                }
                Parsed::Query(_) => {}
            }
        }
    }

    fn report_settings(&mut self, client: &mut Client) {
        let settings = self.state.settings.borrow();
        if std::mem::replace(&mut self.reported.0, settings.generation) == settings.generation {
            return;
        }
        client.encoding = settings.effective.encoding;
        if std::mem::replace(&mut self.keepalive, settings.effective.keepalive) != self.keepalive {
            // This fails only if the client has already gone, which the next read reports.
            drop(self.state.backend.signals.peer.keep_alive(self.keepalive));
        }
        let reported = DEFINITIONS.iter().filter(|definition| definition.reported);
        self.reported.1.resize(reported.clone().count(), None);
        for (definition, known) in reported.zip(&mut self.reported.1) {
            let identity = self.state.show_identity(definition.name);
            let text = identity.as_deref().or(settings.text(definition.name)).unwrap_or_default();
            if known.as_deref() != Some(text) {
                client.parameter_status(definition.name, known.insert(text.into()));
            }
        }
        settings
            .text("application_name")
            .unwrap_or_default()
            .clone_into(&mut self.state.backend.activity.lock().application);
    }

    fn idle_limit(&self) -> Option<Duration> {
        let effective = self.state.effective();
        let limit = if self.state.blocks.block.get() == Block::None {
            effective.idle_timeout
        } else {
            effective.idle_in_transaction_timeout
        };
        (limit > 0 && !self.awaits_sync).then(|| Duration::from_millis(limit))
    }
}

fn ends_a_failure(command: &Command) -> bool {
    use TransactionCommand::{Commit, Prepare, Rollback, RollbackTo};
    matches!(command, Command::Transaction(Commit { .. } | Prepare | Rollback { .. } | RollbackTo(_)))
}

/// Whether an operator must hear of it: a lack of resources, a failure of the system, damage, or a bug.
fn is_servers_trouble(error: &Error) -> bool {
    ["53", "58", "XX"].iter().any(|class| error.state.as_str().starts_with(class))
}

fn is_syntax_error(error: &Error) -> bool {
    error.state == SqlState::SYNTAX_ERROR
}

/// Moves an error's position from a statement to the text that holds it.
pub(crate) fn shifted(mut error: Error, offset: usize) -> Error {
    error.position = error.position.map(|position| position + offset);
    error
}

impl cottle_wire::Session for Session {
    fn cancel_key(&self) -> CancelKey {
        self.state.backend.key.clone()
    }

    fn supervisor(&self) -> Arc<dyn Supervisor> {
        self.state.backend.clone()
    }

    fn simple_query(&mut self, text: &str, client: &mut Client) -> Result<()> {
        self.state.backend.signals.forget_cancel();
        self.unnamed = None;
        self.state.portals.get_mut().take("");
        let mut fingerprint = std::mem::take(&mut self.fingerprint);
        let outcome = self.with_client(client, |session| session.run_all(text, &mut fingerprint));
        self.state.blocks.is_compound.set(false);
        if text.len() <= KEPT_BUFFER {
            self.fingerprint = fingerprint;
        } else {
            self.key = Vec::new();
        }
        outcome
    }

    fn parse(&mut self, message: &Parse<'_>, _: &mut Client) -> Result<()> {
        self.state.backend.signals.forget_cancel();
        self.begin_statement(message.text)?;
        if message.name.is_empty() {
            self.unnamed = None;
        }
        let declared = message.parameter_types().map(|oid| match Type::from_oid(oid) {
            None if oid.0 != 0 => self.state.resolve_type(oid).map(Some),
            built_in => Ok(built_in.filter(|ty| *ty != Type::UNKNOWN)),
        });
        let declared = declared.collect::<Result<Vec<_>>>()?;
        let prepared = self.state.prepare(message.text, &declared);
        let prepared = prepared
            .map_err(|error| self.check_usable().err().filter(|_| !is_syntax_error(&error)).unwrap_or(error))?;
        self.check_not_failed(&prepared.body)?;
        if matches!(prepared.body, Body::Query(_)) {
            self.state.reading();
        }
        self.keep_prepared(message.name, prepared)
    }

    fn bind(&mut self, message: &Bind<'_>, client: &mut Client) -> Result<()> {
        if !self.is_running {
            self.state.backend.signals.forget_cancel();
        }
        self.with_client(client, |session| session.bind_portal(message))
    }

    fn describe(&mut self, target: Target<'_>, client: &mut Client) -> Result<()> {
        let name = match target {
            Target::Portal(name) => return self.describe_portal(name, client),
            Target::Statement(name) => name,
        };
        let prepared = self.prepared(name)?;
        self.resume_statement()?;
        // A failed block can still tell of a statement's parameters, for which it needs no catalog.
        let columns = match self.check_usable() {
            Ok(()) => self.state.columns_of(&prepared)?,
            Err(failed) if prepared.returns_rows() => return Err(failed),
            Err(_) => None,
        };
        client.parameter_description(prepared.parameter_types.iter().map(|ty| ty.oid));
        match columns {
            Some(columns) => execution::describe(client, &columns, &[]),
            None => client.no_data(),
        }
        Ok(())
    }

    fn execute(&mut self, portal: &str, row_limit: Option<u32>, client: &mut Client) -> Result<()> {
        if !self.is_running {
            self.state.backend.signals.forget_cancel();
        }
        self.with_client(client, |session| session.execute_portal(portal, row_limit))
    }

    fn call_function(&mut self, call: &FunctionCall<'_>, client: &mut Client) -> Result<()> {
        self.with_client(client, |session| session.call_by_oid(call))
    }

    fn close(&mut self, target: Target<'_>) -> Result<()> {
        match target {
            Target::Portal(name) => drop(self.state.portals.get_mut().take(name)),
            Target::Statement("") => self.unnamed = None,
            Target::Statement(name) => drop(self.state.prepared.get_mut().remove(name)),
        }
        Ok(())
    }

    fn sync(&mut self, client: &mut Client) -> Result<()> {
        if self.state.blocks.block.get() != Block::Implicit {
            return Ok(());
        }
        self.with_client(client, |session| session.state.commit_after_statement())
    }

    fn fail(&mut self, error: &Error, client: &mut Client) {
        self.state.backend.database.usage.add(Event::Deadlock, (error.state == SqlState::DEADLOCK_DETECTED).into());
        if self.state.effective().log_errors || is_servers_trouble(error) {
            self.state.backend.log_error(error);
        }
        // An error, too, can tell of what was read.
        self.state.backend.start_telling();
        self.state.backend.signals.forget_cancel();
        self.state.abort();
        self.with_client(client, |session| session.end_statement(None));
    }

    fn ready(&mut self, client: &mut Client) -> TransactionStatus {
        self.is_running = false;
        self.awaits_sync = false;
        self.state.backend.signals.stop_clock();
        self.state.backend.stop_telling();
        self.state.pass_on_notices(client);
        self.report_settings(client);
        if self.state.blocks.block.get() == Block::None {
            self.state.dependencies.forget();
            // After a failure to write, the connection's next send ends it.
            drop(notification::deliver(&self.state, client));
        }
        let (status, state) = match self.state.blocks.block.get() {
            Block::None => (TransactionStatus::Idle, "idle"),
            Block::Implicit | Block::Explicit => (TransactionStatus::InTransaction, "idle in transaction"),
            Block::Failed => (TransactionStatus::Failed, "idle in transaction (aborted)"),
        };
        let mut activity = self.state.backend.activity.lock();
        activity.state = state;
        activity.transaction_start.take_if(|_| self.state.blocks.block.get() == Block::None);
        status
    }

    fn woken(&mut self) -> impl Future<Output = ()> + Send {
        let (limit, signals) = (self.idle_limit(), &*self.state.backend.signals);
        let (is_idle, inbox) = (self.state.blocks.block.get() == Block::None, &*self.state.notifications.inbox);
        let notified = &mut self.is_notified;
        async move {
            tokio::select! {
                biased;
                () = signals.until_terminated() => {}
                () = after(limit) => {}
                () = inbox.arrival.notified(), if is_idle => *notified = true,
            }
        }
    }

    fn wake(&mut self, client: &mut Client) -> Result<()> {
        if std::mem::take(&mut self.is_notified) {
            return notification::deliver(&self.state, client);
        }
        Err(match self.state.blocks.block.get() {
            _ if self.state.backend.signals.is_terminated() => interrupted(self.state.backend.signals.termination()),
            Block::None => error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout"),
            _ => {
                error!(IDLE_IN_TRANSACTION_SESSION_TIMEOUT, "terminating connection due to idle-in-transaction timeout")
            }
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _departure = Departure { session: self, was_killed: self.state.backend.signals.is_terminated() };
        // While a fiber unwinds it cannot wait, so storage rolls the transaction back in the background.
        if !std::thread::panicking() {
            self.state.roll_back();
            self.state.backend.signals.disarm();
            self.state.portals.take();
            self.state.transaction().unlock_all();
            if self.state.temporary_schema.get().is_some() && self.state.transaction().id().is_none() {
                self.state.begin();
                if let Err(error) = ddl::drop_temporary_schema(&self.state).and_then(|()| self.state.commit()) {
                    tracing::warn!("could not drop a session's temporary tables: {error}");
                    self.state.roll_back();
                }
            }
        }
    }
}

/// Takes a session off the roster, and so lets go of its transaction, even if its clean-up panics.
struct Departure<'a> {
    session: &'a Session,
    was_killed: bool,
}

impl Drop for Departure<'_> {
    fn drop(&mut self) {
        let Self { session: Session { state, reported, .. }, was_killed } = *self;
        notification::unlisten(state, None);
        let Backend { database, started, .. } = &*state.backend;
        let microseconds = (current_timestamp() - started).max(0) as u64;
        if state.cluster.settings.fixed().log_disconnections && reported.0 > 0 {
            tracing::info!(pid = state.backend.process_id(), seconds = microseconds as f64 / 1e6, "disconnected");
        }
        database.usage.add(Event::SessionMicrosecond, microseconds);
        database.usage.add(Event::KilledSession, was_killed.into());
        state.cluster.roster.lock().backends.remove(&state.backend.process_id());
    }
}
