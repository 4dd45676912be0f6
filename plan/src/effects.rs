//! What a plan may change while it runs.

use cottle_types::Resources;

/// The executor takes rows one at a time through whatever could see these changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effects {
    /// What its calls and the triggers that run among its rows may change.
    pub changes: Resources,
    /// Whether it draws from sequences, each in one place, and nothing else in it could tell when.
    pub only_draws: bool,
    /// Whether a trigger of any of its writes runs before the statement's end.
    pub fires_early: bool,
    /// Whether it may both refer to a parent and set off that foreign key's action. Then the parent that a row has when
    /// it is written may be gone by the statement's end.
    pub unsettles_parents: bool,
    /// Whether it calls a function that is not immutable, so that it matters when a row is computed.
    pub has_changeable_calls: bool,
}
