//! The plans that sessions hold for their prepared statements and routines. The cache can take them back, also from an
//! idle session, which then looks the plan up again when it next needs it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};

/// What holds plans, and can do without them.
pub(crate) trait Release: Send + 'static {
    fn release(&mut self);
}

impl<T: Send + 'static> Release for Vec<T> {
    fn release(&mut self) {
        self.clear();
    }
}

#[derive(Default)]
pub(crate) struct Held<T> {
    value: Mutex<T>,
    is_used: AtomicBool,
    is_listed: AtomicBool,
}

impl<T> Held<T> {
    pub fn new(value: T) -> Arc<Self> {
        Arc::new(Self { value: Mutex::new(value), is_used: false.into(), is_listed: false.into() })
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.is_used.store(true, Ordering::Relaxed);
        self.value.lock()
    }
}

trait Holder: Send + Sync {
    /// Whether it was used since the last call.
    fn was_used(&self) -> bool;

    /// Does nothing while its session is looking at it.
    fn release(&self);
}

impl<T: Release> Holder for Held<T> {
    fn was_used(&self) -> bool {
        self.is_used.swap(false, Ordering::Relaxed)
    }

    fn release(&self) {
        if let Some(mut value) = self.value.try_lock() {
            value.release();
        }
    }
}

/// In the order in which they are considered for release.
#[derive(Default)]
pub(super) struct Holders(Mutex<VecDeque<Weak<dyn Holder>>>);

impl Holders {
    pub fn add<T: Release>(&self, held: &Arc<Held<T>>) {
        if held.is_listed.swap(true, Ordering::Relaxed) {
            return;
        }
        let clock = &mut *self.0.lock();
        if clock.len() == clock.capacity() {
            clock.retain(|holder| holder.strong_count() > 0);
            // With half of it free, the next pass over the list is as many additions away as the list is long.
            clock.shrink_to_fit();
            clock.reserve(clock.len() + 64);
        }
        clock.push_back(Arc::<Held<T>>::downgrade(held));
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// Looks at the next one, and releases it unless it was used since it was last looked at.
    pub fn release_next(&self) {
        let mut clock = self.0.lock();
        let Some(holder) = clock.pop_front().and_then(|holder| holder.upgrade()) else { return };
        clock.push_back(Arc::downgrade(&holder));
        drop(clock);
        if !holder.was_used() {
            holder.release();
        }
    }

    pub fn release_all(&self) {
        let all: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        all.iter().for_each(|holder| holder.release());
    }
}
