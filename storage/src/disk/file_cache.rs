//! Lets any number of files be in use with a bounded number open.
//!
//! A file is opened again by its name when it is next used, so it must not be renamed while in use. Lock order: a
//! file's handle, then the ring. Under the ring, handles are only tried.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

use super::{Disk, File, is_out_of_descriptors};

pub(crate) struct FileCache {
    disk: Arc<dyn Disk>,
    capacity: usize,
    /// The open files, in the order of a clock's hand, and some that have been dropped.
    ring: Mutex<VecDeque<Weak<CachedFile>>>,
    failed_sync: OnceLock<String>,
    /// The names of the files that could not be removed.
    leftovers: Mutex<Vec<String>>,
}

/// Whether a file is ever synced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lifetime {
    Durable,
    Temporary,
}

const SYNCED: u8 = 0;
const WRITTEN: u8 = 1;
const SYNC_FAILED: u8 = 2;

pub(crate) struct CachedFile {
    cache: Arc<FileCache>,
    name: String,
    lifetime: Lifetime,
    /// Held for reading during each call, so that no file is closed while in use.
    handle: RwLock<Option<Arc<dyn File>>>,
    is_made: AtomicBool,
    was_used: AtomicBool,
    writes: AtomicU8,
}

impl FileCache {
    pub fn new(disk: Arc<dyn Disk>, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            disk,
            capacity,
            ring: Mutex::default(),
            failed_sync: OnceLock::new(),
            leftovers: Mutex::default(),
        })
    }

    /// Says which file could not be synced, and why. Nobody knows what such a file holds.
    pub fn failed_sync(&self) -> Option<&str> {
        self.failed_sync.get().map(String::as_str)
    }

    /// Nothing is opened yet. Unless it `exists`, the file is made at its first use.
    pub fn file(self: &Arc<Self>, name: String, lifetime: Lifetime, exists: bool) -> Arc<CachedFile> {
        Arc::new(CachedFile {
            cache: self.clone(),
            name,
            lifetime,
            handle: RwLock::default(),
            is_made: exists.into(),
            was_used: false.into(),
            writes: SYNCED.into(),
        })
    }

    /// Tries again to remove the files that could not be.
    pub fn remove_leftovers(&self) -> io::Result<()> {
        let names = std::mem::take(&mut *self.leftovers.lock());
        let outcomes: Vec<_> = names.into_iter().map(|name| self.remove(name)).collect();
        outcomes.into_iter().collect()
    }

    fn remove(&self, name: String) -> io::Result<()> {
        match self.disk.remove(&name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.inspect_err(|_| self.leftovers.lock().push(name)),
        }
    }

    /// Closes a file that was not used lately, preferring one that needs no sync. False if all are in use.
    fn close_one(&self) -> bool {
        let count = self.ring.lock().len();
        for step in 0..3 * count {
            let Some(next) = self.ring.lock().pop_front() else { break };
            let Some(file) = next.upgrade() else { return true };
            let is_spared = file.was_used.swap(false, Ordering::Relaxed) && step < 2 * count
                || file.writes.load(Ordering::Acquire) == WRITTEN && step < count.min(64);
            if !is_spared && file.try_close() {
                return true;
            }
            self.ring.lock().push_back(next);
        }
        false
    }

    /// Runs `open`, closing files for as long as the system has no descriptor for it.
    pub fn with_descriptor<T>(&self, mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match open() {
                Err(error) if is_out_of_descriptors(&error) && self.close_one() => {}
                outcome => return outcome,
            }
        }
    }

    fn make_room(&self) {
        let mut ring = self.ring.lock();
        if ring.len() >= self.capacity {
            ring.retain(|file| file.strong_count() > 0);
        }
        drop(ring);
        while self.ring.lock().len() >= self.capacity && self.close_one() {}
    }
}

impl CachedFile {
    fn with<T>(self: &Arc<Self>, call: impl FnOnce(&dyn File) -> io::Result<T>) -> io::Result<T> {
        if !self.was_used.load(Ordering::Relaxed) {
            self.was_used.store(true, Ordering::Relaxed);
        }
        if let Some(file) = &*self.handle.read() {
            return call(&**file);
        }
        let mut handle = self.handle.write();
        let file = match &*handle {
            Some(file) => file.clone(),
            None => handle.insert(self.open()?).clone(),
        };
        let _in_use = parking_lot::RwLockWriteGuard::downgrade(handle);
        call(&*file)
    }

    fn open(self: &Arc<Self>) -> io::Result<Arc<dyn File>> {
        let FileCache { disk, ring, .. } = &*self.cache;
        self.cache.make_room();
        let is_made = self.is_made.load(Ordering::Relaxed);
        let file =
            self.cache.with_descriptor(|| if is_made { disk.open(&self.name) } else { disk.create(&self.name) })?;
        self.is_made.store(true, Ordering::Relaxed);
        ring.lock().push_back(Arc::downgrade(self));
        Ok(file)
    }

    /// An error in writing back might go unreported once the descriptor is closed, so it is asked for first.
    fn try_close(&self) -> bool {
        let Some(mut handle) = self.handle.try_write() else { return false };
        handle.take().inspect(|file| drop(self.sync_through(&**file)));
        true
    }

    #[track_caller]
    fn sync_through(&self, file: &dyn File) -> io::Result<()> {
        match self.writes.compare_exchange(WRITTEN, SYNCED, Ordering::AcqRel, Ordering::Acquire) {
            Ok(_) => file.sync().inspect_err(|error| {
                self.writes.store(SYNC_FAILED, Ordering::Release);
                self.cache.failed_sync.get_or_init(|| format!("could not sync {}: {error}", self.name));
            }),
            Err(_) => self.check_syncs(),
        }
    }

    fn check_syncs(&self) -> io::Result<()> {
        match self.writes.load(Ordering::Acquire) {
            SYNC_FAILED => Err(io::Error::other("an earlier sync of the file failed")),
            _ => Ok(()),
        }
    }

    pub fn read_at(self: &Arc<Self>, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.with(|file| file.read_at(buffer, offset)).and_then(|()| self.check_syncs())
    }

    pub fn write_at(self: &Arc<Self>, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.with(|file| {
            let outcome = file.write_at(bytes, offset);
            if self.lifetime == Lifetime::Durable {
                self.writes.fetch_max(WRITTEN, Ordering::AcqRel);
            }
            outcome
        })
    }

    /// One thread at a time may call it. A file that is closed has been synced.
    #[track_caller]
    pub fn sync(&self) -> io::Result<()> {
        match &*self.handle.read() {
            Some(file) => self.sync_through(&**file),
            None => self.check_syncs(),
        }
    }

    /// Cuts off what lies past `size`.
    pub fn shorten(self: &Arc<Self>, size: u64) -> io::Result<()> {
        if !self.exists() {
            return Ok(());
        }
        self.with(|file| if file.size()? > size { file.truncate(size) } else { Ok(()) })
    }

    pub fn exists(&self) -> bool {
        self.is_made.load(Ordering::Relaxed)
    }

    /// Any later use fails.
    pub fn remove(&self) -> io::Result<()> {
        let mut handle = self.handle.write();
        *handle = None;
        if !self.is_made.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        self.cache.remove(self.name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Faults, SimulatedDisk};

    /// A file that has been written, and another that needs its descriptor.
    fn two_files(disk: &SimulatedDisk) -> [Arc<CachedFile>; 2] {
        let cache = FileCache::new(Arc::new(disk.clone()), 1);
        let files = ["first", "second"].map(|name| cache.file(name.into(), Lifetime::Durable, false));
        files[0].write_at(&[7; 9000], 0).unwrap();
        files
    }

    #[test]
    fn a_file_is_synced_before_it_is_closed() {
        for seed in 0..10 {
            let (disk, mut bytes) = (SimulatedDisk::new(seed), [0; 9000]);
            let [first, second] = two_files(&disk);
            second.write_at(&[1], 0).and_then(|()| first.sync()).and_then(|()| disk.sync()).unwrap();
            assert_eq!(disk.open_files(), 1);
            disk.cut_power().open("first").unwrap().read_at(&mut bytes, 0).unwrap();
            assert!(bytes == [7; 9000]);
        }
    }

    #[test]
    fn a_failure_of_that_sync_is_not_forgotten() {
        let disk = SimulatedDisk::new(0);
        let [first, second] = two_files(&disk);
        disk.set_faults(Faults { one_fails_after: Some(0), ..Faults::default() });
        second.write_at(&[1], 0).unwrap();
        assert!(first.sync().is_err() && first.read_at(&mut [0], 0).is_err() && first.cache.failed_sync().is_some());
    }
}
