//! Where each page of a segment lies in its file: System R's shadow pages.
//!
//! There are up to three maps, which share unchanged blocks. `stable` is the last checkpoint's, `frozen`
//! that of a checkpoint in progress, and `current` the one that reads follow. A slot that `stable` or
//! `frozen` refers to is never overwritten by a later version of the page.

use std::sync::Arc;

use crate::PAGE_SIZE;
use crate::codec::{set_u32, u32_at};
use crate::id::PageNumber;

pub(crate) const BLOCK_ENTRIES: usize = PAGE_SIZE / 8;

/// A slot of the file and the checksum of what it must hold. Keeping the checksum here, not in the page,
/// also exposes a write that was lost or went to the wrong place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// The slot counted from one, or zero for a page of zeros that was never written. The top bit marks
    /// a heap page with room for new rows.
    pub word: u32,
    pub checksum: u32,
}

const ROOMY: u32 = 1 << 31;

impl Place {
    pub fn new(slot: u32, checksum: u32, roomy: bool) -> Self {
        Self { word: (slot + 1) | if roomy { ROOMY } else { 0 }, checksum }
    }

    pub fn slot(self) -> Option<u32> {
        (self.word & !ROOMY).checked_sub(1)
    }

    pub fn is_roomy(self) -> bool {
        self.word & ROOMY != 0 || self.word == 0
    }
}

type Block = Arc<Vec<Place>>;

#[derive(Clone, Default)]
struct Map(Vec<Block>);

impl Map {
    fn get(&self, page: PageNumber) -> Place {
        let page = page as usize;
        self.0.get(page / BLOCK_ENTRIES).and_then(|block| block.get(page % BLOCK_ENTRIES)).copied().unwrap_or_default()
    }

    fn set(&mut self, page: PageNumber, place: Place) {
        let (block, entry) = (page as usize / BLOCK_ENTRIES, page as usize % BLOCK_ENTRIES);
        if self.0.len() <= block {
            self.0.resize_with(block + 1, Block::default);
        }
        let block = Arc::make_mut(&mut self.0[block]);
        if block.len() <= entry {
            block.resize(entry + 1, Place::default());
        }
        block[entry] = place;
    }
}

/// Which slots of the file are taken. Allocation moves forward through the free ones, so pages that
/// are written in order lie in order.
#[derive(Default)]
struct Slots {
    taken: Vec<u64>,
    cursor: usize,
}

impl Slots {
    fn take(&mut self, slot: u32) {
        let word = slot as usize / 64;
        if self.taken.len() <= word {
            self.taken.resize(word + 1, 0);
        }
        self.taken[word] |= 1 << (slot % 64);
    }

    fn allocate(&mut self) -> u32 {
        while self.taken.get(self.cursor) == Some(&u64::MAX) {
            self.cursor += 1;
        }
        let slot = self.cursor as u32 * 64 + self.taken.get(self.cursor).map_or(0, |word| word.trailing_ones());
        self.take(slot);
        slot
    }

    fn free(&mut self, slot: u32) {
        self.taken[slot as usize / 64] &= !(1 << (slot % 64));
        self.cursor = self.cursor.min(slot as usize / 64);
    }
}

#[derive(Default)]
pub(crate) struct PageMap {
    stable: Map,
    frozen: Option<(u64, Map)>,
    current: Map,
    slots: Slots,
}

impl PageMap {
    /// Adds the next block of the last checkpoint's map, which was read from `from`.
    pub fn load_block(&mut self, from: Place, bytes: &[u8]) {
        let entries = bytes.chunks_exact(8).map(|entry| Place { word: u32_at(entry, 0), checksum: u32_at(entry, 4) });
        let mut block: Vec<Place> = entries.collect();
        block.truncate(block.iter().rposition(|place| place.word != 0).map_or(0, |last| last + 1));
        block.shrink_to_fit();
        block.iter().chain([&from]).filter_map(|place| place.slot()).for_each(|slot| self.slots.take(slot));
        self.stable.0.push(Arc::new(block));
        self.current.0.extend(self.stable.0.last().cloned());
    }

    pub fn place(&self, page: PageNumber) -> Place {
        self.current.get(page)
    }

    pub fn places(&self) -> impl Iterator<Item = (PageNumber, Place)> + '_ {
        (0..(self.current.0.len() * BLOCK_ENTRIES) as PageNumber).map(|page| (page, self.place(page)))
    }

    /// The slot for a version of `page` that was made in `epoch`.
    pub fn slot_for(&mut self, page: PageNumber, epoch: u64) -> u32 {
        let slot = self.current.get(page).slot();
        let frozen = self.frozen.as_ref().is_some_and(|(last, map)| epoch > *last && map.get(page).slot() == slot);
        slot.filter(|_| !frozen && self.stable.get(page).slot() != slot).unwrap_or_else(|| self.slots.allocate())
    }

    /// Records a finished write.
    pub fn install(&mut self, page: PageNumber, epoch: u64, place: Place) {
        self.current.set(page, place);
        if let Some((last, map)) = &mut self.frozen
            && epoch <= *last
        {
            map.set(page, place);
        }
    }

    /// Takes back the slot of a write that failed.
    pub fn abandon(&mut self, page: PageNumber, slot: u32) {
        if self.current.get(page).slot() != Some(slot) {
            self.slots.free(slot);
        }
    }

    pub fn allocate(&mut self) -> u32 {
        self.slots.allocate()
    }

    pub fn free(&mut self, slot: u32) {
        self.slots.free(slot);
    }

    /// Begins the checkpoint of the changes made up to `epoch`.
    pub fn freeze(&mut self, epoch: u64) {
        self.frozen = Some((epoch, self.current.clone()));
    }

    /// The numbers of the blocks in which the checkpoint in progress differs from the last.
    pub fn changed_blocks(&self) -> Vec<usize> {
        let Some((_, frozen)) = &self.frozen else { return Vec::new() };
        (0..frozen.0.len()).filter(|&number| self.stable.0.get(number) != Some(&frozen.0[number])).collect()
    }

    pub fn encode_frozen_block(&self, number: usize) -> Vec<u8> {
        let mut bytes = vec![0; PAGE_SIZE];
        for (entry, place) in self.frozen.iter().flat_map(|(_, map)| map.0[number].iter()).enumerate() {
            set_u32(&mut bytes, entry * 8, place.word);
            set_u32(&mut bytes, entry * 8 + 4, place.checksum);
        }
        bytes
    }

    /// Ends the checkpoint, whose roots are now durable, and frees the slots that only the last one used.
    pub fn settle(&mut self) {
        let changed = self.changed_blocks();
        let Some((_, frozen)) = self.frozen.take() else { return };
        for number in changed {
            for (old, new) in self.stable.0.get(number).into_iter().flat_map(|old| old.iter().zip(&*frozen.0[number])) {
                if let Some(slot) = old.slot().filter(|slot| new.slot() != Some(*slot)) {
                    self.slots.free(slot);
                }
            }
        }
        self.stable = frozen;
    }

    /// The number of slots up to the last one taken.
    pub fn extent(&self) -> u64 {
        let last = self.slots.taken.iter().enumerate().rfind(|(_, word)| **word != 0);
        last.map_or(0, |(number, word)| number as u64 * 64 + u64::from(64 - word.leading_zeros()))
    }
}
