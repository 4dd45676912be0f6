//! A seeded disk in memory that does the worst that the [`Disk`] contract allows, for testing the real engine.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::Location;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{Capacity, Disk, File, Guard};

const SECTOR: u64 = 512;

/// A place in the engine's source that syncs.
pub type SyncSite = &'static Location<'static>;

/// What the disk is to do wrong.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The power fails at the operation after this many, and every later one fails too.
    pub power_fails_after: Option<u64>,
    /// The same, counting only syncs, since the moment before one is the worst.
    pub power_fails_after_syncs: Option<u64>,
    /// So many operations in a million fail.
    pub failure_rate: u32,
    /// The operation after this many fails, and no other.
    pub one_fails_after: Option<u64>,
    /// How many files may be open at once.
    pub descriptors: Option<usize>,
    /// The bytes that all files may take.
    pub capacity: Option<u64>,
    /// The syncs that this place asks for do nothing.
    pub ignored_sync: Option<SyncSite>,
}

#[derive(Clone, Default)]
struct Contents {
    now: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write(u64, Vec<u8>),
    Resize(u64),
}

type Names = BTreeMap<String, usize>;

/// Applied whole or not at all: a name to remove, and a name to give a file.
type NameChange = (Option<String>, Option<(String, usize)>);

struct State {
    random: fastrand::Rng,
    faults: Faults,
    is_off: bool,
    sync_sites: BTreeSet<SyncSite>,
    /// Shared with every backup under way.
    backups: Arc<()>,
    /// Shared with every open file.
    descriptors: Arc<()>,
    operations: u64,
    files: Vec<Contents>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<NameChange>,
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct SimulatedFile {
    disk: SimulatedDisk,
    number: usize,
    _descriptor: Arc<()>,
}

fn write(bytes: &mut Vec<u8>, offset: u64, data: &[u8]) {
    let end = offset as usize + data.len();
    if bytes.len() < end {
        bytes.resize(end, 0);
    }
    bytes[offset as usize..end].copy_from_slice(data);
}

impl SimulatedDisk {
    pub fn new(seed: u64) -> Self {
        Self::holding(fastrand::Rng::with_seed(seed), Vec::new())
    }

    fn holding(random: fastrand::Rng, files: Vec<(String, Contents)>) -> Self {
        let names: Names = files.iter().enumerate().map(|(number, (name, _))| (name.clone(), number)).collect();
        let files = files.into_iter().map(|(_, contents)| contents).collect();
        let (faults, durable_names) = (Faults::default(), names.clone());
        Self(Arc::new(Mutex::new(State {
            random,
            faults,
            is_off: false,
            sync_sites: BTreeSet::new(),
            backups: Arc::default(),
            descriptors: Arc::default(),
            operations: 0,
            files,
            names,
            durable_names,
            unsynced_names: Vec::new(),
        })))
    }

    pub fn set_faults(&self, faults: Faults) {
        self.0.lock().faults = faults;
    }

    pub fn is_off(&self) -> bool {
        self.0.lock().is_off
    }

    /// The places that have asked it for a sync.
    pub fn sync_sites(&self) -> BTreeSet<SyncSite> {
        self.0.lock().sync_sites.clone()
    }

    /// The bytes that its files take.
    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    pub fn open_files(&self) -> usize {
        Arc::strong_count(&self.0.lock().descriptors) - 1
    }

    /// How many operations it has been asked for.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Ends the process but not the machine: this disk stops, and the one returned has all that it was given,
    /// with what was not synced still not synced.
    pub fn kill(&self) -> Self {
        let state = &mut *self.0.lock();
        state.is_off = true;
        Self(Arc::new(Mutex::new(State {
            random: state.random.fork(),
            faults: Faults::default(),
            is_off: false,
            sync_sites: BTreeSet::new(),
            backups: Arc::default(),
            descriptors: Arc::default(),
            operations: 0,
            files: std::mem::take(&mut state.files),
            names: state.names.clone(),
            durable_names: state.durable_names.clone(),
            unsynced_names: state.unsynced_names.clone(),
        })))
    }

    /// Cuts the power, and gives the disk as it comes back: each unsynced sector, size and name may or may not
    /// have got there.
    pub fn cut_power(&self) -> Self {
        let State { random, is_off, files, durable_names, unsynced_names, .. } = &mut *self.0.lock();
        *is_off = true;
        let share = [0.0, 0.3, 0.9, 0.99, 1.0][random.usize(..5)];
        let mut names = durable_names.clone();
        for (old, new) in unsynced_names.drain(..).filter(|_| random.f64() < share) {
            old.map(|old| names.remove(&old));
            if let Some((name, number)) = new {
                names.retain(|_, other| *other != number);
                names.insert(name, number);
            }
        }
        let survivors = names.into_iter().map(|(name, number)| {
            let Contents { mut durable, unsynced, .. } = std::mem::take(&mut files[number]);
            for edit in unsynced {
                match edit {
                    Edit::Resize(size) if random.f64() < share => durable.resize(size as usize, 0),
                    Edit::Resize(_) => {}
                    Edit::Write(offset, data) => {
                        let (mut at, mut rest) = (offset, &data[..]);
                        while let Some(part) = rest
                            .split_off(..rest.len().min((SECTOR - at % SECTOR) as usize))
                            .filter(|part| !part.is_empty())
                        {
                            if random.f64() < share {
                                write(&mut durable, at, part);
                            }
                            at += part.len() as u64;
                        }
                    }
                }
            }
            (name, Contents { now: durable.clone(), durable, unsynced: Vec::new() })
        });
        let survivors = survivors.collect();
        Self::holding(random.fork(), survivors)
    }

    /// Begins an operation, which may fail.
    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.operations += 1;
        state.is_off |= count_down(&mut state.faults.power_fails_after);
        let is_unlucky = state.faults.failure_rate > 0 && state.random.u32(..1_000_000) < state.faults.failure_rate;
        if count_down(&mut state.faults.one_fails_after) || state.is_off || is_unlucky {
            return Err(io::Error::other("simulated failure"));
        }
        Ok(state)
    }

    fn begin_sync(&self, site: SyncSite) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.sync_sites.insert(site);
        state.is_off |= count_down(&mut state.faults.power_fails_after_syncs);
        drop(state);
        self.operate()
    }

    /// Begins an operation that opens a file.
    fn begin_open(&self) -> io::Result<(MutexGuard<'_, State>, Arc<()>)> {
        let state = self.operate()?;
        if state.faults.descriptors.is_some_and(|most| Arc::strong_count(&state.descriptors) > most) {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        let descriptor = state.descriptors.clone();
        Ok((state, descriptor))
    }

    fn file(&self, number: usize, descriptor: Arc<()>) -> Arc<dyn File> {
        Arc::new(SimulatedFile { disk: self.clone(), number, _descriptor: descriptor })
    }
}

/// True once, when the count has run out.
fn count_down(left: &mut Option<u64>) -> bool {
    std::mem::replace(left, left.and_then(|left| left.checked_sub(1))) == Some(0)
}

impl State {
    fn used(&self) -> u64 {
        self.names.values().map(|number| self.files[*number].now.len() as u64).sum()
    }

    fn check_room(&self, number: usize, size: u64) -> io::Result<()> {
        let growth = size.saturating_sub(self.files[number].now.len() as u64);
        let is_full = growth > 0 && self.faults.capacity.is_some_and(|capacity| self.used() + growth > capacity);
        if is_full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn resize(&mut self, number: usize, size: u64) {
        self.files[number].now.resize(size as usize, 0);
        self.files[number].unsynced.push(Edit::Resize(size));
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let (state, descriptor) = self.begin_open()?;
        Ok(self.file(*state.names.get(name).ok_or(io::ErrorKind::NotFound)?, descriptor))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let (mut state, descriptor) = self.begin_open()?;
        let state = &mut *state;
        let number = *state.names.entry(name.into()).or_insert_with(|| {
            state.unsynced_names.push((None, Some((name.into(), state.files.len()))));
            state.files.push(Contents::default());
            state.files.len() - 1
        });
        Ok(self.file(number, descriptor))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        state.names.remove(name).ok_or(io::ErrorKind::NotFound)?;
        state.unsynced_names.push((Some(name.into()), None));
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.operate()?;
        let number = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.into(), number);
        state.unsynced_names.push((Some(from.into()), Some((to.into(), number))));
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.operate()?.names.keys().cloned().collect())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let state = self.0.lock();
        let total = state.faults.capacity.unwrap_or(1 << 40);
        Ok(Capacity { total, available: total.saturating_sub(state.used()) })
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.begin_sync(Location::caller())?;
        if state.faults.ignored_sync != Some(Location::caller()) {
            state.durable_names = state.names.clone();
            state.unsynced_names.clear();
        }
        Ok(())
    }

    /// Tests start no backup in the middle of a checkpoint, so the guard has nothing to do.
    fn exclude_backups(&self) -> io::Result<Option<Guard>> {
        Ok((Arc::strong_count(&self.operate()?.backups) == 1).then(|| Box::new(()) as Guard))
    }

    fn hold_checkpoint(&self) -> io::Result<Guard> {
        Ok(Box::new(self.operate()?.backups.clone()))
    }
}

impl File for SimulatedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.disk.operate()?;
        let stored = state.files[self.number].now.get(offset as usize..).unwrap_or_default();
        let (filled, rest) = buffer.split_at_mut(stored.len().min(buffer.len()));
        filled.copy_from_slice(&stored[..filled.len()]);
        rest.fill(0);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.operate()?;
        state.check_room(self.number, offset + bytes.len() as u64)?;
        let contents = &mut state.files[self.number];
        write(&mut contents.now, offset, bytes);
        contents.unsynced.push(Edit::Write(offset, bytes.into()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = match self.disk.begin_sync(Location::caller()) {
            Ok(state) => state,
            Err(error) => {
                // As on Linux: the writes are forgotten, and the next sync would report success without them.
                let state = &mut *self.disk.0.lock();
                if !state.is_off {
                    let contents = &mut state.files[self.number];
                    contents.unsynced.clear();
                    let size = contents.now.len();
                    contents.durable.resize(size, 0);
                    contents.now.clone_from(&contents.durable);
                }
                return Err(error);
            }
        };
        if state.faults.ignored_sync != Some(Location::caller()) {
            let Contents { durable, unsynced, .. } = &mut state.files[self.number];
            for edit in unsynced.drain(..) {
                match edit {
                    Edit::Write(offset, data) => write(durable, offset, &data),
                    Edit::Resize(size) => durable.resize(size as usize, 0),
                }
            }
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.operate()?.files[self.number].now.len() as u64)
    }

    fn reserve(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.operate()?;
        state.check_room(self.number, size)?;
        if size > state.files[self.number].now.len() as u64 {
            state.resize(self.number, size);
        }
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.operate()?.resize(self.number, size);
        Ok(())
    }
}
