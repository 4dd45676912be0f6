//! Transaction blocks: beginning, ending, failing, and savepoints.

use std::cell::{Cell, RefCell};

use cottle_catalog::{Change, StorageResult};
use cottle_parser::command::{Isolation, TransactionCommand, TransactionModes};
use cottle_storage::{Reading, Savepoint};
use cottle_types::{Environment, Error, Notice, Result, SqlState, bail, error};

use super::portal::Work;
use super::state::Characteristics;
use super::{SessionState, Tag, catalog_view};
use crate::system::Event;
use crate::{ddl, integrity, notification};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Block {
    #[default]
    None,
    /// Until the end of the simple query, or until Sync.
    Implicit,
    Explicit,
    /// Already rolled back as far as its last savepoint, and waiting for the client to say so.
    Failed,
}

/// Where the session stands among transactions and savepoints.
#[derive(Default)]
pub(super) struct Blocks {
    pub block: Cell<Block>,
    savepoints: RefCell<Vec<NamedSavepoint>>,
    /// Whether an Execute has ended in this transaction. What follows it before Sync is in an implicit block.
    is_pipeline: Cell<bool>,
    /// Whether the running statement is one that shares its transaction with no other.
    stands_alone: Cell<bool>,
    /// How many transactions have ended.
    pub ended: Cell<u64>,
    /// Whether the simple query in progress has several statements.
    pub is_compound: Cell<bool>,
}

struct NamedSavepoint {
    name: String,
    storage: Savepoint,
    catalog: catalog_view::Mark,
    settings: usize,
    read_only: bool,
    events: integrity::Mark,
    notifications: usize,
}

impl SessionState {
    pub(crate) fn begin(&self) {
        let effective = self.effective();
        self.characteristics.set(Characteristics {
            isolation: effective.isolation,
            read_only: effective.read_only,
            deferrable: effective.deferrable,
            started: self.statement_time,
            ..Characteristics::default()
        });
        self.transaction().begin();
        self.blocks.block.set(Block::Implicit);
        self.blocks.is_pipeline.set(false);
    }

    /// After an Execute, the transaction stays open until Sync unless its statement stands alone.
    pub(super) fn end_execution(&self, is_empty: bool) -> Result<()> {
        if self.blocks.stands_alone.take() && self.blocks.block.get() == Block::Implicit {
            return self.commit_after_statement();
        }
        self.blocks.is_pipeline.update(|before| before || !is_empty);
        Ok(())
    }

    /// The client's commit, whose deferred triggers and clean-up `statement_timeout` does not cover.
    pub(super) fn commit_after_statement(&self) -> Result<()> {
        self.backend.signals.stop_clock();
        self.commit()
    }

    /// After an error the transaction is implicit, so that it rolls back whole.
    pub(crate) fn commit(&self) -> Result<()> {
        self.blocks.block.set(Block::Implicit);
        self.blocks.savepoints.borrow_mut().clear();
        integrity::fire_deferred(self, true)?;
        self.portals.borrow_mut().retain(|portal| portal.hold);
        self.materialize_held_cursors()?;
        integrity::fire_deferred(self, true)?;
        ddl::before_commit(self)?;
        notification::commit(self, || self.store_and_publish())?;
        self.backend.database.usage.add(Event::Commit, 1);
        self.settings.borrow_mut().commit();
        self.portals.borrow_mut().iter_mut().for_each(|portal| portal.depth = None);
        self.end();
        Ok(())
    }

    /// Ends a procedure's transaction, and begins the next.
    pub(crate) fn start_anew(&self, commit: bool, chain: bool) -> Result<()> {
        let Characteristics { isolation, read_only, deferrable, .. } = self.characteristics.get();
        if commit {
            self.commit()?;
        } else {
            self.materialize_held_cursors()?;
            self.portals.borrow_mut().iter_mut().filter(|portal| portal.hold).for_each(|portal| portal.depth = None);
            self.roll_back();
        }
        self.begin();
        let started = cottle_types::current_timestamp();
        self.backend.activity.lock().transaction_start = Some(started);
        self.characteristics.update(|now| {
            if chain {
                Characteristics { isolation, read_only, deferrable, started, ..now }
            } else {
                Characteristics { started, ..now }
            }
        });
        Ok(())
    }

    fn store_and_publish(&self) -> Result<()> {
        let transaction = self.transaction();
        let synchronous = self.effective().synchronous_commit;
        if self.view.borrow().changes.is_empty() {
            transaction.commit(synchronous).sql()?;
        } else {
            let mut changes = self.view.borrow().changes.clone();
            self.hold_roles(&changes)?;
            self.settle_roles(&mut changes)?;
            let catalog = self.catalog();
            let lasting: Vec<&Change> = changes.iter().filter(|change| !ddl::is_temporary(&catalog, change)).collect();
            let written = self.cluster.store.write(transaction, self.backend.database.oid, &lasting)?;
            let retired = self.retired_counts(&changes);
            transaction.commit_keeping_locks(synchronous).sql()?;
            self.backend.database.usage.carry(retired);
            self.cluster.store.committed(written);
            self.cluster.publish(&self.backend.database, &changes, transaction.owed(false));
            self.view.borrow_mut().forget_changes();
            transaction.release_locks();
        }
        Ok(())
    }

    fn materialize_held_cursors(&self) -> Result<()> {
        if self.portals.borrow_mut().iter_mut().next().is_none() {
            return Ok(());
        }
        let mut portals = self.portals.take();
        let outcome =
            portals.iter_mut().filter(|portal| portal.depth.is_some()).try_for_each(|portal| match &mut portal.work {
                Work::Rows(cursor) => cursor.materialize(self),
                _ => Ok(()),
            });
        self.portals.replace(portals);
        outcome
    }

    pub(crate) fn roll_back(&self) {
        let is_open =
            matches!(self.blocks.block.get(), Block::Implicit | Block::Explicit) || self.savepoint_depth() > 0;
        self.backend.database.usage.add(Event::Rollback, is_open.into());
        self.portals.borrow_mut().retain(|portal| portal.depth.is_none());
        if let Err(error) = self.transaction().rollback() {
            // Storage goes on trying once the connection has let go of the transaction.
            tracing::warn!("could not roll back, so the connection ends: {error}");
            self.backend.signals.terminate();
        }
        self.settings.borrow_mut().roll_back_to(0);
        self.blocks.savepoints.borrow_mut().clear();
        self.end();
    }

    fn end(&self) {
        self.view.borrow_mut().forget_changes();
        self.events.clear();
        self.notifications.pending.borrow_mut().clear();
        self.snapshot.take();
        self.snapshot_catalog.take();
        self.exported.take();
        self.blocks.block.set(Block::None);
        self.blocks.stands_alone.set(false);
        self.blocks.ended.update(|count| count + 1);
    }

    /// Locks go at once, as in PostgreSQL, not when the client gets round to ROLLBACK.
    pub(super) fn abort(&self) {
        match self.blocks.block.get() {
            Block::None | Block::Failed => {}
            Block::Implicit => self.roll_back(),
            Block::Explicit => {
                let portals = self.portals.borrow_mut().take_failed(self.savepoint_depth());
                if self.savepoint_depth() == 0 || self.roll_back_to(self.savepoint_depth() - 1).is_err() {
                    self.roll_back();
                }
                self.blocks.block.set(Block::Failed);
                portals.into_iter().for_each(|(name, portal)| self.portals.borrow_mut().put(&name, portal));
            }
        }
    }

    pub(crate) fn savepoint_depth(&self) -> usize {
        self.blocks.savepoints.borrow().len()
    }

    /// Opens a savepoint, and gives its position.
    pub(crate) fn open_savepoint(&self, name: &str) -> usize {
        let savepoint = NamedSavepoint {
            name: name.into(),
            storage: self.transaction().savepoint(),
            catalog: self.view.borrow().mark(),
            settings: self.settings.borrow().mark(),
            events: self.events.mark(),
            notifications: self.notifications.pending.borrow().mark(),
            read_only: self.characteristics.get().read_only,
        };
        self.blocks.savepoints.borrow_mut().push(savepoint);
        self.savepoint_depth() - 1
    }

    pub(crate) fn release_savepoint(&self, position: usize) {
        let read_only = self.blocks.savepoints.borrow()[position].read_only;
        self.characteristics.update(|now| Characteristics { read_only, ..now });
        self.blocks.savepoints.borrow_mut().truncate(position);
        self.portals
            .borrow_mut()
            .iter_mut()
            .for_each(|portal| portal.depth = portal.depth.map(|depth| depth.min(position)));
    }

    pub(crate) fn roll_back_to(&self, position: usize) -> Result<()> {
        self.blocks.savepoints.borrow_mut().truncate(position + 1);
        self.portals.borrow_mut().retain(|portal| portal.depth.is_none_or(|depth| depth <= position));
        let mut savepoints = self.blocks.savepoints.borrow_mut();
        let savepoint = &savepoints[position];
        let characteristics = self.characteristics.get();
        // The client has seen what was read, so at degree 3 it stays locked.
        let undone =
            self.transaction().rollback_to(&savepoint.storage, characteristics.reading == Some(Reading::HeldLocks));
        self.view.borrow_mut().roll_back_to(&savepoint.catalog);
        self.events.roll_back_to(&savepoint.events);
        self.notifications.pending.borrow_mut().roll_back_to(savepoint.notifications);
        self.settings.borrow_mut().roll_back_to(savepoint.settings);
        self.characteristics.set(Characteristics { read_only: savepoint.read_only, ..characteristics });
        undone.inspect_err(|_| savepoints.clear()).sql()
    }

    fn find_savepoint(&self, name: &str, statement: &str) -> Result<usize> {
        self.require_block(statement)?;
        let position = self.blocks.savepoints.borrow().iter().rposition(|savepoint| savepoint.name == name);
        position.ok_or_else(|| error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist"))
    }

    fn require_block(&self, statement: &str) -> Result<()> {
        if self.blocks.block.get() == Block::Implicit {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "{statement} can only be used in transaction blocks");
        }
        Ok(())
    }

    /// Whether other statements share the transaction: after BEGIN, in a simple query of several, or in a pipeline.
    pub(crate) fn is_in_block(&self) -> bool {
        self.blocks.block.get() != Block::Implicit
            || self.blocks.is_compound.get()
            || self.blocks.is_pipeline.get()
            || self.routines.is_nested()
    }

    /// For a statement that commits by itself.
    pub(crate) fn require_no_block(&self, statement: &str) -> Result<()> {
        if self.is_in_block() {
            bail!(ACTIVE_SQL_TRANSACTION, "{statement} cannot run inside a transaction block");
        }
        self.blocks.stands_alone.set(true);
        Ok(())
    }

    pub(crate) fn warn_outside_block(&self, statement: &str) {
        if !self.is_in_block() {
            let message = format!("{statement} can only be used in transaction blocks");
            self.notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, message));
        }
    }

    pub(crate) fn control(&self, command: &TransactionCommand) -> Result<Tag> {
        let tag = match command {
            TransactionCommand::Begin { modes, tag } => {
                if self.blocks.block.get() == Block::Explicit {
                    self.notice(Notice::warning(
                        SqlState::ACTIVE_SQL_TRANSACTION,
                        "there is already a transaction in progress",
                    ));
                }
                // A BEGIN that fails has begun no block.
                self.set_modes(*modes)?;
                self.blocks.block.set(Block::Explicit);
                tag
            }
            TransactionCommand::Commit { chain } => self.finish(self.blocks.block.get() != Block::Failed, *chain)?,
            TransactionCommand::Rollback { chain } => self.finish(false, *chain)?,
            TransactionCommand::Prepare => {
                // As a COMMIT does, it ends the transaction whether or not it succeeds.
                let has_work = self.is_in_block() && self.blocks.block.get() != Block::Failed;
                let tag = self.finish(false, false)?;
                if has_work {
                    return Err(Error::unsupported("PREPARE TRANSACTION"));
                }
                tag
            }
            TransactionCommand::Savepoint(name) => {
                self.require_block("SAVEPOINT")?;
                self.open_savepoint(name);
                "SAVEPOINT"
            }
            TransactionCommand::Release(name) => {
                self.release_savepoint(self.find_savepoint(name, "RELEASE SAVEPOINT")?);
                "RELEASE"
            }
            TransactionCommand::RollbackTo(name) => {
                self.roll_back_to(self.find_savepoint(name, "ROLLBACK TO SAVEPOINT")?)?;
                self.blocks.block.set(Block::Explicit);
                "ROLLBACK"
            }
            TransactionCommand::Set(modes) => {
                self.warn_outside_block("SET TRANSACTION");
                self.set_modes(*modes)?;
                "SET"
            }
            TransactionCommand::SetDefaults(modes) => {
                let flag = |on: bool| if on { "on" } else { "off" };
                let values =
                    [modes.isolation.map(Isolation::name), modes.read_only.map(flag), modes.deferrable.map(flag)];
                for (name, text) in
                    ["isolation", "read_only", "deferrable"].into_iter().zip(values).filter(|(_, text)| text.is_some())
                {
                    self.set(&format!("default_transaction_{name}"), text, false)?;
                }
                "SET"
            }
        };
        self.characteristics.update(|now| Characteristics { in_savepoint: self.savepoint_depth() > 0, ..now });
        Ok(tag.into())
    }

    fn finish(&self, commit: bool, chain: bool) -> Result<&'static str> {
        let tag = if commit { "COMMIT" } else { "ROLLBACK" };
        if chain {
            self.require_block(&format!("{tag} AND CHAIN"))?;
        } else if self.blocks.block.get() == Block::Implicit {
            self.notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress"));
        }
        let Characteristics { isolation, read_only, deferrable, .. } = self.characteristics.get();
        if commit {
            self.commit_after_statement()?;
        } else {
            self.roll_back();
        }
        if chain {
            self.begin();
            self.blocks.block.set(Block::Explicit);
            self.set_modes(TransactionModes {
                isolation: Some(isolation),
                read_only: Some(read_only),
                deferrable: Some(deferrable),
            })?;
        }
        Ok(tag)
    }
}
