//! The one trait of all that a savepoint or an abort undoes.

use std::cell::RefCell;

use cottle_types::Result;

use crate::settings::Settings;

/// A part of a session whose changes belong to its transaction.
///
/// Only undoing rows can fail, as on a bad disk. The other parts are undone all the same.
pub(crate) trait Transactional {
    /// What it needs in order to go back to a savepoint.
    type Mark;

    /// Notes how things stand at a new savepoint, which lies within `depth` others.
    fn mark(&self, depth: usize) -> Self::Mark;

    /// Ends a savepoint and those within it, and keeps what was done since.
    fn release(&self, mark: &Self::Mark);

    /// Undoes what was done since a savepoint, which stays open.
    fn roll_back_to(&self, mark: &Self::Mark) -> Result<()>;

    /// Undoes the whole transaction, and is then ready for the next.
    fn roll_back_all(&self) -> Result<()>;

    /// Lets go of a transaction that has committed, and is then ready for the next.
    fn after_commit(&self);
}

/// Makes a struct [`Transactional`] by way of the fields that are, in the order given, and declares its mark.
macro_rules! transactional_parts {
    ($whole:ty => $mark:ident { $($field:ident: $part:ty),* $(,)? }) => {
        /// The marks of the parts at one savepoint.
        pub(crate) struct $mark {
            $($field: <$part as $crate::transaction::Transactional>::Mark),*
        }

        impl $crate::transaction::Transactional for $whole {
            type Mark = $mark;

            fn mark(&self, depth: usize) -> $mark {
                $mark { $($field: self.$field.mark(depth)),* }
            }

            fn release(&self, mark: &$mark) {
                $(self.$field.release(&mark.$field);)*
            }

            fn roll_back_to(&self, mark: &$mark) -> cottle_types::Result<()> {
                Ok(())$(.and(self.$field.roll_back_to(&mark.$field)))*
            }

            fn roll_back_all(&self) -> cottle_types::Result<()> {
                Ok(())$(.and(self.$field.roll_back_all()))*
            }

            #[inline]
            fn after_commit(&self) {
                $(self.$field.after_commit();)*
            }
        }
    };
}
pub(crate) use transactional_parts;

impl Transactional for RefCell<Settings> {
    type Mark = usize;

    fn mark(&self, _: usize) -> usize {
        self.borrow().mark()
    }

    fn release(&self, _: &usize) {}

    fn roll_back_to(&self, mark: &usize) -> Result<()> {
        self.borrow_mut().roll_back_to(*mark);
        Ok(())
    }

    fn roll_back_all(&self) -> Result<()> {
        self.roll_back_to(&0)
    }

    #[inline]
    fn after_commit(&self) {
        self.borrow_mut().commit();
    }
}
