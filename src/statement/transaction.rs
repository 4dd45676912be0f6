//! Beginning, committing and rolling back, and savepoints.
//!
//! The order of a commit matters, and [`SessionState::commit`] writes it out. Rolling back names no part of the session:
//! it goes to all that are [`Transactional`].

use cottle_types::{Notice, Result, SqlState, bail, current_timestamp};

use super::{Block, SessionState};
use crate::events::Moment;
use crate::transaction::{Characteristics, Transactional};
use crate::usage::Event;

impl SessionState {
    /// Starts an implicit transaction, in the session's default modes.
    pub fn begin(&self) {
        self.begin_as(self.default_characteristics(self.statement_start()));
    }

    fn default_characteristics(&self, started: i64) -> Characteristics {
        let effective = self.effective();
        Characteristics {
            isolation: effective.isolation,
            read_only: effective.read_only,
            deferrable: effective.deferrable,
            started,
            ..Characteristics::default()
        }
    }

    fn begin_as(&self, characteristics: Characteristics) {
        self.sql_transaction().begin(characteristics);
        self.blocks.begin();
    }

    /// The client's commit, whose deferred triggers and clean-up `statement_timeout` does not cover.
    pub fn commit_after_statement(&self) -> Result<()> {
        self.backend.signals.stop_clock();
        self.commit()
    }

    /// Commits. After an error the transaction is still open and is implicit, so that it rolls back whole.
    pub fn commit(&self) -> Result<()> {
        self.blocks.enter(Block::Implicit);
        self.blocks.forget_savepoints(0);

        // Users' code runs first. A held cursor's query may call routines that leave more events.
        self.fire_deferred(Moment::Commit)?;
        self.portals.close_unheld();
        self.portals.materialize(self)?;
        self.fire_deferred(Moment::Commit)?;

        // By now nothing reads a temporary table, and no trigger can write one.
        self.callbacks.commands.run_commit_actions(self)?;

        self.notifications.around_commit(self.transaction(), || {
            let changes = self.final_changes()?;
            let synchronous = self.effective().synchronous_commit;
            self.sql_transaction().commit(&self.cluster, &changes, synchronous)
        })?;

        // It has committed, so nothing that follows may fail.
        self.backend.database.usage.add(Event::Commit, 1);
        self.after_commit();
        self.blocks.end();
        Ok(())
    }

    /// Fires the deferred triggers and checks that are due at this moment.
    pub fn fire_deferred(&self, moment: Moment) -> Result<()> {
        self.callbacks.triggers.fire_deferred(self, moment)
    }

    /// Ends a transaction within a statement, as a procedure does, and begins the next. With `chain`, that has the
    /// same modes.
    pub fn start_anew(&self, commit: bool, chain: bool) -> Result<()> {
        let Characteristics { isolation, read_only, deferrable, .. } = self.characteristics();
        if commit {
            self.commit()?;
        } else {
            self.portals.materialize(self)?;
            self.portals.keep_held();
            self.roll_back();
        }
        let next = self.default_characteristics(current_timestamp());
        self.begin_as(if chain { Characteristics { isolation, read_only, deferrable, ..next } } else { next });
        self.backend.activity.lock().transaction_start = Some(next.started);
        Ok(())
    }

    /// Undoes and ends the transaction, if one is open.
    pub fn roll_back(&self) {
        let is_open =
            matches!(self.blocks.current(), Block::Implicit | Block::Explicit) || self.blocks.savepoint_depth() > 0;
        self.backend.database.usage.add(Event::Rollback, is_open.into());
        if let Err(error) = self.roll_back_all() {
            // Storage goes on trying once the connection has let go of the transaction.
            tracing::warn!("could not roll back, so the connection ends: {error}");
            self.backend.signals.terminate();
        }
        self.blocks.end();
    }

    /// What an error does: it undoes all since the last savepoint. Locks go at once, as in PostgreSQL, not when the
    /// client gets round to ROLLBACK.
    pub fn abort(&self) {
        match self.blocks.current() {
            Block::None | Block::Failed => {}
            Block::Implicit => self.roll_back(),
            Block::Explicit => {
                let depth = self.blocks.savepoint_depth();
                let portals = self.portals.take_failed(depth);
                if depth == 0 || self.roll_back_to_savepoint(depth - 1).is_err() {
                    self.roll_back();
                }
                self.blocks.enter(Block::Failed);
                portals.into_iter().for_each(|(name, portal)| self.portals.put(&name, portal));
            }
        }
    }

    /// Opens a savepoint, and gives its position.
    pub fn open_savepoint(&self, name: &str) -> usize {
        let position = self.blocks.savepoint_depth();
        self.blocks.add_savepoint(name, self.mark(position));
        position
    }

    /// Ends a savepoint and those within it, and keeps their work.
    pub fn release_savepoint(&self, position: usize) {
        self.blocks.with_mark(position, |mark| self.release(mark));
        self.blocks.forget_savepoints(position);
    }

    /// Undoes the work since a savepoint, which stays open. If that fails, no savepoint is left.
    pub fn roll_back_to_savepoint(&self, position: usize) -> Result<()> {
        self.blocks.forget_savepoints(position + 1);
        self.blocks
            .with_mark(position, |mark| self.roll_back_to(mark))
            .inspect_err(|_| self.blocks.forget_savepoints(0))
    }

    /// Whether other statements share the transaction with the running one, be they the client's or a routine's.
    pub fn is_in_block(&self) -> bool {
        self.blocks.is_shared() || self.calls.is_nested()
    }

    /// For a statement that commits by itself.
    pub fn require_no_block(&self, statement: &str) -> Result<()> {
        if self.is_in_block() {
            bail!(ACTIVE_SQL_TRANSACTION, "{statement} cannot run inside a transaction block");
        }
        self.blocks.stand_alone();
        Ok(())
    }

    /// For a statement whose effect ends with its transaction.
    pub fn warn_outside_block(&self, statement: &str) {
        if !self.is_in_block() {
            let message = format!("{statement} can only be used in transaction blocks");
            self.raise(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, message));
        }
    }
}
