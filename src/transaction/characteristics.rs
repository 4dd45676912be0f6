//! A transaction's isolation level and modes, and when they may still change.

use cottle_parser::command::{Isolation, TransactionModes};
use cottle_storage::Reading;
use cottle_types::{Result, bail};

/// What BEGIN and SET TRANSACTION choose, and what then keeps them from choosing again.
#[derive(Clone, Copy, Default)]
pub(crate) struct Characteristics {
    pub isolation: Isolation,
    pub read_only: bool,
    pub deferrable: bool,
    /// When the transaction began, which is what `now()` gives.
    pub started: i64,
    /// Fixed by the first query.
    pub reading: Option<Reading>,
    /// Whether the client has a savepoint open. Those of routines do not count.
    pub in_savepoint: bool,
}

impl Characteristics {
    /// The modes that a chained transaction takes over.
    pub fn modes(self) -> TransactionModes {
        let Self { isolation, read_only, deferrable, .. } = self;
        TransactionModes { isolation: Some(isolation), read_only: Some(read_only), deferrable: Some(deferrable) }
    }

    /// How a transaction at this level reads.
    pub(super) fn suitable_reading(self) -> Reading {
        match self.isolation {
            Isolation::ReadUncommitted => Reading::Dirty,
            Isolation::ReadCommitted => Reading::Statement,
            // Under two-phase locking commit order is a serial order, so any snapshot is a serial state.
            Isolation::Serializable if !self.read_only => Reading::HeldLocks,
            Isolation::Serializable | Isolation::RepeatableRead => Reading::Transaction,
        }
    }

    /// Fails if it is too late for the change.
    pub(super) fn with_modes(mut self, modes: TransactionModes) -> Result<Self> {
        let is_late = self.reading.is_some() || self.in_savepoint;
        if is_late && modes.isolation.is_some_and(|isolation| isolation != self.isolation) {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION ISOLATION LEVEL must be called before any query or savepoint"
            );
        }
        if is_late && self.read_only && modes.read_only == Some(false) {
            bail!(ACTIVE_SQL_TRANSACTION, "transaction read-write mode must be set before any query or savepoint");
        }
        if is_late && modes.deferrable.is_some() {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION [NOT] DEFERRABLE must be called before any query or savepoint"
            );
        }
        self.isolation = modes.isolation.unwrap_or(self.isolation);
        self.read_only = modes.read_only.unwrap_or(self.read_only);
        self.deferrable = modes.deferrable.unwrap_or(self.deferrable);
        Ok(self)
    }
}
