//! The snapshots that `pg_export_snapshot` offers, by which the workers of a parallel dump read one state.

use std::sync::{Arc, Weak};

use cottle_catalog::Catalog;
use cottle_storage::Snapshot;
use parking_lot::Mutex;

/// A snapshot of rows and definitions. It lasts as long as the transaction that exported it.
pub(crate) struct Exported {
    pub name: String,
    pub snapshot: Snapshot,
    pub catalog: Arc<Catalog>,
}

/// The snapshots that one database's sessions offer.
#[derive(Default)]
pub(crate) struct Exports(Mutex<Vec<Weak<Exported>>>);

impl Exports {
    /// Offers a snapshot for as long as the caller keeps it.
    pub fn offer(&self, exported: &Arc<Exported>) {
        let offers = &mut *self.0.lock();
        offers.retain(|offer| offer.strong_count() > 0);
        offers.push(Arc::downgrade(exported));
    }

    /// The snapshot of this name, if it is still offered.
    pub fn find(&self, name: &str) -> Option<Arc<Exported>> {
        self.0.lock().iter().filter_map(Weak::upgrade).find(|offer| offer.name == name)
    }
}
