//! Power cuts, kills, failing and full disks: no commit is lost, and no uncommitted change is seen.

use cottle_storage::Error;
use cottle_storage::disk::{Faults, SimulatedDisk};
use fastrand::Rng;

use crate::table::open;
use crate::workload::{Database, History, Workload, read_all};

const CRASHES_PER_DISK: u64 = 10;

fn crash(disk: &SimulatedDisk, random: &mut Rng) -> SimulatedDisk {
    if random.u8(..4) == 0 { disk.kill() } else { disk.cut_power() }
}

/// Takes one disk through several crashes, and says what went wrong if anything did.
fn live_and_crash(seed: u64, ignored_sync: Option<&'static str>) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let (mut disk, mut history) = (SimulatedDisk::new(seed), History(vec![Database::new()]));
    let calm = Faults { ignored_sync, ..Faults::default() };
    for life in 0..=CRASHES_PER_DISK {
        let fault = |what: &str| format!("seed {seed}, life {life}: {what}");
        while random.u8(..3) == 0 {
            disk.set_faults(Faults { power_fails_after: Some(random.u64(..80)), ..calm.clone() });
            let interrupted = open(&disk);
            disk = crash(&disk, &mut random);
            drop(interrupted);
        }
        disk.set_faults(calm.clone());
        let storage = open(&disk).map_err(|error| fault(&error.to_string()))?;
        let found = read_all(&storage).map_err(|error| fault(&error.to_string()))?;
        if !history.0.contains(&found) {
            return Err(fault("the data is no state that was committed since the last durable one"));
        }
        history.0 = vec![found];
        disk.set_faults(match random.u8(..6) {
            0 => Faults { failure_rate: 3000, ..calm.clone() },
            1 => Faults { capacity: Some(disk.used() + random.u64(..300_000)), ..calm.clone() },
            _ => Faults { power_fails_after: Some(random.u64(..1500)), ..calm.clone() },
        });
        let steps = random.usize(..300);
        let mut workload = Workload::new(&storage, &mut random, &mut history);
        match (0..steps).try_for_each(|_| workload.step()) {
            Ok(()) | Err(Error::Stopped(_) | Error::Io(_) | Error::DiskFull) => {}
            Err(error) => return Err(fault(&error.to_string())),
        }
        drop(workload);
        disk = crash(&disk, &mut random);
    }
    Ok(())
}

/// `COTTLE_CRASHES` asks for more than the usual few hundred, and `COTTLE_SEED` for others.
#[test]
fn commits_survive_crashes() {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, disks) = (number("COTTLE_SEED", 0), number("COTTLE_CRASHES", 300).div_ceil(CRASHES_PER_DISK));
    std::thread::scope(|scope| {
        for lane in 0..2 {
            scope.spawn(move || {
                (first + lane..first + disks).step_by(2).for_each(|seed| live_and_crash(seed, None).unwrap())
            });
        }
    });
}

#[test]
fn the_simulation_notices_each_kind_of_missing_sync() {
    for ignored in ["log-", "segment-", "root-", "format", "."] {
        let is_noticed = |seed| {
            std::panic::catch_unwind(|| live_and_crash(seed, Some(ignored))).map_or(true, |outcome| outcome.is_err())
        };
        assert!((0..200).any(is_noticed), "nothing went wrong without the syncs of {ignored}");
    }
}
