//! The catalog as one transaction sees it: what is committed, with its own changes on top.

use std::sync::Arc;

use cottle_catalog::{Catalog, Change};
use cottle_storage::Lsn;

use crate::database::Database;

/// A private copy of the catalog, which shares structure with the committed one.
#[derive(Default)]
pub(super) struct CatalogView {
    /// The database's generation when it last caught up.
    generation: Option<u64>,
    /// The committed catalog that `catalog` was made from.
    base: Arc<Catalog>,
    catalog: Arc<Catalog>,
    changes: Vec<Change>,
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
    /// Whether nothing has been committed since it last caught up.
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

    /// The catalog as of the last catching up.
    #[inline]
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// What the transaction has changed, in order.
    #[inline]
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Applies a change to the copy, and keeps it for the commit.
    pub fn change(&mut self, change: Change) {
        Arc::make_mut(&mut self.catalog).apply(&change);
        self.changes.push(change);
    }

    /// The view as it is, for a savepoint.
    pub fn mark(&self) -> Mark {
        Mark((!self.changes.is_empty()).then(|| Saved {
            generation: self.generation,
            base: self.base.clone(),
            catalog: self.catalog.clone(),
            changes: self.changes.len(),
        }))
    }

    /// Takes back the changes since a mark.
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

    /// Goes back to the committed catalog.
    #[inline]
    pub fn forget_changes(&mut self) {
        if !self.changes.is_empty() {
            self.changes = Vec::new();
            self.catalog = self.base.clone();
        }
    }
}
