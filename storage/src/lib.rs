//! The storage system.
#![allow(dead_code)]
mod id;
mod lock;
pub mod sort;
pub use id::{Lsn, SegmentId, Tid, TransactionId};
pub use lock::{RowLockMode, TableLockMode, WaitPolicy};
