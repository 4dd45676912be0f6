//! How work on one value notices a cancel, and lets go of its worker.
//!
//! A plan runs [`interruptible`], and so does the reading or writing of a large value. Within that, a loop calls
//! [`spend`] with a rough cost, in nanoseconds or bytes, and the session is consulted once enough has added up. Most
//! loops need nothing of their own: a call is charged for its large arguments, and so is each step of a value's growth
//! ([`check_size`](crate::check_size)) or of a descent into it. Small values never get that far.
//!
//! All of these may move the fiber to another thread, so none is called under a latch or a mutex.

use std::cmp::Ordering;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use cottle_fiber::watch::{self, Reason};

use crate::{Environment, Error, Result};

/// One pass over a smaller value is not worth counting, even for each row of a batch.
pub const COUNTED_SIZE: usize = 1 << 10;

/// The cost of handling one element of an array or a document.
pub const STEP: usize = 32;

/// How many bytes of a large value are worked on between checks.
const PIECE: usize = 1 << 14;

/// Runs `work`, within which [`spend`] fails once the environment says that the statement must stop.
#[inline]
pub fn interruptible<T>(environment: &dyn Environment, work: impl FnOnce() -> T) -> T {
    watch::watched(&|| environment.check_interrupt().map_err(|error| Box::new(error) as Reason), work)
}

/// Announces work. It fails if the statement was cancelled or has timed out.
#[inline]
pub fn spend(cost: usize) -> Result<()> {
    watch::spend(cost).map_err(as_error)
}

#[cold]
fn as_error(reason: Reason) -> Error {
    reason.downcast().map_or_else(|_| Error::internal("the work is no longer wanted"), |error| *error)
}

/// Announces one pass over a value of this size.
#[inline]
pub fn spend_if_large(size: usize) -> Result<()> {
    if size < COUNTED_SIZE { Ok(()) } else { spend(size) }
}

/// Guards one step of a walk through a value, whose depth and length the client chooses.
#[inline]
pub fn descend() -> Result<()> {
    crate::check_stack()?;
    spend(STEP)
}

/// Gives `work` all of `bytes`, a piece at a time.
#[inline]
pub fn in_pieces(bytes: &[u8], mut work: impl FnMut(&[u8])) -> Result<()> {
    bytes.chunks(PIECE).try_for_each(|piece| spend_if_large(piece.len()).map(|()| work(piece)))
}

/// Joins what `convert` makes of each piece of a text. The pieces are of whole characters.
#[inline]
pub fn convert_text(mut text: &str, mut convert: impl FnMut(&str) -> String) -> Result<String> {
    if text.len() <= PIECE {
        return Ok(convert(text));
    }
    let mut result = String::new();
    while !text.is_empty() {
        let piece;
        (piece, text) = text.split_at(text.floor_char_boundary(PIECE));
        spend(PIECE)?;
        result.push_str(&convert(piece));
        crate::check_size(result.len())?;
    }
    Ok(result)
}

/// Items that end early if the statement must stop.
pub struct Watched<'a, I> {
    items: I,
    taken: usize,
    outcome: &'a mut Result<()>,
}

impl<I: Iterator> Iterator for Watched<'_, I> {
    type Item = I::Item;

    #[inline]
    fn next(&mut self) -> Option<I::Item> {
        const RUN: usize = 1 << 10;
        self.taken += 1;
        if self.taken >= RUN {
            if let Err(error) = spend(RUN * STEP) {
                *self.outcome = Err(error);
                return None;
            }
            self.taken = 0;
        }
        self.items.next()
    }
}

/// Lends `items` to work that cannot fail by itself, and drops its result if the statement must stop meanwhile.
#[inline]
pub fn over<I: Iterator, T>(items: I, work: impl FnOnce(Watched<'_, I>) -> T) -> Result<T> {
    let mut outcome = Ok(());
    let result = work(Watched { items, taken: 0, outcome: &mut outcome });
    outcome.map(|()| result)
}

/// A stable sort. If it is interrupted, the items are left in some order.
pub fn sort_by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> Ordering) -> Result<()> {
    struct Interruption(Error);
    if items.len() < COUNTED_SIZE {
        items.sort_by(compare);
        return Ok(());
    }
    // Unwinding is the one way out of the standard library's sort, which is made to allow it.
    let mut comparisons = 0usize;
    let watched = |a: &T, b: &T| {
        comparisons += 1;
        if comparisons.is_multiple_of(COUNTED_SIZE)
            && let Err(error) = spend(COUNTED_SIZE * STEP)
        {
            resume_unwind(Box::new(Interruption(error)));
        }
        compare(a, b)
    };
    catch_unwind(AssertUnwindSafe(|| items.sort_by(watched)))
        .map_err(|cause| cause.downcast::<Interruption>().unwrap_or_else(|other| resume_unwind(other)).0)
}
