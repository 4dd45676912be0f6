//! The storage system: rows and index entries as bytes, under transactions. It knows no SQL.
//!
//! [`Storage::open`] takes the last checkpoint's image and repeats the log (`restart`). Each connection gets a
//! [`Transaction`], and each statement a [`Snapshot`] whose [`Reading`] is its degree of isolation.
//!
//! | To | Call | Which locks |
//! | --- | --- | --- |
//! | Scan a table | [`Heap::start_scan`], [`Heap::scan`] | at degree 3, the predicate |
//! | Scan an index | [`Tree::start_scan`], [`Tree::scan`] | at degree 3, the key range |
//! | Read a row by TID | [`Heap::fetch`] | at degree 3, the row |
//! | Insert | [`Heap::insert_all`], then [`Tree::insert`] for each index | the row and its entries |
//! | Update or delete | [`Heap::change`], then [`Tree::delete`] and [`Tree::insert`] | the row and its entries |
//! | Lock a row | [`Heap::lock_row`] | the row |
//!
//! Reads hand out copies in [`Records`], so the caller never holds a latch, and any call may wait for a lock by
//! suspending its fiber. The caller takes the table locks. A write changes its page in place (`heap`, `tree`,
//! `pool`), appends the difference to the log (`log`), and stamps the row with that record's position
//! (`stamp`). The stamp is the row's lock (`lock`) and the way to its older versions, and the same record
//! serves redo and undo. [`Transaction::commit`] does not wait for the disk: the caller awaits
//! [`Transaction::owed`] before it replies. In the background, `purge` frees what no snapshot sees and
//! `checkpoint` writes changed pages beside their shadows (`segment`), then switches the root (`root`).
//! Each change is first admitted against the disk's room (`admission`), of which a reserve is kept (`space`).

mod admission;
#[deny(clippy::wildcard_enum_match_arm)]
pub mod backup;
mod check;
mod checkpoint;
mod codec;
pub mod disk;
mod engine;
mod error;
#[deny(clippy::wildcard_enum_match_arm)]
mod heap;
mod id;
mod keepers;
mod kept_log;
mod lock;
#[deny(clippy::wildcard_enum_match_arm)]
mod log;
mod pool;
mod processor;
#[deny(clippy::wildcard_enum_match_arm)]
mod purge;
mod records;
#[deny(clippy::wildcard_enum_match_arm)]
mod restart;
mod retirement;
mod root;
mod segment;
pub mod sort;
mod space;
mod spill;
mod stamp;
mod storage;
mod tally;
mod traffic;
#[deny(clippy::wildcard_enum_match_arm)]
mod transaction;
#[deny(clippy::wildcard_enum_match_arm)]
mod tree;
mod usage;

pub use error::{Error, Interruption, Result};
pub use heap::page::MAX_RECORD;
pub use heap::{
    Backdater, Heap, HeapScan, History, LARGE_POINTER, Lifetime, Outcome, RowChange, STRIPE_PAGES, Scratch,
    StripeVersion,
};
pub use id::{Lsn, SegmentId, Tid, TransactionId};
pub use lock::{Endless, LockStatus, LockTag, LockerId, Patience, Predicate, RowLockMode, TableLockMode, WaitPolicy};
pub use log::record::SkippableKind;
pub use records::Records;
pub use root::FORMAT_VERSION;
pub use sort::SpillSpace;
pub use spill::SpillAccount;
pub use storage::{Counters, Holdings, Options, Storage};
pub use tally::Tally;
pub use traffic::PageTraffic;
pub use transaction::{LockScope, Reading, Savepoint, Snapshot, Transaction};
pub use tree::{EntryList, MAX_KEY, Tree, TreeCursor, past_prefix};
pub use usage::{Usage, Use};

pub const PAGE_SIZE: usize = 8192;
