//! What a nested loop's right side has given for each set of parameters, so that a lateral query runs once for each.

use std::ops::Range;

use cottle_types::Batch;

use crate::Context;
use crate::machine::{BATCH_BYTES, Register, Registers};
use crate::memory::Reservation;
use crate::rows::{KeyTable, append_range, write_value};

/// A loop with no more runs than this pays nothing.
const FEW_RUNS: usize = 16;

/// After so many runs, it gives up unless one in [`LEAST_SHARE`] has been spared.
const TRIAL_RUNS: usize = 4096;
const LEAST_SHARE: usize = 16;

/// A run with more rows than this is not kept.
const LONGEST_RUN: usize = 256;

/// The runs of one execution.
#[derive(Default)]
pub(super) struct RunMemory {
    execution: u64,
    /// The parameters of each run. Equal values that print differently, as 1.0 and 1.00 do, have different bytes.
    parameters: KeyTable,
    signature: Vec<u8>,
    /// By the number of their parameters, where in `rows` the complete runs are.
    runs: Vec<Option<Range<usize>>>,
    rows: Batch,
    /// The run that is being kept, and its first row.
    current: Option<(usize, usize)>,
    reservation: Reservation,
    made: usize,
    spared: usize,
}

impl RunMemory {
    /// For rows like those of an empty batch.
    pub fn new(rows: Batch) -> RunMemory {
        RunMemory { rows, ..RunMemory::default() }
    }

    /// Adds to `out` the rows of an earlier run for the same parameters, and says how many they are. If there was none, the
    /// run that follows may be kept.
    pub fn recall(
        &mut self,
        execution: u64,
        parameters: impl Iterator<Item = Register>,
        registers: &Registers,
        out: &mut Batch,
        context: &Context<'_>,
    ) -> Option<usize> {
        self.abandon();
        if std::mem::replace(&mut self.execution, execution) != execution {
            self.forget();
            (self.made, self.spared) = (0, 0);
        }
        if self.made < FEW_RUNS || (self.made >= TRIAL_RUNS && self.spared < self.made / LEAST_SHARE) {
            self.made += 1;
            return None;
        }
        let size = self.rows.memory_size() + self.parameters.memory_size() + size_of_val(&self.runs[..]);
        if !self.reservation.allows(size, context.work_mem.min(BATCH_BYTES), context) {
            self.forget();
        }
        self.signature.clear();
        parameters.for_each(|register| write_value(&registers[register], 0, &mut self.signature));
        let number = self.parameters.insert_bytes(&self.signature) as usize;
        self.runs.resize(self.parameters.len(), None);
        let Some(run) = self.runs[number].clone() else {
            self.made += 1;
            self.current = Some((number, self.rows.rows));
            return None;
        };
        self.spared += 1;
        out.columns.iter_mut().zip(&self.rows.columns).for_each(|(to, from)| to.extend_from(from, run.clone()));
        out.rows += run.len();
        Some(run.len())
    }

    /// Takes the next `rows` rows of the current run, and whether they are its last.
    pub fn note(&mut self, registers: &Registers, columns: &[Register], rows: usize, is_last: bool) {
        let Some((number, first)) = self.current else { return };
        if self.rows.rows - first + rows > LONGEST_RUN || self.rows.memory_size() > BATCH_BYTES {
            return self.abandon();
        }
        if rows > 0 {
            append_range(&mut self.rows, registers, columns, 0..rows);
        }
        if is_last {
            self.runs[number] = Some(first..self.rows.rows);
            self.current = None;
        }
    }

    /// Drops the rows of a run that has not come to its end.
    fn abandon(&mut self) {
        if let Some((_, first)) = self.current.take() {
            self.rows.columns.iter_mut().for_each(|column| column.truncate(first));
            self.rows.rows = first;
        }
    }

    fn forget(&mut self) {
        if !self.runs.is_empty() {
            self.parameters.clear();
            self.runs.clear();
            self.rows.clear();
            self.reservation.shrink_to(0);
        }
    }
}
