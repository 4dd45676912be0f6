//! Gives storage's errors their SQLSTATEs.

use cottle_storage::{Error as StorageError, Interruption};
use cottle_types::{Error, Result, SqlState};

pub fn sql_error(error: StorageError) -> Error {
    let state = match &error {
        StorageError::DiskFull => SqlState::DISK_FULL,
        StorageError::SpillLimit(_) => SqlState::CONFIGURATION_LIMIT_EXCEEDED,
        StorageError::Io(_) | StorageError::Stopped(_) | StorageError::Directory(_) => SqlState::IO_ERROR,
        StorageError::Damaged(..) | StorageError::DamagedLog(_) => SqlState::DATA_CORRUPTED,
        StorageError::NoSuchSegment(_) => SqlState::INTERNAL_ERROR,
        StorageError::HeldByBackup => SqlState::OBJECT_IN_USE,
        StorageError::PoolExhausted | StorageError::NoDescriptor => SqlState::INSUFFICIENT_RESOURCES,
        StorageError::RecordTooLarge(_) | StorageError::KeyTooLarge(_) => SqlState::PROGRAM_LIMIT_EXCEEDED,
        StorageError::Deadlock(cycle) => {
            return Error::new(SqlState::DEADLOCK_DETECTED, error.to_string()).with_detail(&**cycle);
        }
        StorageError::LockNotAvailable | StorageError::Interrupted(Interruption::LockTimeout) => {
            SqlState::LOCK_NOT_AVAILABLE
        }
        StorageError::Interrupted(Interruption::Cancelled | Interruption::StatementTimeout) => SqlState::QUERY_CANCELED,
        StorageError::Interrupted(Interruption::Terminated) => {
            return Error::new(SqlState::ADMIN_SHUTDOWN, error.to_string()).fatal();
        }
        StorageError::Interrupted(Interruption::KeptLog) => {
            return Error::new(SqlState::CONFIGURATION_LIMIT_EXCEEDED, error.to_string())
                .with_detail("Others have written more than max_kept_log_size since its first write or its snapshot.")
                .with_hint("End transactions sooner, or raise max_kept_log_size.")
                .fatal();
        }
        StorageError::Interrupted(Interruption::Disconnected) => {
            return Error::new(SqlState::CONNECTION_FAILURE, error.to_string()).fatal();
        }
        StorageError::ConcurrentUpdate | StorageError::ConcurrentDelete | StorageError::NewerThanSnapshot => {
            SqlState::SERIALIZATION_FAILURE
        }
    };
    Error::new(state, error.to_string())
}

pub trait StorageResult<T> {
    fn sql(self) -> Result<T>;

    /// For a call on a table or an index, which the error then names.
    fn sql_for(self, relation: &str) -> Result<T>;
}

impl<T> StorageResult<T> for cottle_storage::Result<T> {
    #[inline]
    fn sql(self) -> Result<T> {
        self.map_err(sql_error)
    }

    #[inline]
    fn sql_for(self, relation: &str) -> Result<T> {
        self.map_err(|error| naming(error, relation))
    }
}

#[cold]
fn naming(error: StorageError, relation: &str) -> Error {
    let addition = match error {
        StorageError::NewerThanSnapshot => " of",
        StorageError::Damaged(..) => ", in relation",
        StorageError::LockNotAvailable => " on row in relation",
        StorageError::KeyTooLarge(_) => " for index",
        _ => return sql_error(error),
    };
    let mut error = sql_error(error);
    error.message += &format!("{addition} \"{relation}\"");
    error
}
