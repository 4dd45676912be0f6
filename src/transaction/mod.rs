//! What belongs to a transaction, and not to the connection that runs it.
//!
//! A [`SqlTransaction`] holds its changes to rows, its locks, its changes to the catalog and its snapshots. It refers
//! to no session, so any thread that is given it can commit it or roll it back.

mod catalog_view;
mod characteristics;
mod rollback;
mod snapshot;
#[cfg(test)]
mod tests;

use std::cell::{Cell, Ref, RefCell};
use std::sync::Arc;

use catalog_view::CatalogView;
pub(crate) use characteristics::Characteristics;
use cottle_catalog::{Catalog, Change, StorageResult};
use cottle_parser::command::TransactionModes;
use cottle_storage::{Lsn, Reading, Savepoint, Transaction};
use cottle_types::{Oid, Result};
pub(crate) use rollback::{Transactional, transactional_parts};
use snapshot::FixedSnapshot;

use crate::cluster::Cluster;
use crate::database::{Database, Exported};
use crate::usage::Retired;

/// A transaction in one database. After a commit or a rollback the same value serves the next one.
pub(crate) struct SqlTransaction {
    /// Its changes to rows, and its locks.
    storage: Arc<Transaction>,
    database: Arc<Database>,
    catalog: RefCell<CatalogView>,
    characteristics: Cell<Characteristics>,
    snapshot: RefCell<Option<FixedSnapshot>>,
    exported: RefCell<Vec<Arc<Exported>>>,
}

impl SqlTransaction {
    /// Nothing else may write through `storage`.
    pub fn new(storage: Arc<Transaction>, database: Arc<Database>) -> Self {
        Self {
            storage,
            database,
            catalog: RefCell::default(),
            characteristics: Cell::default(),
            snapshot: RefCell::default(),
            exported: RefCell::default(),
        }
    }

    /// Starts the next transaction.
    #[inline]
    pub fn begin(&self, characteristics: Characteristics) {
        self.characteristics.set(characteristics);
        self.storage.begin();
    }

    /// The transaction as storage knows it, through which rows are read, written and locked.
    #[inline]
    pub fn storage(&self) -> &Transaction {
        &self.storage
    }

    /// Its isolation level and modes as they are now.
    #[inline]
    pub fn characteristics(&self) -> Characteristics {
        self.characteristics.get()
    }

    /// SET TRANSACTION. It fails for a change that comes too late.
    pub fn set_modes(&self, modes: TransactionModes) -> Result<()> {
        self.characteristics.set(self.characteristics.get().with_modes(modes)?);
        Ok(())
    }

    /// Puts back a mode that was in force earlier, which is never too late.
    pub fn restore_read_only(&self, read_only: bool) {
        self.characteristics.update(|now| Characteristics { read_only, ..now });
    }

    /// See [`Characteristics::in_savepoint`].
    pub fn set_in_savepoint(&self, in_savepoint: bool) {
        self.characteristics.update(|now| Characteristics { in_savepoint, ..now });
    }

    /// Takes in what others have committed to the catalog, if anything, and says from where in the log that is durable.
    /// A caller that already has a borrow goes on with that catalog, whatever another has just committed.
    #[inline]
    pub fn catch_up(&self) -> Option<Lsn> {
        if self.catalog.borrow().is_current(&self.database) {
            return None;
        }
        self.catalog.try_borrow_mut().ok().map(|mut view| view.catch_up(&self.database))
    }

    /// The catalog as of the last [`SqlTransaction::catch_up`], with the transaction's own changes.
    #[inline]
    pub fn catalog(&self) -> Ref<'_, Arc<Catalog>> {
        Ref::map(self.catalog.borrow(), CatalogView::catalog)
    }

    /// Changes the catalog, for this transaction alone until it commits. The caller has locked what it changes.
    pub fn change(&self, change: Change) {
        self.catalog.borrow_mut().change(change);
    }

    /// Its changes to the catalog, in order.
    #[inline]
    pub fn changes(&self) -> Ref<'_, [Change]> {
        Ref::map(self.catalog.borrow(), CatalogView::changes)
    }

    /// Commits the rows together with `changes`, the final form of those to the catalog. The locks go only once the
    /// changes are published. After an error the transaction is still open.
    #[inline]
    pub fn commit(&self, cluster: &Cluster, changes: &[Change], synchronous: bool) -> Result<()> {
        if changes.is_empty() {
            return self.storage.commit(synchronous).sql();
        }
        let catalog = self.catalog().clone();
        let lasting: Vec<&Change> = changes.iter().filter(|change| !is_temporary(&catalog, change)).collect();
        let written = cluster.store.write(&self.storage, self.database.oid, &lasting)?;
        let retired = Retired::by(changes, &self.database.catalog().0, &catalog, &cluster.storage);
        self.storage.commit_keeping_locks(synchronous).sql()?;
        self.database.usage.carry(retired);
        cluster.store.committed(written);
        cluster.publish(&self.database, changes, self.storage.owed(false));
        self.catalog.borrow_mut().forget_changes();
        self.storage.release_locks();
        Ok(())
    }

    #[inline]
    fn end(&self) {
        self.catalog.borrow_mut().forget_changes();
        self.snapshot.take();
        self.exported.take();
    }
}

/// A transaction as it was at a savepoint.
pub(crate) struct TransactionMark {
    storage: Savepoint,
    catalog: catalog_view::Mark,
    read_only: bool,
}

impl Transactional for SqlTransaction {
    type Mark = TransactionMark;

    fn mark(&self, _: usize) -> TransactionMark {
        TransactionMark {
            storage: self.storage.savepoint(),
            catalog: self.catalog.borrow().mark(),
            read_only: self.characteristics.get().read_only,
        }
    }

    fn release(&self, mark: &TransactionMark) {
        self.restore_read_only(mark.read_only);
    }

    fn roll_back_to(&self, mark: &TransactionMark) -> Result<()> {
        // The client has seen what was read, so at degree 3 it stays locked.
        let keeps_locks = self.characteristics.get().reading == Some(Reading::HeldLocks);
        let undone = self.storage.rollback_to(&mark.storage, keeps_locks);
        self.catalog.borrow_mut().roll_back_to(&mark.catalog);
        self.restore_read_only(mark.read_only);
        undone.sql()
    }

    fn roll_back_all(&self) -> Result<()> {
        let undone = self.storage.rollback();
        self.end();
        undone.sql()
    }

    #[inline]
    fn after_commit(&self) {
        self.end();
    }
}

/// The name of a session's temporary schema is this and its process ID.
pub(crate) const TEMPORARY_PREFIX: &str = "pg_temp_";

/// Whether it is any session's temporary schema.
pub(crate) fn is_temporary_schema(catalog: &Catalog, schema: Oid) -> bool {
    catalog.object(schema).is_some_and(|schema| schema.name().starts_with(TEMPORARY_PREFIX))
}

/// Whether the change is to a temporary object, and so is published but not stored.
fn is_temporary(catalog: &Catalog, change: &Change) -> bool {
    match change {
        Change::Put(object) => {
            let whole = object.table().map_or(Some(object), |table| catalog.object(table));
            whole.is_none_or(|whole| is_temporary_schema(catalog, whole.schema()))
        }
        Change::Analyzed(statistics) => {
            catalog.relation(statistics.table).is_some_and(|relation| relation.table.is_temporary())
        }
        Change::Remove(_) | Change::Access(_) => false,
    }
}
