//! What EXPLAIN ANALYZE adds to a plan.

use std::time::Duration;

use super::{Detail, Entry};
use crate::plan::{Node, NodeCounts, Operator};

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

/// The start-up time, total time and rows of an average run, and the number of runs.
fn averages(counts: &NodeCounts) -> [String; 4] {
    let loops = counts.loops.max(1) as f64;
    let [startup, total] = [counts.startup, counts.total].map(|time| milliseconds(time.div_f64(loops)));
    [startup, total, format!("{:.2}", counts.rows as f64 / loops), counts.loops.to_string()]
}

/// The counts as the text format shows them.
pub(super) fn counts_text(counts: &NodeCounts, timed: bool) -> String {
    let [startup, total, rows, loops] = averages(counts);
    match (counts.loops, timed) {
        (0, _) => " (never executed)".to_owned(),
        (_, true) => format!(" (actual time={startup}..{total} rows={rows} loops={loops})"),
        (_, false) => format!(" (actual rows={rows} loops={loops})"),
    }
}

/// The same as the other formats' members.
pub(super) fn counts_members(counts: &NodeCounts, timed: bool) -> impl Iterator<Item = (&'static str, String)> + use<> {
    let names = ["Actual Startup Time", "Actual Total Time", "Actual Rows", "Actual Loops"];
    names.into_iter().zip(averages(counts)).skip(if timed { 0 } else { 2 })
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
            ("Rows Joined by Hashing", counts.hashed),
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
