//! The blocks of the log that were read for old versions, once they had left its tail in memory.
//!
//! Blocks never change, and those of interest are consecutive. So each has the one place that its number gives it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::Result;

/// What is read, checked and cached as one.
pub(super) const BLOCK: u64 = 4096;

struct Block {
    number: u64,
    bytes: [u8; BLOCK as usize],
}

type Places = Box<[Mutex<Option<Box<Block>>>]>;

pub(super) struct BlockCache {
    capacity: usize,
    places: OnceLock<Places>,
    /// No cached block has this number or a greater one.
    end: AtomicU64,
}

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        Self { capacity: (bytes / BLOCK as usize).max(1), places: OnceLock::new(), end: 0.into() }
    }

    /// Hands the block to `read`, first having `fill` fetch it if it is not cached.
    pub fn with(
        &self,
        number: u64,
        fill: impl FnOnce(&mut [u8]) -> Result<()>,
        read: impl FnOnce(&[u8]),
    ) -> Result<()> {
        let places = self.places.get_or_init(|| (0..self.capacity).map(|_| Mutex::default()).collect());
        let place = &mut *places[(number % self.capacity as u64) as usize].lock();
        let block = match place.take() {
            Some(block) if block.number == number => block,
            other => {
                let mut block = other.unwrap_or_else(|| Box::new(Block { number, bytes: [0; BLOCK as usize] }));
                fill(&mut block.bytes)?;
                block.number = number;
                self.end.fetch_max(number + 1, Ordering::Relaxed);
                block
            }
        };
        read(&place.insert(block).bytes);
        Ok(())
    }

    /// Gives its memory back if all that it holds lies before the block at `position`.
    pub fn forget_before(&self, position: u64) {
        let end = self.end.load(Ordering::Relaxed);
        if end > 0 && end <= position / BLOCK + 1 {
            self.end.store(0, Ordering::Relaxed);
            self.places.get().into_iter().flatten().for_each(|place| *place.lock() = None);
        }
    }
}
