//! Power cuts, kills, failing and full disks: no commit is lost, and no uncommitted change is seen.

use std::collections::BTreeSet;
use std::sync::Arc;

use cottle_storage::disk::{Faults, SimulatedDisk, SyncSite};
use cottle_storage::{Error, Options, Storage};
use fastrand::Rng;

use crate::table::options;
use crate::workload::{Database, History, Workload, read_all};

const CRASHES_PER_DISK: u64 = 10;

/// What one run of the simulation is like, and the places in the engine that it has seen sync.
#[derive(Default)]
struct Run {
    ignored_sync: Option<SyncSite>,
    /// Short lives that end just before a sync, which is where a missing one shows.
    is_hasty: bool,
    /// The sync of a file that is being closed is there for its error, and has a test of its own.
    keeps_files_open: bool,
    sync_sites: BTreeSet<SyncSite>,
}

fn crash(disk: &SimulatedDisk, random: &mut Rng, run: &mut Run) -> SimulatedDisk {
    run.sync_sites.extend(disk.sync_sites());
    if random.u8(..if run.is_hasty { 2 } else { 4 }) == 0 { disk.kill() } else { disk.cut_power() }
}

/// Takes one disk through several crashes, and says what went wrong if anything did.
fn live_and_crash(seed: u64, run: &mut Run) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let (mut disk, mut history) = (SimulatedDisk::new(seed), History(vec![Database::new()]));
    let calm = Faults { ignored_sync: run.ignored_sync, ..Faults::default() };
    let open_files = if run.is_hasty || run.keeps_files_open { 64 } else { options().open_files };
    // With small frames, redo, undo, purge and old versions all meet records that span frames and files.
    let log_frame_size = [options().log_frame_size, 4000, 100][seed as usize % 3];
    let open = |disk: &SimulatedDisk| {
        Storage::open(Arc::new(disk.clone()), &Options { open_files, log_frame_size, ..options() })
    };
    for life in 0..=CRASHES_PER_DISK {
        let fault = |what: &str| format!("seed {seed}, life {life}: {what}");
        while random.u8(..3) == 0 {
            disk.set_faults(Faults { power_fails_after: Some(random.u64(..80)), ..calm.clone() });
            let interrupted = open(&disk).inspect(|storage| drop(storage.roll_back_abandoned()));
            disk = crash(&disk, &mut random, run);
            drop(interrupted);
        }
        disk.set_faults(calm.clone());
        let explain = |error: Error| fault(&error.to_string());
        let storage = open(&disk).map_err(explain)?;
        let before_undo = random.bool().then(|| read_all(&storage)).transpose().map_err(explain)?;
        let found = storage.roll_back_abandoned().and_then(|()| read_all(&storage)).map_err(explain)?;
        if before_undo.is_some_and(|seen| seen != found) {
            return Err(fault("a reader saw the work of a transaction that was still to be undone"));
        }
        if !history.0.contains(&found) {
            return Err(fault("the data is no state that was committed since the last durable one"));
        }
        history.0 = vec![found];
        disk.set_faults(match random.u8(..6) {
            _ if run.is_hasty => Faults { power_fails_after_syncs: Some(random.u64(..8)), ..calm.clone() },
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
        disk = crash(&disk, &mut random, run);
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
                for seed in (first + lane..first + disks).step_by(2) {
                    live_and_crash(seed, &mut Run { is_hasty: seed % 5 == 4, ..Run::default() }).unwrap();
                }
            });
        }
    });
}

#[test]
fn the_simulation_notices_when_any_one_sync_is_left_out() {
    let mut survey = Run { keeps_files_open: true, ..Run::default() };
    live_and_crash(0, &mut survey).unwrap();
    assert!(survey.sync_sites.len() >= 10, "only {:?} were reached", survey.sync_sites);
    for site in survey.sync_sites {
        let is_noticed = |seed| {
            let run = || live_and_crash(seed, &mut Run { ignored_sync: Some(site), is_hasty: true, ..Run::default() });
            std::panic::catch_unwind(run).map_or(true, |outcome| outcome.is_err())
        };
        let seeds = (0..50_000).position(is_noticed);
        println!("{site}: noticed at seed {seeds:?}");
        assert!(seeds.is_some(), "nothing went wrong without the sync at {site}");
    }
}
