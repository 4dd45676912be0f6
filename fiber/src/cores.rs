//! The cores that statements' own threads leave idle, which a large scan or sort may borrow.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

static IDLE: LazyLock<AtomicUsize> = LazyLock::new(|| (crate::affinity::core_count() - 1).max(1).into());

/// A claim on some of them, perhaps none.
#[derive(Default)]
pub struct Cores(usize);

impl Cores {
    /// A fiber that gets some has left its worker, and stays on one thread until its next wait, as scoped threads need.
    pub fn claim(most: usize) -> Cores {
        if most == 0 || IDLE.load(Ordering::Relaxed) == 0 {
            return Cores(0);
        }
        crate::leave_worker();
        if crate::is_on_worker() {
            return Cores(0);
        }
        let before = IDLE.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |idle| Some(idle.saturating_sub(most)));
        Cores(before.unwrap_or(0).min(most))
    }

    pub fn count(&self) -> usize {
        self.0
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        if self.0 > 0 {
            IDLE.fetch_add(self.0, Ordering::Relaxed);
        }
    }
}
