//! Counts the rows of scans and joins, so that a plan whose estimates were far off can be corrected.

use cottle_plan::{Node, Observation, Subject};

use crate::machine::Machine;

/// An estimate is far off when it is wrong by this factor, and by this many rows over all runs.
const SURPRISING_FACTOR: f64 = 10.0;
const SURPRISING_ROWS: f64 = 1000.0;

/// One node's rows in the current execution.
#[derive(Clone, Copy)]
pub(crate) struct Tally {
    subject: Subject,
    /// In one run.
    expected: f64,
    pub rows: u64,
    pub runs: u64,
    /// The runs that were read to their end, with no rows held back for a join above.
    pub whole_runs: u64,
    /// Whether helper threads yield some of its rows.
    pub is_shared: bool,
}

impl Tally {
    pub fn clear(&mut self) {
        (self.rows, self.runs, self.whole_runs, self.is_shared) = (0, 0, 0, false);
    }

    fn surprise(&self) -> Option<Observation> {
        let (seen, expected) = (self.rows as f64, self.expected * self.runs as f64);
        if (seen - expected).abs() < SURPRISING_ROWS {
            return None;
        }
        let is_fewer = self.whole_runs == self.runs && expected > SURPRISING_FACTOR * seen.max(self.runs as f64);
        let observation = Observation { subject: self.subject, rows: seen / self.runs as f64 };
        (seen > SURPRISING_FACTOR * expected || is_fewer).then_some(observation)
    }
}

impl Machine {
    /// The place among the tallies for a node whose rows are to be counted.
    pub fn add_tally(&mut self, node: &Node) -> Option<usize> {
        let (subject, expected) = (node.subject?, node.estimate.rows);
        self.tallies.push(Tally { subject, expected, rows: 0, runs: 0, whole_runs: 0, is_shared: false });
        Some(self.tallies.len() - 1)
    }

    /// Adds a helper thread's share of the rows.
    pub fn add_tallies(&mut self, helper: &[Tally]) {
        for ours in self.tallies.iter_mut().filter(|ours| ours.is_shared) {
            ours.rows += helper.iter().find(|theirs| theirs.subject == ours.subject).map_or(0, |theirs| theirs.rows);
        }
    }

    /// The estimates that this execution has found far off.
    pub fn surprises(&self) -> Vec<Observation> {
        self.tallies.iter().filter_map(Tally::surprise).collect()
    }
}
