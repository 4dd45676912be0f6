//! The only way from the engine to its files, so that tests can put a simulated disk under it.
//!
//! The engine assumes no more than this. After a crash, a write that was not followed by
//! [`File::sync`] may be lost, whole or sector by sector, in any order, and it changes no byte outside
//! its range. A creation, rename or removal that was not followed by [`Disk::sync`] may be forgotten.

mod directory;
mod file_cache;
mod simulated;

use std::io;
use std::sync::Arc;

pub use directory::{Directory, UNFINISHED};
pub(crate) use file_cache::{CachedFile, FileCache, Lifetime};
pub use simulated::{Faults, SimulatedDisk, SyncSite};

pub type Guard = Box<dyn Send>;

/// What the offsets, lengths and addresses of direct writes are multiples of.
pub const DIRECT_BLOCK: usize = 4096;

/// A file system's size and free room, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total: u64,
    pub available: u64,
}

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// A flat folder of files.
pub trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Opens the file for writes of whole [`DIRECT_BLOCK`]s that need not be cached. They still need a sync.
    fn open_direct(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open(name)
    }
    /// Opens the file, making it first if there is none.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn list(&self) -> io::Result<Vec<String>>;
    /// A write may find the disk full sooner than this says, as under a quota.
    fn capacity(&self) -> io::Result<Capacity>;
    /// Makes the names durable.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Keeps backups from starting until the guard is dropped. `None` while one is under way.
    fn exclude_backups(&self) -> io::Result<Option<Guard>>;
    /// For a backup: keeps any server from ending a checkpoint until the guard is dropped.
    fn hold_checkpoint(&self) -> io::Result<Guard>;
}

pub trait File: Send + Sync {
    /// Fills `buffer`. What lies past the end of the file reads as zeros.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Makes the contents and size durable. After a failure, what the file holds is unknown.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Grows the file to at least `size`, so that writes within it cannot run out of space.
    fn reserve(&self, size: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
}
