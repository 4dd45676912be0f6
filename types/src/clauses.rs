//! The choices in a statement that pass unchanged from its syntax into its plan.

/// A window frame whose offsets are of type `E`.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame<E> {
    pub units: FrameUnits,
    pub start: FrameBound<E>,
    pub end: FrameBound<E>,
    pub exclusion: FrameExclusion,
}

/// What a frame's offsets count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnits {
    Rows,
    Range,
    Groups,
}

/// One end of a frame.
#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound<E> {
    UnboundedPreceding,
    Preceding(E),
    CurrentRow,
    Following(E),
    UnboundedFollowing,
}

/// The rows around the current one that a frame leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameExclusion {
    NoOthers,
    CurrentRow,
    Group,
    Ties,
}

/// The rows to which a WHEN clause of MERGE applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MergeCase {
    Matched,
    /// NOT MATCHED
    OnlySource,
    /// NOT MATCHED BY SOURCE
    OnlyTarget,
}
