//! The settings that steer the choice of a plan.

/// A method that is turned off is used only where no other will do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PlannerSettings {
    pub enable_seqscan: bool,
    pub enable_indexscan: bool,
    pub enable_indexonlyscan: bool,
    pub enable_bitmapscan: bool,
    pub enable_nestloop: bool,
    pub enable_hashjoin: bool,
    pub enable_mergejoin: bool,
    pub enable_hashagg: bool,
    pub enable_sort: bool,
    pub enable_incremental_sort: bool,
    pub enable_tidscan: bool,
    /// Whether a table is sampled when a choice needs statistics that are missing or stale.
    pub auto_analyze: bool,
}

impl PlannerSettings {
    pub const DEFAULT: PlannerSettings = PlannerSettings {
        enable_seqscan: true,
        enable_indexscan: true,
        enable_indexonlyscan: true,
        enable_bitmapscan: true,
        enable_nestloop: true,
        enable_hashjoin: true,
        enable_mergejoin: true,
        enable_hashagg: true,
        enable_sort: true,
        enable_incremental_sort: true,
        enable_tidscan: true,
        auto_analyze: true,
    };
}

impl Default for PlannerSettings {
    fn default() -> Self {
        Self::DEFAULT
    }
}
