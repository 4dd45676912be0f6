//! What the caller lends to an execution.

use std::sync::Arc;

use cottle_catalog::{Table, sql_error};
use cottle_storage::sort::Sorter;
use cottle_storage::{Snapshot, SpillSpace, Transaction};
use cottle_types::{Batch, Environment, Error, Result, Value};

use crate::{ColumnCache, MemoryPool, Parallelism};

/// It may be made anew for each call, but with the same snapshot and parameters throughout an execution.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub transaction: &'a Transaction,
    pub snapshot: &'a Snapshot,
    pub parameters: &'a [Value],
    pub environment: &'a dyn Environment,
    pub host: &'a dyn Host,
    /// The bytes that each sort, hash table or store of rows may hold before it spills.
    pub work_mem: usize,
    pub spill: &'a dyn SpillSpace,
}

/// What a scan wants of a relation whose rows are computed.
pub struct VirtualRead<'a> {
    pub table: &'a Table,
    /// The positions of the columns to give.
    pub columns: &'a [usize],
    /// Only the rows that have one of these values at this position are wanted.
    pub key: Option<(usize, &'a [Value])>,
}

/// What only the server can supply.
pub trait Host {
    /// A system relation's rows, or `None` if it cannot find them by that key.
    fn virtual_rows(&self, read: &VirtualRead<'_>) -> Result<Option<Batch>>;

    /// Fills an empty `batch` with the next rows for the plan's external node, or returns false at their end.
    fn external_rows(&self, batch: &mut Batch) -> Result<bool>;

    /// Whether the user may select these columns, so that an error may show their values. With none, the question is
    /// about the whole table.
    fn may_read(&self, table: &Table, columns: &[usize]) -> bool;

    /// Only a host that lets plans write has any.
    fn reactions(&self) -> Result<&dyn crate::Reactions> {
        Err(cottle_types::Error::internal("a plan cannot write here"))
    }

    /// By default only `work_mem` limits memory.
    fn memory_pool(&self) -> Option<&Arc<MemoryPool>> {
        None
    }

    fn column_cache(&self) -> Option<&Arc<ColumnCache>> {
        None
    }

    /// By default no scan has help.
    fn parallelism(&self) -> Parallelism {
        Parallelism::default()
    }
}

pub(crate) fn spill_error(error: std::io::Error) -> Error {
    sql_error(error.into())
}

impl Context<'_> {
    pub(crate) fn finish_sort(&self, sorter: &mut Sorter) -> Result<()> {
        if sorter.memory_size() > 1 << 20 {
            cottle_fiber::leave_worker();
        }
        let mut interruption = Ok(());
        let outcome = sorter.finish(self.spill, &mut || {
            interruption = self.environment.check_interrupt();
            interruption.is_ok()
        });
        interruption.and(outcome.map_err(spill_error))
    }
}
