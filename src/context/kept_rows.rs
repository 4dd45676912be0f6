//! The rows of a system catalog, kept from one scan to the next.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_catalog::Catalog;
use cottle_types::{Batch, Result};

/// All rows of a system catalog that depends on nothing but the definitions.
#[derive(Default)]
pub(crate) struct KeptRows(RefCell<Option<Described>>);

struct Described {
    catalog: Arc<Catalog>,
    rows: Batch,
}

impl KeptRows {
    /// Some columns of the rows that describe `catalog`. `read_all` is called only if those rows are not at hand.
    pub fn columns(
        &self,
        catalog: Arc<Catalog>,
        positions: &[usize],
        read_all: impl FnOnce() -> Result<Batch>,
    ) -> Result<Batch> {
        let all = match self.0.take().filter(|kept| Arc::ptr_eq(&kept.catalog, &catalog)) {
            Some(kept) => kept.rows,
            None => read_all()?,
        };
        let columns = positions.iter().map(|position| all.columns[*position].clone()).collect();
        let wanted = Batch { columns, rows: all.rows };
        self.0.replace(Some(Described { catalog, rows: all }));
        Ok(wanted)
    }

    /// Gives the memory back.
    pub fn forget(&self) {
        self.0.take();
    }
}
