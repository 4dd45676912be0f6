//! A segment's file as an array of page-sized slots, to which a write never fails for want of room.
//!
//! When the disk is full and the reserve is spent, what is written is *parked* in memory until there is room. So reads,
//! which evict changed pages, and restart go on. Only a checkpoint needs the bytes to be on disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use crate::disk::{CachedFile, Lifetime};
use crate::space::Space;
use crate::{Error, PAGE_SIZE, Result, SegmentId};

pub(crate) const SEGMENT_PREFIX: &str = "segment-";

pub(crate) fn file_name(id: SegmentId) -> String {
    format!("{SEGMENT_PREFIX}{}", id.0)
}

pub(super) fn offset(slot: u32) -> u64 {
    u64::from(slot) * PAGE_SIZE as u64
}

pub(super) struct SlotFile {
    id: SegmentId,
    space: Arc<Space>,
    file: Arc<CachedFile>,
    parked: Mutex<BTreeMap<u32, Box<[u8]>>>,
}

impl SlotFile {
    pub fn new(space: Arc<Space>, id: SegmentId, lifetime: Lifetime, exists: bool) -> Self {
        Self { id, file: space.files.file(file_name(id), lifetime, exists), space, parked: Mutex::default() }
    }

    fn explain(&self, error: std::io::Error) -> Error {
        match error.kind() {
            std::io::ErrorKind::NotFound => {
                Error::Damaged(self.id, format!("the file {}, which is missing,", file_name(self.id)).into())
            }
            _ => error.into(),
        }
    }

    /// Fills `bytes` from the slots that begin with `first`.
    pub fn read(&self, first: u32, bytes: &mut [u8]) -> Result<()> {
        let read = |slot: u32, bytes: &mut [u8]| self.file.read_at(bytes, offset(slot)).map_err(|it| self.explain(it));
        let parked = self.parked.lock();
        if parked.range(first..first + (bytes.len() / PAGE_SIZE) as u32).next().is_none() {
            drop(parked);
            return read(first, bytes);
        }
        for (slot, page) in (first..).zip(bytes.chunks_exact_mut(PAGE_SIZE)) {
            match parked.get(&slot) {
                Some(bytes) => page.copy_from_slice(bytes),
                None => read(slot, page)?,
            }
        }
        Ok(())
    }

    pub fn write(&self, first: u32, bytes: &[u8]) -> Result<()> {
        let slots = first..first + (bytes.len() / PAGE_SIZE) as u32;
        let replaced = self.parked.lock().extract_if(slots.clone(), |_, _| true).count();
        self.uncount(replaced);
        match self.write_through(first, bytes) {
            Err(Error::DiskFull) => {
                self.space.parked.fetch_add(bytes.len() as u64, Ordering::Relaxed);
                self.parked.lock().extend(slots.zip(bytes.chunks_exact(PAGE_SIZE).map(Box::from)));
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn write_through(&self, first: u32, bytes: &[u8]) -> Result<()> {
        let write = || self.file.write_at(bytes, offset(first)).map_err(|error| self.explain(error));
        self.space.spend(bytes.len() as u64, 0, write)
    }

    fn uncount(&self, pages: usize) {
        if pages > 0 {
            self.space.parked.fetch_sub((pages * PAGE_SIZE) as u64, Ordering::Relaxed);
        }
    }

    /// Writes what is parked.
    pub fn unpark(&self) -> Result<()> {
        loop {
            let mut parked = self.parked.lock();
            let Some(first) = parked.first_entry() else { return Ok(()) };
            self.write_through(*first.key(), first.get())?;
            first.remove();
            self.uncount(1);
        }
    }

    /// Makes all that was written durable.
    pub fn sync(&self) -> Result<()> {
        self.unpark()?;
        self.file
            .sync()
            .map_err(|error| Error::Stopped(format!("could not sync {}: {error}", file_name(self.id)).into()))
    }

    /// Gives up the slots from `count` on. A file that cannot be shortened is only larger than it need be.
    pub fn shorten(&self, count: u32) {
        self.uncount(self.parked.lock().split_off(&count).len());
        drop(self.file.shorten(offset(count)));
    }

    pub fn remove(&self) -> Result<()> {
        self.uncount(std::mem::take(&mut *self.parked.lock()).len());
        Ok(self.file.remove()?)
    }
}

impl Drop for SlotFile {
    fn drop(&mut self) {
        self.uncount(self.parked.lock().len());
    }
}
