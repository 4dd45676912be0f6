//! Where each page of a segment lies in its file: System R's shadow pages.
//!
//! There are up to three maps, which share unchanged blocks. `stable` is the last checkpoint's, `frozen`
//! that of a checkpoint in progress, and `current` the one that reads follow. A slot that `stable` or
//! `frozen` refers to is never overwritten by a later version of the page.

use std::sync::Arc;

use fixedbitset::FixedBitSet;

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
    taken: FixedBitSet,
    /// Every block of the set before this one is full.
    cursor: usize,
    count: u32,
}

const SLOTS_PER_BLOCK: usize = fixedbitset::Block::BITS as usize;

impl Slots {
    fn take(&mut self, slot: u32) {
        self.taken.grow((slot as usize + 1).next_multiple_of(SLOTS_PER_BLOCK));
        self.count += u32::from(!self.taken.put(slot as usize));
    }

    fn allocate(&mut self) -> u32 {
        let blocks = self.taken.as_slice();
        while blocks.get(self.cursor) == Some(&fixedbitset::Block::MAX) {
            self.cursor += 1;
        }
        let slot =
            (self.cursor * SLOTS_PER_BLOCK) as u32 + blocks.get(self.cursor).map_or(0, |block| block.trailing_ones());
        self.take(slot);
        slot
    }

    fn free(&mut self, slot: u32) {
        self.count -= u32::from(self.taken.contains(slot as usize));
        self.taken.remove(slot as usize);
        self.cursor = self.cursor.min(slot as usize / SLOTS_PER_BLOCK);
    }
}

#[derive(Default)]
pub(crate) struct PageMap {
    stable: Map,
    frozen: Option<(u64, Map)>,
    current: Map,
    slots: Slots,
    /// The blocks that the checkpoint in progress writes again, though they may not have changed.
    moving_blocks: Vec<usize>,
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

    /// The page's slot, if a version that was made in `epoch` may take its place there.
    fn own_slot(&self, page: PageNumber, epoch: u64) -> Option<u32> {
        let slot = self.current.get(page).slot();
        let frozen = self.frozen.as_ref().is_some_and(|(last, map)| epoch > *last && map.get(page).slot() == slot);
        slot.filter(|_| !frozen && self.stable.get(page).slot() != slot)
    }

    /// The slot for a version of `page` that was made in `epoch`.
    pub fn slot_for(&mut self, page: PageNumber, epoch: u64) -> u32 {
        self.own_slot(page, epoch).unwrap_or_else(|| self.slots.allocate())
    }

    /// Records a version that needs no slot.
    pub fn install_empty(&mut self, page: PageNumber, epoch: u64) {
        self.own_slot(page, epoch).into_iter().for_each(|slot| self.slots.free(slot));
        self.install(page, epoch, Place::default());
    }

    /// The pages that the checkpoint in progress has not written, and that would lie past the end of a file with no
    /// free slots. The last come first.
    pub fn stragglers(&self) -> Vec<(PageNumber, Place)> {
        let Some((_, frozen)) = &self.frozen else { return Vec::new() };
        let is_straggler = |(page, place): &(PageNumber, Place)| {
            place.slot() >= Some(self.slots.count) && *place == frozen.get(*page) && *place == self.stable.get(*page)
        };
        let mut stragglers: Vec<_> = self.places().filter(is_straggler).collect();
        stragglers.sort_unstable_by_key(|(_, place)| std::cmp::Reverse(place.slot()));
        stragglers
    }

    /// Has the checkpoint in progress write those of these blocks again that lie as far.
    pub fn move_straggling_blocks(&mut self, blocks: &[Place]) {
        self.moving_blocks = (0..blocks.len()).filter(|&at| blocks[at].slot() >= Some(self.slots.count)).collect();
    }

    pub fn allocate_below(&mut self, place: Place) -> Option<u32> {
        let slot = self.slots.allocate();
        if Some(slot) > place.slot() {
            self.slots.free(slot);
            return None;
        }
        Some(slot)
    }

    /// Records that the frozen version of a page, which lay at `old`, has been copied to `slot`.
    pub fn relocate(&mut self, page: PageNumber, old: Place, slot: u32) {
        let new = Place::new(slot, old.checksum, old.is_roomy());
        self.frozen.iter_mut().for_each(|(_, frozen)| frozen.set(page, new));
        if self.current.get(page) == old {
            self.current.set(page, new);
        }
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
        let is_moving = |number: &usize| self.moving_blocks.binary_search(number).is_ok();
        (0..frozen.0.len()).filter(|at| self.stable.0.get(*at) != Some(&frozen.0[*at]) || is_moving(at)).collect()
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
        self.moving_blocks.clear();
    }

    pub fn slots_in_use(&self) -> u32 {
        self.slots.count
    }

    /// The number of slots up to the last one taken.
    pub fn extent(&self) -> u32 {
        self.slots.taken.maximum().map_or(0, |last| last as u32 + 1)
    }
}
