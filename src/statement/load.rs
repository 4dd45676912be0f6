//! Runs an INSERT whose rows come from outside the executor, as those of COPY do.

use std::cell::RefCell;

use cottle_catalog::Table;
use cottle_executor::Host;
use cottle_types::{Batch, Result};

use super::{Execution, SessionState};

/// Supplies a plan's external rows from a closure.
struct Feed<'a, F> {
    state: &'a SessionState,
    fill: RefCell<F>,
}

impl<F: FnMut(&mut Batch) -> Result<bool>> Host for Feed<'_, F> {
    fn virtual_rows(&self, read: &cottle_executor::VirtualRead<'_>) -> Result<Option<Batch>> {
        self.state.virtual_rows(read)
    }

    fn may_read(&self, table: &Table, columns: &[usize]) -> bool {
        self.state.may_select(table, columns)
    }

    fn reactions(&self) -> Result<&dyn cottle_executor::Reactions> {
        Ok(self.state)
    }

    fn external_rows(&self, batch: &mut Batch) -> Result<bool> {
        self.fill.borrow_mut()(batch)
    }
}

/// Inserts the batches that `fill` makes, and says how many rows they held.
pub(crate) fn load(
    state: &SessionState,
    mut execution: Execution,
    fill: impl FnMut(&mut Batch) -> Result<bool>,
) -> Result<u64> {
    let feed = Feed { state, fill: RefCell::new(fill) };
    while execution.next(state, &feed)?.is_some() {}
    Ok(execution.finish().rows.unwrap_or_default())
}
