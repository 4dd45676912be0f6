//! What a transaction reads: a snapshot for each statement or one for all, which it may share with other sessions.

use std::sync::Arc;

use cottle_catalog::Catalog;
use cottle_parser::command::Isolation;
use cottle_storage::{Heap, Reading, Snapshot, Tree};
use cottle_types::{Error, Result, bail, error};

use super::{Characteristics, SqlTransaction};
use crate::database::Exported;

/// The one snapshot of a transaction that has one.
pub(super) struct FixedSnapshot {
    rows: Snapshot,
    /// The catalog as it was when the snapshot was taken.
    catalog: Arc<Catalog>,
}

impl SqlTransaction {
    /// How the transaction reads. The first call fixes that. If it is by one snapshot, the call takes it, and asks for
    /// the `catalog` that goes with it.
    #[inline]
    pub fn fix_reading(&self, catalog: impl FnOnce() -> Arc<Catalog>) -> Reading {
        let characteristics = self.characteristics.get();
        if let Some(reading) = characteristics.reading {
            return reading;
        }
        let reading = characteristics.suitable_reading();
        if reading == Reading::Transaction {
            self.snapshot.replace(Some(FixedSnapshot { rows: self.storage.snapshot(reading), catalog: catalog() }));
        }
        self.characteristics.set(Characteristics { reading: Some(reading), ..characteristics });
        reading
    }

    /// A snapshot for the next statement. It is a new one that reads in this way, unless the transaction has its own.
    #[inline]
    pub fn statement_snapshot(&self, reading: Reading) -> Snapshot {
        match &*self.snapshot.borrow() {
            Some(fixed) => self.storage.renew(&fixed.rows),
            None => self.storage.snapshot(reading),
        }
    }

    /// False if the transaction's own snapshot is older than the index.
    #[inline]
    pub fn can_read(&self, tree: &Tree) -> bool {
        self.snapshot
            .borrow()
            .as_ref()
            .is_none_or(|fixed| tree.is_readable(&fixed.rows) || tree.is_readable(&self.storage.renew(&fixed.rows)))
    }

    /// Lets the transaction's own snapshot read an index that it has just begun to build, unless it sees other rows in
    /// the heap than the index will have.
    pub fn adopt_index(&self, tree: &Tree, heap: &Heap) -> cottle_storage::Result<()> {
        let fixed = self.snapshot.borrow().as_ref().map(|fixed| fixed.rows.clone());
        fixed.map_or(Ok(()), |fixed| tree.admit_if_unchanged(heap, &fixed))
    }

    /// The catalog as of the transaction's own snapshot, if it has one.
    pub fn snapshot_catalog(&self) -> Option<Arc<Catalog>> {
        self.snapshot.borrow().as_ref().map(|fixed| fixed.catalog.clone())
    }

    /// Offers a snapshot to other sessions until the transaction ends, and gives its name.
    pub fn export(&self, snapshot: Snapshot, process_id: i32) -> Result<String> {
        if self.characteristics.get().in_savepoint {
            bail!(ACTIVE_SQL_TRANSACTION, "cannot export a snapshot from a subtransaction");
        }
        if !matches!(snapshot.reading(), Reading::Statement | Reading::Transaction) {
            return Err(Error::unsupported(
                "exporting a snapshot from a transaction that reads by locks or uncommitted rows",
            ));
        }
        let catalog = self.snapshot_catalog().unwrap_or_else(|| self.database.catalog().0);
        let name = format!("{process_id:08X}-{:08X}-1", fastrand::u32(..));
        let exported = Arc::new(Exported { name: name.clone(), snapshot, catalog });
        self.database.exports.offer(&exported);
        self.exported.borrow_mut().push(exported);
        Ok(name)
    }

    /// SET TRANSACTION SNAPSHOT.
    pub fn import_snapshot(&self, name: &str) -> Result<()> {
        let now = self.characteristics.get();
        if now.reading.is_some() || now.in_savepoint {
            bail!(ACTIVE_SQL_TRANSACTION, "SET TRANSACTION SNAPSHOT must be called before any query");
        }
        if now.isolation != Isolation::RepeatableRead && !(now.isolation == Isolation::Serializable && now.read_only) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a snapshot-importing transaction must be REPEATABLE READ or SERIALIZABLE READ ONLY"
            );
        }
        let found = self.database.exports.find(name);
        let exported = found.ok_or_else(|| error!(UNDEFINED_OBJECT, "snapshot \"{name}\" does not exist"))?;
        self.fix_reading(|| exported.catalog.clone());
        let rows = self.storage.adopt(&exported.snapshot);
        self.snapshot.replace(Some(FixedSnapshot { rows, catalog: exported.catalog.clone() }));
        Ok(())
    }
}
