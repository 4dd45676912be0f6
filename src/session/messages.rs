//! What a session does with each of the protocol's messages, and while it waits for the next.

use std::sync::Arc;
use std::time::Duration;

use cottle_types::{Environment, Error, Result, SqlState, Type, error};
use cottle_wire::{Bind, CancelKey, Client, FunctionCall, Parse, Supervisor, Target, TransactionStatus};

use super::{Session, is_syntax_error};
use crate::backend::{after, interrupted};
use crate::statement::{Block, Body, describe};
use crate::usage::Event;

/// Buffers that a long statement has grown are not kept.
const KEPT_BUFFER: usize = 4096;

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
        self.state.portals.take("");
        let mut fingerprint = std::mem::take(&mut self.fingerprint);
        let outcome = self.with_client(client, |session| session.run_all(text, &mut fingerprint));
        self.state.blocks.set_compound(false);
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
            Some(columns) => describe(client, &columns, &[]),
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
            Target::Portal(name) => drop(self.state.portals.take(name)),
            Target::Statement("") => self.unnamed = None,
            Target::Statement(name) => self.state.prepared.remove(name),
        }
        Ok(())
    }

    fn sync(&mut self, client: &mut Client) -> Result<()> {
        if self.state.blocks.current() != Block::Implicit {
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
        self.state.backend.replies.start_showing_rows();
        self.state.backend.signals.forget_cancel();
        self.state.abort();
        self.with_client(client, |session| session.end_statement(None));
    }

    fn ready(&mut self, client: &mut Client) -> TransactionStatus {
        self.is_running = false;
        self.awaits_sync = false;
        self.state.backend.signals.stop_clock();
        self.state.backend.replies.stop_showing_rows();
        self.state.client.pass_on_notices(client);
        self.reported.update(&self.state, client);
        if self.state.blocks.current() == Block::None {
            self.state.dependency_rows.forget();
            // After a failure to write, the connection's next send ends it.
            drop(self.deliver_notifications(client));
        }
        let (status, state) = match self.state.blocks.current() {
            Block::None => (TransactionStatus::Idle, "idle"),
            Block::Implicit | Block::Explicit => (TransactionStatus::InTransaction, "idle in transaction"),
            Block::Failed => (TransactionStatus::Failed, "idle in transaction (aborted)"),
        };
        let mut activity = self.state.backend.activity.lock();
        activity.state = state;
        activity.transaction_start.take_if(|_| self.state.blocks.current() == Block::None);
        status
    }

    fn woken(&mut self) -> impl Future<Output = ()> + Send {
        let (limit, signals) = (self.idle_limit(), &*self.state.backend.signals);
        let (is_idle, inbox) = (self.state.blocks.current() == Block::None, self.state.notifications.inbox());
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
            return self.deliver_notifications(client);
        }
        Err(match self.state.blocks.current() {
            _ if self.state.backend.signals.is_terminated() => interrupted(self.state.backend.signals.termination()),
            Block::None => error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout"),
            Block::Implicit | Block::Explicit | Block::Failed => {
                error!(IDLE_IN_TRANSACTION_SESSION_TIMEOUT, "terminating connection due to idle-in-transaction timeout")
            }
        })
    }
}

impl Session {
    fn deliver_notifications(&self, client: &mut Client) -> Result<()> {
        self.state.notifications.deliver(&self.state.backend.replies, client)
    }

    /// How long the session may stay idle as it now is.
    fn idle_limit(&self) -> Option<Duration> {
        let effective = self.state.effective();
        let limit = if self.state.blocks.current() == Block::None {
            effective.idle_timeout
        } else {
            effective.idle_in_transaction_timeout
        };
        (limit > 0 && !self.awaits_sync).then(|| Duration::from_millis(limit))
    }
}

/// Whether an operator must hear of it: a lack of resources, a failure of the system, damage, or a bug.
fn is_servers_trouble(error: &Error) -> bool {
    ["53", "58", "XX"].iter().any(|class| error.state.as_str().starts_with(class))
}
