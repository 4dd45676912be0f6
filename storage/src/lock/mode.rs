//! Lock modes and which of them conflict.

/// PostgreSQL's table lock modes. System R's IS is `AccessShare` and `RowShare`, IX is `RowExclusive`,
/// S is `Share`, SIX is `ShareRowExclusive`, and X is the last two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TableLockMode {
    AccessShare,
    RowShare,
    RowExclusive,
    ShareUpdateExclusive,
    Share,
    ShareRowExclusive,
    Exclusive,
    AccessExclusive,
}

/// PostgreSQL's row lock modes, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RowLockMode {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

/// What to do when a lock is not free.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum WaitPolicy {
    #[default]
    Wait,
    NoWait,
    SkipLocked,
    /// Wait for an uncommitted change of the row, but go past those who have only locked it. The lock then keeps
    /// them from changing it, which is all that an index build needs.
    WaitForWriter,
}

/// Every kind of lock uses the table modes, and so one table of conflicts.
pub(crate) type Mode = TableLockMode;

/// A set of modes, one bit for each.
pub(crate) type Modes = u8;

impl TableLockMode {
    pub const ALL: [Self; 8] = [
        Self::AccessShare,
        Self::RowShare,
        Self::RowExclusive,
        Self::ShareUpdateExclusive,
        Self::Share,
        Self::ShareRowExclusive,
        Self::Exclusive,
        Self::AccessExclusive,
    ];

    pub(crate) fn bit(self) -> Modes {
        1 << self as u8
    }

    pub(crate) fn conflicts(self) -> Modes {
        const CONFLICTS: [Modes; 8] =
            [0b1000_0000, 0b1100_0000, 0b1111_0000, 0b1111_1000, 0b1110_1100, 0b1111_1100, 0b1111_1110, 0b1111_1111];
        CONFLICTS[self as usize]
    }

    /// The intent modes, which queries and writes take and which never conflict with one another.
    pub(crate) fn is_intent(self) -> bool {
        self <= Self::RowExclusive
    }

    /// As `pg_locks` spells it.
    pub fn name(self) -> String {
        format!("{self:?}Lock")
    }
}

impl RowLockMode {
    pub(crate) const ALL: [Self; 4] = [Self::KeyShare, Self::Share, Self::NoKeyUpdate, Self::Update];

    pub(crate) fn mode(self) -> Mode {
        match self {
            Self::KeyShare => Mode::AccessShare,
            Self::Share => Mode::RowShare,
            Self::NoKeyUpdate => Mode::Exclusive,
            Self::Update => Mode::AccessExclusive,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conflicts_are_mutual() {
        for a in Mode::ALL {
            for b in Mode::ALL {
                assert_eq!(a.conflicts() & b.bit() != 0, b.conflicts() & a.bit() != 0, "{a:?} and {b:?}");
            }
        }
    }
}
