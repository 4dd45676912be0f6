//! What the executor counts for EXPLAIN ANALYZE.

use std::time::Duration;

/// What a node did, in total over all its runs. Times include those of its inputs.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeCounts {
    pub loops: u64,
    pub rows: u64,
    /// The time before each run's first row.
    pub startup: Duration,
    pub total: Duration,
    /// Rows that the node's predicate or join condition rejected.
    pub removed: u64,
    /// Rows that a scan found in the column cache.
    pub cached: u64,
    /// The most memory that its sort or hash table held, and the most that it had on disk, in bytes.
    pub memory: u64,
    pub spilled: u64,
    /// The left rows that a nested loop looked up in a hash table, and not by running its right side.
    pub hashed: u64,
    /// How many threads helped to read its input.
    pub workers: u64,
    /// The pages that it and its inputs found in the buffer pool, and those that they read from disk.
    pub pages_hit: u64,
    pub pages_read: u64,
}
