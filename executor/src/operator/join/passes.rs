//! A join whose right rows fit in memory only a part at a time reads its left rows once for each part. This is what it
//! remembers of them from one pass to the next: a bit for each that has had a match.

use cottle_plan::JoinKind;

use super::{NO_ROW, Pairs};

#[derive(Default)]
pub(super) struct Passes {
    matched: Vec<u64>,
    /// The current batch, among all the left rows.
    batch: std::ops::Range<usize>,
    pub is_last: bool,
}

impl Passes {
    pub fn start(&mut self, is_last: bool) {
        (self.batch, self.is_last) = (0..0, is_last);
    }

    pub fn next_batch(&mut self, rows: usize) {
        self.batch = self.batch.end..self.batch.end + rows;
        self.matched.resize(self.matched.len().max(self.batch.end.div_ceil(64)), 0);
    }

    fn bit(&self, row: u32) -> (usize, u64) {
        let row = self.batch.start + row as usize;
        (row / 64, 1 << (row % 64))
    }

    /// Takes their candidates from the rows of the batch that have had a match, where one is all that they need.
    pub fn skip_matched(&self, candidates: &mut [u32]) {
        for (row, candidate) in (0..).zip(candidates) {
            let (word, bit) = self.bit(row);
            *candidate = if self.matched[word] & bit == 0 { *candidate } else { NO_ROW };
        }
    }

    /// `result` is what the join would yield for `matches` if this pass were the only one.
    pub fn correct(&mut self, kind: JoinKind, matches: &Pairs, result: &mut Pairs) {
        let mut kept = 0;
        for index in 0..result.len() {
            let (left, right) = (result.left[index], result.right[index]);
            let (word, bit) = self.bit(left);
            let is_first = self.matched[word] & bit == 0;
            (result.left[kept], result.right[kept]) = (left, right);
            kept += usize::from(match right {
                NO_ROW => is_first && self.is_last,
                _ => is_first || kind != JoinKind::Semi,
            });
        }
        result.left.truncate(kept);
        result.right.truncate(kept);
        for &left in &matches.left {
            let (word, bit) = self.bit(left);
            self.matched[word] |= bit;
        }
    }
}
