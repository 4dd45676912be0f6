//! Keeps a worker on one core, and every other thread free.
//!
//! A new thread inherits its parent's cores. So code that may run on a worker starts threads inside [`unconfined`], and
//! asks [`core_count`], not the system, how many cores there are.

use std::cell::Cell;
use std::sync::LazyLock;

thread_local! {
    static HOME: Cell<Option<usize>> = const { Cell::new(None) };
}

/// How many threads the process can run at once, given its cores and its container's quota.
pub fn core_count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *COUNT
}

/// The numbers of the cores that the process may use. They are its first thread's, which is never confined.
pub fn process_cores() -> Vec<usize> {
    system::cores_of(std::process::id())
}

/// Keeps this thread on the core, if the system allows.
pub fn confine(core: usize) {
    core_count();
    HOME.set(system::restrict(&[core]).then_some(core));
}

/// Lets this thread run wherever the process may.
pub fn release() {
    HOME.set(None);
    system::restrict(&process_cores());
}

/// Runs `start`, which must not pause its fiber, so that the threads that it starts may run anywhere.
#[inline(never)]
pub fn unconfined<T>(start: impl FnOnce() -> T) -> T {
    let Some(core) = HOME.get() else { return start() };
    release();
    let started = start();
    confine(core);
    started
}

#[cfg(target_os = "linux")]
mod system {
    use libc::{CPU_ISSET, CPU_SET, CPU_SETSIZE, cpu_set_t};

    /// Thread 0 is the caller. Nothing if the system does not say.
    pub fn cores_of(thread: u32) -> Vec<usize> {
        // SAFETY: a set of zeros is empty, the call is given its size, and every number is within it.
        unsafe {
            let mut set: cpu_set_t = std::mem::zeroed();
            libc::sched_getaffinity(thread as libc::pid_t, size_of_val(&set), &mut set);
            (0..CPU_SETSIZE as usize).filter(|&core| CPU_ISSET(core, &set)).collect()
        }
    }

    pub fn restrict(cores: &[usize]) -> bool {
        // SAFETY: as above.
        unsafe {
            let mut set: cpu_set_t = std::mem::zeroed();
            cores.iter().filter(|&&core| core < CPU_SETSIZE as usize).for_each(|&core| CPU_SET(core, &mut set));
            libc::sched_setaffinity(0, size_of_val(&set), &set) == 0
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn cores_of(_: u32) -> Vec<usize> {
        Vec::new()
    }

    pub fn restrict(_: &[usize]) -> bool {
        false
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_confined_thread_starts_free_ones_and_stays_confined() {
        let all = process_cores();
        let of_child = || std::thread::spawn(|| system::cores_of(0)).join().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                confine(all[0]);
                assert_eq!(unconfined(of_child), all);
                assert_eq!((system::cores_of(0), process_cores()), (vec![all[0]], all.clone()));
                release();
                assert_eq!(system::cores_of(0), all);
            });
        });
    }
}
