//! What EXPLAIN ANALYZE adds to a plan.

use std::time::Duration;

use super::{Detail, Entry};
use crate::plan::{Node, Operator};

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
    /// How many threads helped to read its input.
    pub workers: u64,
    /// The pages that it and its inputs found in the buffer pool, and those that they read from disk.
    pub pages_hit: u64,
    pub pages_read: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Measurements<'a> {
    pub counts: Option<&'a dyn Fn(&Node) -> NodeCounts>,
    /// Whether to show each node's times.
    pub timing: bool,
    pub buffers: bool,
    pub planning_time: Option<Duration>,
    pub execution_time: Option<Duration>,
}

fn milliseconds(time: Duration) -> String {
    format!("{:.3}", time.as_secs_f64() * 1000.0)
}

impl Measurements<'_> {
    pub(super) fn summary(&self) -> impl Iterator<Item = (&'static str, String)> {
        let times = [("Planning Time", self.planning_time), ("Execution Time", self.execution_time)];
        times.into_iter().filter_map(|(name, time)| Some((name, milliseconds(time?))))
    }
}

impl NodeCounts {
    /// The start-up time, total time and rows of an average run, and the number of runs.
    fn averages(&self) -> [String; 4] {
        let loops = self.loops.max(1) as f64;
        let [startup, total] = [self.startup, self.total].map(|time| milliseconds(time.div_f64(loops)));
        [startup, total, format!("{:.2}", self.rows as f64 / loops), self.loops.to_string()]
    }

    pub(super) fn text(&self, timed: bool) -> String {
        let [startup, total, rows, loops] = self.averages();
        match (self.loops, timed) {
            (0, _) => " (never executed)".to_owned(),
            (_, true) => format!(" (actual time={startup}..{total} rows={rows} loops={loops})"),
            (_, false) => format!(" (actual rows={rows} loops={loops})"),
        }
    }

    pub(super) fn members(&self, timed: bool) -> impl Iterator<Item = (&'static str, String)> {
        let names = ["Actual Startup Time", "Actual Total Time", "Actual Rows", "Actual Loops"];
        names.into_iter().zip(self.averages()).skip(if timed { 0 } else { 2 })
    }
}

impl Entry {
    pub(super) fn measure(&mut self, node: &Node, measurements: &Measurements<'_>) {
        let Some(counts) = measurements.counts.map(|counts| counts(node)) else { return };
        (self.counts, self.timed) = (Some(counts), measurements.timing);
        let is_join = matches!(node.operator, Operator::Join(_));
        let removed = if is_join { "Rows Removed by Join Filter" } else { "Rows Removed by Filter" };
        let numbers = [
            (removed, counts.removed / counts.loops.max(1)),
            ("Rows from Column Cache", counts.cached / counts.loops.max(1)),
            ("Workers Launched", counts.workers),
        ];
        let numbers = numbers.into_iter().filter(|number| number.1 > 0);
        self.details.extend(numbers.map(|(label, number)| (label, Detail::Number(number))));
        let sizes =
            [("Memory Usage", counts.memory), ("Disk Usage", counts.spilled)].into_iter().filter(|size| size.1 > 0);
        self.details.extend(sizes.map(|(label, bytes)| (label, Detail::Kilobytes(bytes.div_ceil(1024)))));
        self.buffers = measurements.buffers.then_some((counts.pages_hit, counts.pages_read));
    }
}
