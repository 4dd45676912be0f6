//! Triggers.

use cottle_types::Oid;

use super::{Deferral, Sql};

#[derive(Clone, Debug)]
pub struct Trigger {
    pub oid: Oid,
    pub name: String,
    pub table: Oid,
    pub timing: Timing,
    pub events: Vec<TriggerEvent>,
    /// The columns of UPDATE OF.
    pub columns: Vec<usize>,
    pub for_each_row: bool,
    /// WHEN, over the table's row as `old` and as `new`.
    pub condition: Option<Sql>,
    pub function: Oid,
    pub arguments: Vec<String>,
    /// The names of the transition tables.
    pub old_table: Option<String>,
    pub new_table: Option<String>,
    /// For a constraint trigger, its OID in `pg_constraint`.
    pub constraint: Option<Oid>,
    /// The table of a constraint trigger's FROM.
    pub referenced: Option<Oid>,
    pub deferral: Deferral,
    pub firing: Firing,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    Before,
    After,
    InsteadOf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TriggerEvent {
    Insert,
    Delete,
    Update,
    Truncate,
}

/// Under which `session_replication_role` a trigger fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firing {
    Origin,
    Replica,
    Always,
    Disabled,
}

impl Timing {
    pub fn keyword(self) -> &'static str {
        ["BEFORE", "AFTER", "INSTEAD OF"][self as usize]
    }
}

impl TriggerEvent {
    pub fn keyword(self) -> &'static str {
        ["INSERT", "DELETE", "UPDATE", "TRUNCATE"][self as usize]
    }
}
