//! Files for work that exceeds its memory. They are never logged or synced, and a restart removes them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Error;
use crate::disk::{CachedFile, FileCache, Lifetime};
use crate::sort::SpillFile;

pub(crate) const SPILL_PREFIX: &str = "spill-";

/// The bytes that one connection's spill files take, and may take.
pub struct SpillAccount {
    size: AtomicU64,
    limit: AtomicU64,
    files_made: AtomicU64,
}

impl Default for SpillAccount {
    fn default() -> Self {
        Self { size: 0.into(), limit: u64::MAX.into(), files_made: 0.into() }
    }
}

impl SpillAccount {
    pub fn files_made(&self) -> u64 {
        self.files_made.load(Ordering::Relaxed)
    }

    pub fn set_limit(&self, bytes: Option<u64>) {
        self.limit.store(bytes.unwrap_or(u64::MAX), Ordering::Relaxed);
    }
}

pub(crate) struct Spills {
    files: Arc<FileCache>,
    next: AtomicU64,
}

struct Spill {
    file: Arc<CachedFile>,
    size: AtomicU64,
    account: Arc<SpillAccount>,
}

impl Spills {
    pub fn new(files: Arc<FileCache>) -> Self {
        Self { files, next: 0.into() }
    }

    pub fn create(&self, account: Arc<SpillAccount>) -> Box<dyn SpillFile> {
        account.files_made.fetch_add(1, Ordering::Relaxed);
        let name = format!("{SPILL_PREFIX}{}", self.next.fetch_add(1, Ordering::Relaxed));
        Box::new(Spill { file: self.files.file(name, Lifetime::Temporary, false), size: 0.into(), account })
    }
}

impl SpillFile for Spill {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        let growth = end.saturating_sub(self.size.fetch_max(end, Ordering::Relaxed));
        let limit = self.account.limit.load(Ordering::Relaxed);
        if self.account.size.fetch_add(growth, Ordering::Relaxed) + growth > limit && growth > 0 {
            return Err(io::Error::other(Error::SpillLimit(limit >> 10)));
        }
        self.file.write_at(bytes, offset)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_at(bytes, offset)
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        self.account.size.fetch_sub(*self.size.get_mut(), Ordering::Relaxed);
        if let Err(error) = self.file.remove() {
            tracing::warn!("could not remove a spill file, and will try again: {error}");
        }
    }
}
