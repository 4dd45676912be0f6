//! Ends the transactions that keep too much log from being recycled.
//!
//! A transaction keeps all that was logged since its oldest snapshot or its first write. What it wrote itself does not
//! count against it, so a large load is never ended for its size.

use crate::engine::Engine;
use crate::log::JOURNALS;

/// By default the bound is a share of the disk, but no less than the log takes between two checkpoints anyway.
const SHARE_OF_DISK: u64 = 4;
const LEAST_DEFAULT: u64 = 256 << 20;

impl Engine {
    /// Applies the bound, or with none the default.
    pub fn bound_kept_log(&self, most: Option<u64>) {
        let kept = |journal| self.log(journal).end().0.saturating_sub(self.registry.floor(journal).0);
        let kept: u64 = JOURNALS.into_iter().map(kept).sum();
        if kept > most.unwrap_or(LEAST_DEFAULT)
            && let Some(most) = most.or_else(|| Some(self.share_of_disk()?.max(LEAST_DEFAULT)))
            && kept > most
        {
            self.end_keepers(most);
        }
    }

    /// Writers are being refused, so the share holds however small it is.
    pub fn end_keepers_of_a_full_disk(&self) {
        self.share_of_disk().into_iter().for_each(|most| self.end_keepers(most));
    }

    fn share_of_disk(&self) -> Option<u64> {
        Some(self.space.disk.capacity().ok()?.total / SHARE_OF_DISK)
    }

    fn end_keepers(&self, most: u64) {
        let now = crate::log::combined_end(&self.logs);
        let mut keepers: Vec<_> =
            self.locks.lockers().into_iter().filter_map(|locker| Some((locker.keeps_log_since()?, locker))).collect();
        keepers.sort_unstable_by_key(|(since, _)| *since);
        // To end a younger one would free nothing while an older one stays.
        for (since, locker) in keepers {
            if now.saturating_sub(since + locker.logged.get()) <= most || !locker.patience.end_for_kept_log() {
                return;
            }
        }
    }
}
