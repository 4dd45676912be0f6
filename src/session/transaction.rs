//! Transaction blocks: beginning, ending, failing, and savepoints.

use cottle_catalog::{Change, StorageResult};
use cottle_parser::command::{Isolation, TransactionCommand, TransactionModes};
use cottle_storage::{Reading, Savepoint};
use cottle_types::{Environment, Notice, Result, SqlState, bail, error};

use super::portal::Work;
use super::state::Characteristics;
use super::{Session, Tag};
use crate::ddl;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Block {
    None,
    /// Until the end of the simple query, or until Sync.
    Implicit,
    Explicit,
    /// Already rolled back as far as its last savepoint, and waiting for the client to say so.
    Failed,
}

pub(super) struct NamedSavepoint {
    name: String,
    storage: Savepoint,
    catalog_changes: usize,
    settings: usize,
    read_only: bool,
}

impl Session {
    pub(super) fn begin(&mut self) {
        let effective = self.state.effective();
        self.state.characteristics.set(Characteristics {
            isolation: effective.isolation,
            read_only: effective.read_only,
            deferrable: effective.deferrable,
            started: self.state.statement_time,
            ..Characteristics::default()
        });
        self.state.transaction().begin();
        self.block = Block::Implicit;
        self.statements_in_block = 0;
    }

    /// After an error the transaction is implicit, so that it rolls back whole.
    pub(crate) fn commit(&mut self) -> Result<()> {
        self.block = Block::Implicit;
        self.savepoints.clear();
        self.portals.retain(|portal| portal.hold);
        for portal in self.portals.iter_mut().filter(|portal| portal.depth.is_some()) {
            if let Work::Rows(cursor) = &mut portal.work {
                cursor.materialize(&self.state)?;
            }
        }
        ddl::before_commit(&self.state)?;
        let (state, transaction) = (&self.state, self.state.transaction());
        let synchronous = state.effective().synchronous_commit;
        if state.view.borrow().changes.is_empty() {
            transaction.commit(synchronous).sql()?;
        } else {
            let (catalog, changes) = (state.catalog(), state.view.borrow().changes.clone());
            let lasting: Vec<&Change> = changes.iter().filter(|change| !ddl::is_temporary(&catalog, change)).collect();
            let written = state.cluster.store.write(transaction, state.backend.database.oid, &lasting)?;
            transaction.commit_keeping_locks(synchronous).sql()?;
            state.cluster.store.committed(written);
            state.backend.database.publish(&changes, transaction.owed(false));
            transaction.release_locks();
        }
        state.settings.borrow_mut().commit();
        self.portals.iter_mut().for_each(|portal| portal.depth = None);
        self.end();
        Ok(())
    }

    pub(crate) fn roll_back(&mut self) {
        self.portals.retain(|portal| portal.depth.is_none());
        if let Err(error) = self.state.transaction().rollback() {
            // Storage goes on trying once the connection has let go of the transaction.
            tracing::warn!("could not roll back, so the connection ends: {error}");
            self.state.backend.signals.terminate();
        }
        self.state.settings.borrow_mut().roll_back_to(0);
        self.savepoints.clear();
        self.end();
    }

    fn end(&mut self) {
        self.state.keep_changes(0);
        self.state.snapshot.take();
        self.block = Block::None;
        self.transactions_ended += 1;
    }

    /// Locks go at once, as in PostgreSQL, not when the client gets round to ROLLBACK.
    pub(super) fn abort(&mut self) {
        match self.block {
            Block::None | Block::Failed => {}
            Block::Implicit => self.roll_back(),
            Block::Explicit => {
                if self.savepoints.is_empty() || self.roll_back_to(self.savepoints.len() - 1).is_err() {
                    self.roll_back();
                }
                self.block = Block::Failed;
            }
        }
    }

    fn roll_back_to(&mut self, position: usize) -> Result<()> {
        self.savepoints.truncate(position + 1);
        self.portals.retain(|portal| portal.depth.is_none_or(|depth| depth <= position));
        let (state, savepoint) = (&self.state, &self.savepoints[position]);
        let characteristics = state.characteristics.get();
        // The client has seen what was read, so at degree 3 it stays locked.
        let undone =
            state.transaction().rollback_to(&savepoint.storage, characteristics.reading == Some(Reading::HeldLocks));
        state.keep_changes(savepoint.catalog_changes);
        state.settings.borrow_mut().roll_back_to(savepoint.settings);
        state.characteristics.set(Characteristics { read_only: savepoint.read_only, ..characteristics });
        undone.inspect_err(|_| self.savepoints.clear()).sql()
    }

    fn find_savepoint(&self, name: &str, statement: &str) -> Result<usize> {
        self.require_block(statement)?;
        let position = self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        position.ok_or_else(|| error!(INVALID_SAVEPOINT_SPECIFICATION, "savepoint \"{name}\" does not exist"))
    }

    fn require_block(&self, statement: &str) -> Result<()> {
        if self.block == Block::Implicit {
            bail!(NO_ACTIVE_SQL_TRANSACTION, "{statement} can only be used in transaction blocks");
        }
        Ok(())
    }

    /// Whether other statements share the transaction: after BEGIN, or in a simple query of several.
    pub(crate) fn is_in_block(&self) -> bool {
        self.block != Block::Implicit || self.is_compound
    }

    /// For a statement that commits by itself.
    pub(crate) fn require_no_block(&self, statement: &str) -> Result<()> {
        if self.is_in_block() || self.statements_in_block > 0 {
            bail!(ACTIVE_SQL_TRANSACTION, "{statement} cannot run inside a transaction block");
        }
        Ok(())
    }

    pub(crate) fn warn_outside_block(&self, statement: &str) {
        if !self.is_in_block() {
            let message = format!("{statement} can only be used in transaction blocks");
            self.state.notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, message));
        }
    }

    pub(crate) fn control(&mut self, command: &TransactionCommand) -> Result<Tag> {
        let tag = match command {
            TransactionCommand::Begin { modes, tag } => {
                if self.block == Block::Explicit {
                    self.state.notice(Notice::warning(
                        SqlState::ACTIVE_SQL_TRANSACTION,
                        "there is already a transaction in progress",
                    ));
                }
                self.block = Block::Explicit;
                self.state.set_modes(*modes)?;
                tag
            }
            TransactionCommand::Commit { chain } => self.finish(self.block != Block::Failed, *chain)?,
            TransactionCommand::Rollback { chain } => self.finish(false, *chain)?,
            TransactionCommand::Savepoint(name) => {
                self.require_block("SAVEPOINT")?;
                self.savepoints.push(NamedSavepoint {
                    name: name.clone(),
                    storage: self.state.transaction().savepoint(),
                    catalog_changes: self.state.view.borrow().changes.len(),
                    settings: self.state.settings.borrow().mark(),
                    read_only: self.state.characteristics.get().read_only,
                });
                "SAVEPOINT"
            }
            TransactionCommand::Release(name) => {
                let position = self.find_savepoint(name, "RELEASE SAVEPOINT")?;
                let read_only = self.savepoints[position].read_only;
                self.state.characteristics.update(|now| Characteristics { read_only, ..now });
                self.savepoints.truncate(position);
                self.portals.iter_mut().for_each(|portal| portal.depth = portal.depth.map(|depth| depth.min(position)));
                "RELEASE"
            }
            TransactionCommand::RollbackTo(name) => {
                self.roll_back_to(self.find_savepoint(name, "ROLLBACK TO SAVEPOINT")?)?;
                self.block = Block::Explicit;
                "ROLLBACK"
            }
            TransactionCommand::Set(modes) => {
                self.warn_outside_block("SET TRANSACTION");
                self.state.set_modes(*modes)?;
                "SET"
            }
            TransactionCommand::SetDefaults(modes) => {
                let flag = |on: bool| if on { "on" } else { "off" };
                let values =
                    [modes.isolation.map(Isolation::name), modes.read_only.map(flag), modes.deferrable.map(flag)];
                for (name, text) in
                    ["isolation", "read_only", "deferrable"].into_iter().zip(values).filter(|(_, text)| text.is_some())
                {
                    self.state.set(&format!("default_transaction_{name}"), text, false)?;
                }
                "SET"
            }
        };
        self.state.characteristics.update(|now| Characteristics { in_savepoint: !self.savepoints.is_empty(), ..now });
        Ok(tag.into())
    }

    fn finish(&mut self, commit: bool, chain: bool) -> Result<&'static str> {
        let tag = if commit { "COMMIT" } else { "ROLLBACK" };
        if chain {
            self.require_block(&format!("{tag} AND CHAIN"))?;
        } else if self.block == Block::Implicit {
            self.state
                .notice(Notice::warning(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress"));
        }
        let Characteristics { isolation, read_only, deferrable, .. } = self.state.characteristics.get();
        if commit {
            self.commit()?;
        } else {
            self.roll_back();
        }
        if chain {
            self.begin();
            self.block = Block::Explicit;
            self.state.set_modes(TransactionModes {
                isolation: Some(isolation),
                read_only: Some(read_only),
                deferrable: Some(deferrable),
            })?;
        }
        Ok(tag)
    }
}
