//! The catalog as one transaction sees it: what is committed, with its own changes on top.

use std::sync::Arc;

use cottle_catalog::{Catalog, Change};
use cottle_storage::Lsn;

use crate::cluster::Database;

#[derive(Default)]
pub(super) struct CatalogView {
    /// The database's generation when it last caught up.
    generation: Option<u64>,
    /// The committed catalog that `catalog` was made from.
    base: Arc<Catalog>,
    pub catalog: Arc<Catalog>,
    pub changes: Vec<Change>,
}

/// The view at a savepoint. Rolling back puts it back, so that no change is applied a second time.
pub(super) struct Mark(Option<Saved>);

struct Saved {
    generation: Option<u64>,
    base: Arc<Catalog>,
    catalog: Arc<Catalog>,
    changes: usize,
}

impl CatalogView {
    #[inline]
    pub fn is_current(&self, database: &Database) -> bool {
        self.generation == Some(database.generation())
    }

    /// Takes in what has been committed, and gives the log position from which that is durable.
    pub fn catch_up(&mut self, database: &Database) -> Lsn {
        self.generation = Some(database.generation());
        let (committed, durable_at) = database.catalog();
        if self.changes.is_empty() {
            self.catalog = committed.clone();
        } else {
            Arc::make_mut(&mut self.catalog).rebase(&self.base, &committed);
        }
        self.base = committed;
        durable_at
    }

    pub fn change(&mut self, change: Change) {
        Arc::make_mut(&mut self.catalog).apply(&change);
        self.changes.push(change);
    }

    pub fn mark(&self) -> Mark {
        Mark((!self.changes.is_empty()).then(|| Saved {
            generation: self.generation,
            base: self.base.clone(),
            catalog: self.catalog.clone(),
            changes: self.changes.len(),
        }))
    }

    pub fn roll_back_to(&mut self, mark: &Mark) {
        match &mark.0 {
            None => self.forget_changes(),
            Some(saved) if saved.changes < self.changes.len() => {
                self.generation = saved.generation;
                self.base = saved.base.clone();
                self.catalog = saved.catalog.clone();
                self.changes.truncate(saved.changes);
            }
            Some(_) => {}
        }
    }

    #[inline]
    pub fn forget_changes(&mut self) {
        if !self.changes.is_empty() {
            self.changes = Vec::new();
            self.catalog = self.base.clone();
        }
    }
}
