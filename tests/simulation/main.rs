//! The whole server, SQL included, on a simulated disk and against a model.
//!
//! Several clients (`client`) run seeded transactions at once, each knowing what its own tables must hold (`model`). A
//! server's life (`life`) meets one kind of trouble and ends in a crash. Seeds fix the statements and the faults, but not
//! how the threads interleave.

#![allow(clippy::disallowed_methods, reason = "tests run on no fiber")]

mod client;
mod life;
mod model;
mod upgrade;

use std::sync::{Mutex, PoisonError};

use life::{Trouble, World};

/// Refused threads and panics strike the whole process.
static ALONE: Mutex<()> = Mutex::new(());

const LIVES_PER_DISK: u64 = 20;

fn number(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// `COTTLE_CRASHES` asks for more than the usual few, and `COTTLE_SEED` for others.
#[test]
fn the_server_comes_through_every_trouble() {
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let (first, crashes) = (number("COTTLE_SEED", 0), number("COTTLE_CRASHES", 60));
    for seed in first..first + crashes.div_ceil(LIVES_PER_DISK) {
        let mut world = World::new(seed, 3);
        for life in 0..LIVES_PER_DISK {
            world.live(Trouble::ALL[(seed + life) as usize % Trouble::ALL.len()], [10, 20, 60][life as usize % 3]);
        }
        world.live(Trouble::None, 0);
    }
}

#[test]
fn each_call_on_the_disk_can_fail() {
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    for call in 0.. {
        let mut world = World::new(number("COTTLE_SEED", 0), 1);
        let calls = world.live(Trouble::OneFailure(call), 80);
        world.live(Trouble::None, 0);
        if call > calls {
            return assert!(calls > 100, "the workload made only {calls} calls");
        }
    }
}
