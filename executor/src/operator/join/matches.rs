//! Which right rows have had a match, when several threads probe one table. The last to finish learns that for all.

use parking_lot::Mutex;

#[derive(Default)]
struct Progress {
    probing: usize,
    matched: Vec<bool>,
    is_claimed: bool,
}

#[derive(Default)]
pub(crate) struct Matches(Mutex<Progress>);

impl Matches {
    /// A thread enters before it takes any left row, and leaves when there are no more to take.
    pub(super) fn enter(&self) {
        self.0.lock().probing += 1;
    }

    /// Says whether this thread is to yield the right rows, in which case `matched` is now complete.
    pub(super) fn leave(&self, matched: &mut Vec<bool>) -> bool {
        let progress = &mut *self.0.lock();
        if progress.matched.len() < matched.len() {
            std::mem::swap(&mut progress.matched, matched);
        }
        progress.matched.iter_mut().zip(&*matched).for_each(|(all, own)| *all |= own);
        progress.probing -= 1;
        let is_last = progress.probing == 0 && !std::mem::replace(&mut progress.is_claimed, true);
        if is_last {
            *matched = std::mem::take(&mut progress.matched);
        }
        is_last
    }
}
