//! The time at which the running statement began, and the time zones that it has used.

use std::sync::Arc;

use cottle_types::TimeZone;

/// What a statement's dates and times depend on.
pub(super) struct StatementClock {
    started: i64,
    /// The zone in which the statement began.
    first_zone: Arc<TimeZone>,
    /// The setting may change while a function still holds the last zone, so each is kept until the statement ends.
    later_zones: elsa::FrozenMap<String, Arc<TimeZone>>,
}

impl StatementClock {
    pub fn new(zone: &Arc<TimeZone>) -> Self {
        Self { started: 0, first_zone: zone.clone(), later_zones: elsa::FrozenMap::new() }
    }

    /// Starts a statement, and lets go of all but the zone in which it starts.
    pub fn restart(&mut self, now: i64, zone: &Arc<TimeZone>) {
        if !Arc::ptr_eq(&self.first_zone, zone) || !self.later_zones.is_empty() {
            *self = Self::new(zone);
        }
        self.started = now;
    }

    /// When the statement began.
    pub fn started(&self) -> i64 {
        self.started
    }

    /// The same zone, for as long as the statement lasts.
    pub fn lend(&self, zone: &Arc<TimeZone>) -> &TimeZone {
        if Arc::ptr_eq(&self.first_zone, zone) {
            return &self.first_zone;
        }
        self.later_zones.get(zone.name()).unwrap_or_else(|| self.later_zones.insert(zone.name().into(), zone.clone()))
    }
}
