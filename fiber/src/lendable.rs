//! State that a task and its fibers use in turn.

use std::ops::{Deref, DerefMut};

const LEAKED: &str = "the state was lent to a fiber whose future was leaked";

/// A value that [`run_with`](crate::run_with) can lend to a fiber. Between loans it serves as a `Box`.
///
/// A loan takes the value away rather than borrow it. So a future that is leaked, and whose fiber may still be running,
/// leaves the owner with nothing to free or to change.
pub struct Lendable<S>(Option<Box<S>>);

impl<S> Lendable<S> {
    /// Moves the value to the heap, where it stays, so that a loan costs a pointer's move.
    pub fn new(state: S) -> Self {
        Self(Some(Box::new(state)))
    }

    /// Gives the value up for good.
    pub fn into_inner(self) -> S {
        *self.0.expect(LEAKED)
    }

    pub(crate) fn lend(&mut self) -> Loan<'_, S> {
        Loan { lent: Self(self.0.take()), owner: self }
    }
}

impl<S> Deref for Lendable<S> {
    type Target = S;

    #[inline]
    fn deref(&self) -> &S {
        self.0.as_deref().expect(LEAKED)
    }
}

impl<S> DerefMut for Lendable<S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut S {
        self.0.as_deref_mut().expect(LEAKED)
    }
}

/// Owns the value until it is dropped, and then hands it back.
pub(crate) struct Loan<'a, S> {
    lent: Lendable<S>,
    owner: &'a mut Lendable<S>,
}

impl<S> Loan<'_, S> {
    pub fn state(&mut self) -> &mut S {
        &mut self.lent
    }
}

impl<S> Drop for Loan<'_, S> {
    fn drop(&mut self) {
        self.owner.0 = self.lent.0.take();
    }
}
