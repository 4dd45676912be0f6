//! What each worker does now and then beside serving: it settles on its core or leaves it, and gives memory back.
//!
//! Left free, two busy workers often come to share a core while another serves only the log, and then every reply costs
//! an interrupt between them. So while all are busy, each stays on its own. While some are idle the system chooses,
//! since the one busy worker of each server on the machine would otherwise be on the same core.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cottle_fiber::affinity;

const INTERVAL: Duration = Duration::from_millis(100);

/// A worker is busy if it runs for this long in an interval.
const BUSY: Duration = Duration::from_millis(5);

const INTERVALS_PER_TRIM: u32 = 20;

/// A worker has been idle between two trims if it ran for less than this.
const IDLE: Duration = Duration::from_millis(20);

/// `are_busy` has a flag for each worker, of which this is `number`. `home` is its core, if it has one.
pub(super) async fn run(number: usize, home: Option<usize>, are_busy: Arc<[AtomicBool]>) {
    let (mut ran_for, mut is_confined) = (processor_time(), false);
    let mut ran_for_at_trim = ran_for;
    for round in (0..INTERVALS_PER_TRIM).cycle() {
        tokio::time::sleep(INTERVAL).await;
        if round == 0 {
            cottle_fiber::trim_stacks();
            if processor_time().saturating_sub(ran_for_at_trim) < IDLE {
                cottle_types::release_free_memory();
            }
            ran_for_at_trim = processor_time();
        }
        let Some(core) = home else { continue };
        let before = std::mem::replace(&mut ran_for, processor_time());
        are_busy[number].store(ran_for.saturating_sub(before) >= BUSY, Ordering::Relaxed);
        let are_all_busy = are_busy.iter().all(|is_busy| is_busy.load(Ordering::Relaxed));
        match (std::mem::replace(&mut is_confined, are_all_busy), are_all_busy) {
            (false, true) => affinity::confine(core),
            (true, false) => affinity::release(),
            _ => {}
        }
    }
}

/// Of this thread.
fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid for the call.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
