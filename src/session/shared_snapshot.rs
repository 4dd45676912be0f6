//! `pg_export_snapshot` and SET TRANSACTION SNAPSHOT, by which the workers of a parallel dump read one state.

use std::sync::{Arc, Weak};

use cottle_catalog::Catalog;
use cottle_parser::command::Isolation;
use cottle_storage::{Reading, Snapshot};
use cottle_types::{Error, Result, bail, error};

use super::SessionState;

/// It lasts as long as the transaction that exported it.
pub(crate) struct Exported {
    name: String,
    snapshot: Snapshot,
    catalog: Arc<Catalog>,
}

/// The snapshots that one database's sessions offer.
pub(crate) type Exports = parking_lot::Mutex<Vec<Weak<Exported>>>;

impl SessionState {
    pub fn export_snapshot(&self) -> Result<String> {
        if self.characteristics.get().in_savepoint {
            bail!(ACTIVE_SQL_TRANSACTION, "cannot export a snapshot from a subtransaction");
        }
        let snapshot = self.snapshot(false);
        if !matches!(snapshot.reading(), Reading::Statement | Reading::Transaction) {
            return Err(Error::unsupported(
                "exporting a snapshot from a transaction that reads by locks or uncommitted rows",
            ));
        }
        let catalog = self.snapshot_catalog.borrow().clone().unwrap_or_else(|| self.backend.database.catalog().0);
        let name = format!("{:08X}-{:08X}-1", self.backend.process_id(), fastrand::u32(..));
        let exported = Arc::new(Exported { name: name.clone(), snapshot, catalog });
        let offers = &mut *self.backend.database.exports.lock();
        offers.retain(|offer| offer.strong_count() > 0);
        offers.push(Arc::downgrade(&exported));
        self.exported.borrow_mut().push(exported);
        Ok(name)
    }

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
        let found =
            self.backend.database.exports.lock().iter().filter_map(Weak::upgrade).find(|offer| offer.name == name);
        let exported = found.ok_or_else(|| error!(UNDEFINED_OBJECT, "snapshot \"{name}\" does not exist"))?;
        self.reading();
        self.snapshot.replace(Some(self.transaction().adopt(&exported.snapshot)));
        self.snapshot_catalog.replace(Some(exported.catalog.clone()));
        Ok(())
    }
}
