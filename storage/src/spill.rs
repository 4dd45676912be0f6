//! Files for work that exceeds its memory. They are never logged or synced, and a restart removes them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::disk::{Disk, File};
use crate::sort::{SpillFile, SpillSpace};

pub(crate) const SPILL_PREFIX: &str = "spill-";

pub(crate) struct Spills {
    disk: Arc<dyn Disk>,
    next: AtomicU64,
}

struct Spill {
    disk: Arc<dyn Disk>,
    name: String,
    file: Arc<dyn File>,
}

impl Spills {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, next: 0.into() }
    }
}

impl SpillSpace for Spills {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        let name = format!("{SPILL_PREFIX}{}", self.next.fetch_add(1, Ordering::Relaxed));
        Ok(Box::new(Spill { disk: self.disk.clone(), file: self.disk.create(&name)?, name }))
    }
}

impl SpillFile for Spill {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(bytes, offset)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_at(bytes, offset)
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        if let Err(error) = self.disk.remove(&self.name) {
            tracing::warn!("could not remove {}: {error}", self.name);
        }
    }
}
