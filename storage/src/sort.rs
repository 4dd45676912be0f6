//! A stable external sort of byte strings, each with a payload.
//!
//! Entries gather in one arena. In memory they are sorted seven key bytes at a time, as plain integers, so the
//! arena is touched once for each level rather than once for each comparison. Past the budget the arena is
//! written out as a sorted run, and the runs are merged, in several passes if there are very many.

use std::io;
use std::ops::Range;

use cottle_fiber::Cores;

use crate::processor::prefetch;

/// The most runs that are merged at once.
const FAN_IN: usize = 128;

/// The unit of reading and writing runs.
const BLOCK: usize = 32 << 10;

/// The lengths of an entry's key and payload, four bytes each.
const HEADER: usize = 8;

/// How many key bytes one level of the sort compares.
const DIGIT: usize = 7;

/// Fewer entries than this are sorted sooner than a thread is started.
const SHARED_SORT: usize = 1 << 15;

/// Sorted entries lie all over the arena, so each is asked for this many entries before it is read.
const LOOK_AHEAD: usize = 16;

/// Where work that exceeds its memory goes.
pub trait SpillSpace: Send + Sync {
    fn create(&self) -> io::Result<Box<dyn SpillFile>>;
}

/// A file that is never synced, and vanishes when dropped.
pub trait SpillFile: Send + Sync {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Fills `bytes`, all of which were written.
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
}

#[inline]
fn lengths(entry: &[u8]) -> (usize, usize) {
    let header = u64::from_le_bytes(*entry.first_chunk().expect("an entry starts with its header"));
    (header as u32 as usize, (header >> 32) as usize)
}

#[inline]
fn key_of(entry: &[u8]) -> &[u8] {
    &entry[HEADER..HEADER + lengths(entry).0]
}

/// The entry at the start of `bytes`.
#[inline]
fn first_entry(bytes: &[u8]) -> &[u8] {
    let (key, payload) = lengths(bytes);
    &bytes[..HEADER + key + payload]
}

/// Seven bytes of `key`, then how many it had, where eight means that more follow. It orders as the keys do.
#[inline]
fn digit(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(&bytes) => u64::from_be_bytes(bytes) & !0xff | 8,
        None => {
            key.iter().enumerate().fold(key.len() as u64, |digit, (at, &byte)| digit | u64::from(byte) << (56 - 8 * at))
        }
    }
}

/// An entry's current digit above its offset in the arena, so that equal keys stay in the order they came.
type Slot = u128;

#[inline]
fn slot(digit: u64, offset: usize) -> Slot {
    u128::from(digit) << 64 | offset as u128
}

#[inline]
fn offset(slot: Slot) -> usize {
    slot as u64 as usize
}

fn has_more(slot: Slot) -> bool {
    usize::from((slot >> 64) as u8) > DIGIT
}

fn load_digits(arena: &[u8], slots: &mut [Slot], depth: usize) {
    for position in 0..slots.len() {
        slots.get(position + LOOK_AHEAD).inspect(|&&place| prefetch(&arena[offset(place)]));
        let at = offset(slots[position]);
        slots[position] = slot(digit(&key_of(&arena[at..])[depth..]), at);
    }
}

/// Sorts slots whose keys agree in their first `depth` bytes, and which hold the digits that follow those.
fn sort_slots(arena: &[u8], slots: &mut [Slot], mut depth: usize) {
    let (mut range, mut pending) = (0..slots.len(), Vec::new());
    loop {
        slots[range.clone()].sort_unstable();
        let mut start = range.start;
        for tied in slots[range].chunk_by(|a, b| a >> 64 == b >> 64) {
            if tied.len() > 1 && has_more(tied[0]) {
                pending.push((start..start + tied.len(), depth + DIGIT));
            }
            start += tied.len();
        }
        let Some(next) = pending.pop() else { return };
        // Ties are often small, too small to look ahead within.
        if let Some((later, _)) = pending.len().checked_sub(4).map(|position| &pending[position]) {
            slots[later.clone()].iter().take(LOOK_AHEAD).for_each(|&place| prefetch(&arena[offset(place)]));
        }
        (range, depth) = next;
        load_digits(arena, &mut slots[range.clone()], depth);
    }
}

/// Moves the slots below `bound` to the front, and says how many they are.
fn partition(slots: &mut [Slot], bound: Slot) -> usize {
    (0..slots.len()).fold(0, |count, index| {
        slots.swap(count, index);
        count + usize::from(slots[count] < bound)
    })
}

/// As [`sort_slots`], by splitting the slots between two digits and sorting the parts side by side.
#[expect(clippy::disallowed_methods, reason = "whoever asks for helpers has left its worker")]
fn sort_with_helpers(arena: &[u8], slots: &mut [Slot], mut depth: usize, helpers: usize) {
    if helpers == 0 || slots.len() < SHARED_SORT {
        return sort_slots(arena, slots, depth);
    }
    while has_more(slots[0]) && slots.iter().all(|slot| slot >> 64 == slots[0] >> 64) {
        depth += DIGIT;
        load_digits(arena, slots, depth);
    }
    let mut sample: Vec<Slot> = slots.iter().step_by(slots.len() / 1021).map(|slot| slot >> 64).collect();
    sample.sort_unstable();
    let median = sample[sample.len() / 2];
    let bound = slot(median as u64 + u64::from(median == sample[0]), 0);
    let middle = partition(slots, bound);
    let (low, high) = slots.split_at_mut(middle);
    let shared = std::thread::scope(|scope| {
        let work = || sort_with_helpers(arena, low, depth, (helpers - 1) / 2);
        let helper = cottle_fiber::affinity::unconfined(|| std::thread::Builder::new().spawn_scoped(scope, work));
        sort_with_helpers(arena, high, depth, helpers / 2);
        helper.is_ok()
    });
    if !shared {
        sort_slots(arena, low, depth);
    }
}

#[derive(Default)]
pub struct Sorter {
    /// How many other threads may help with a large sort.
    pub most_helpers: usize,
    budget: usize,
    arena: Vec<u8>,
    slots: Vec<Slot>,
    limit: Option<usize>,
    /// With a limit: a key that enough entries are already known not to exceed.
    cutoff: Option<Vec<u8>>,
    runs: Option<Runs>,
    merge: Merge,
    position: usize,
    /// The size of the longest entry. A merge holds one of each run at a time.
    longest: usize,
}

impl Sorter {
    /// Empties the sorter, keeping its memory. With a `limit`, only that many first entries are sure to be kept.
    pub fn start(&mut self, budget: usize, limit: Option<usize>) {
        self.arena.clear();
        self.slots.clear();
        (self.budget, self.limit, self.cutoff) = (budget, limit, None);
        (self.runs, self.merge, self.position) = (None, Merge::default(), 0);
        self.longest = 0;
    }

    /// Makes room for `entries` in all, like those so far, which saves moving them as they grow in number.
    pub fn expect(&mut self, entries: usize) {
        let Some(size) = self.arena.len().checked_div(self.slots.len()).map(|size| size + 2) else { return };
        let more = entries.min(self.budget / (size + size_of::<Slot>())).saturating_sub(self.slots.len());
        drop((self.slots.try_reserve(more), self.arena.try_reserve(more * size)));
    }

    /// Whether a limit has begun to shut entries out.
    #[inline]
    pub fn has_cutoff(&self) -> bool {
        self.cutoff.is_some()
    }

    /// Whether an entry with this key could be within the limit.
    #[inline]
    pub fn admits(&self, key: &[u8]) -> bool {
        self.cutoff.as_deref().is_none_or(|cutoff| key < cutoff)
    }

    pub fn memory_size(&self) -> usize {
        self.arena.len() + size_of_val(&self.slots[..])
    }

    /// The bytes in runs on disk.
    pub fn spilled_size(&self) -> u64 {
        self.runs.as_ref().map_or(0, |runs| runs.written)
    }

    pub fn push(&mut self, key: &[u8], payload: &[u8], space: &dyn SpillSpace) -> io::Result<()> {
        let (Ok(key_length), Ok(payload_length)) = (u32::try_from(key.len()), u32::try_from(payload.len())) else {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "a row to sort is larger than 4 GB"));
        };
        self.slots.push(slot(digit(key), self.arena.len()));
        self.arena.extend_from_slice(&(u64::from(payload_length) << 32 | u64::from(key_length)).to_le_bytes());
        self.arena.extend_from_slice(key);
        self.arena.extend_from_slice(payload);
        self.longest = self.longest.max(key.len() + payload.len());
        if let Some(limit) = self.limit.filter(|&limit| self.slots.len() / 2 > limit.max(32)) {
            self.keep_first(limit.max(1));
        }
        if self.memory_size() > self.budget { self.spill(space) } else { Ok(()) }
    }

    fn keep_first(&mut self, count: usize) {
        self.sort();
        self.slots.truncate(count);
        self.cutoff = Some(key_of(&self.arena[offset(self.slots[count - 1])..]).to_vec());
        let mut kept = Vec::new();
        for place in &mut self.slots {
            let entry = first_entry(&self.arena[offset(*place)..]);
            *place = slot(digit(key_of(entry)), kept.len());
            kept.extend_from_slice(entry);
        }
        self.arena.clear();
        self.arena.append(&mut kept);
    }

    fn sort(&mut self) {
        if self.slots.len() < SHARED_SORT {
            return sort_slots(&self.arena, &mut self.slots, 0);
        }
        cottle_fiber::leave_worker();
        let cores = Cores::claim(self.most_helpers);
        sort_with_helpers(&self.arena, &mut self.slots, 0, cores.count());
    }

    /// Moves what is in memory to a run on disk, as happens by itself past the budget.
    pub fn spill(&mut self, space: &dyn SpillSpace) -> io::Result<()> {
        self.sort();
        let runs = match &mut self.runs {
            Some(runs) => runs,
            None => self.runs.insert(Runs::new(space)?),
        };
        for place in self.slots.drain(..) {
            runs.append(first_entry(&self.arena[offset(place)..]))?;
        }
        self.arena.clear();
        runs.end_run()
    }

    /// Ends the input. Long work asks `proceed` now and then, and fails as interrupted if it says no.
    pub fn finish(&mut self, space: &dyn SpillSpace, proceed: &mut dyn FnMut() -> bool) -> io::Result<()> {
        if self.runs.is_none() {
            self.sort();
            return Ok(());
        }
        self.spill(space)?;
        (self.arena, self.slots) = (Vec::new(), Vec::new());
        let fan_in = (self.budget.max(4 * FAN_IN * BLOCK) / self.longest.max(1)).clamp(2, FAN_IN);
        while let Some(runs) = self.runs.as_ref().filter(|runs| runs.extents.len() > fan_in) {
            let mut longer = Runs::new(space)?;
            for group in runs.extents.chunks(fan_in) {
                let mut merge = Merge::new(group, &*runs.file)?;
                while let Some(entry) = merge.next(&*runs.file)? {
                    if longer.block.is_empty() && !proceed() {
                        return Err(io::ErrorKind::Interrupted.into());
                    }
                    longer.append(entry)?;
                }
                longer.end_run()?;
            }
            self.runs = Some(longer);
        }
        self.rewind()
    }

    /// Goes back to the first entry of a finished sort.
    pub fn rewind(&mut self) -> io::Result<()> {
        self.position = 0;
        if let Some(runs) = &self.runs {
            self.merge = Merge::new(&runs.extents, &*runs.file)?;
        }
        Ok(())
    }

    /// The next key and its payload, after [`Sorter::finish`].
    #[inline]
    pub fn next_entry(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        let entry = match &self.runs {
            Some(runs) => self.merge.next(&*runs.file)?,
            None => {
                self.slots.get(self.position + LOOK_AHEAD).inspect(|&&place| prefetch(&self.arena[offset(place)]));
                self.slots.get(self.position).map(|&place| first_entry(&self.arena[offset(place)..]))
            }
        };
        self.position += 1;
        Ok(entry.map(|entry| entry[HEADER..].split_at(lengths(entry).0)))
    }
}

/// Sorted runs, end to end in one file.
struct Runs {
    file: Box<dyn SpillFile>,
    extents: Vec<Range<u64>>,
    written: u64,
    block: Vec<u8>,
}

impl Runs {
    fn new(space: &dyn SpillSpace) -> io::Result<Runs> {
        Ok(Runs { file: space.create()?, extents: Vec::new(), written: 0, block: Vec::new() })
    }

    fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        self.block.extend_from_slice(entry);
        if self.block.len() >= 4 * BLOCK { self.write_block() } else { Ok(()) }
    }

    fn write_block(&mut self) -> io::Result<()> {
        self.file.write_at(self.written, &self.block)?;
        self.written += self.block.len() as u64;
        self.block.clear();
        Ok(())
    }

    fn end_run(&mut self) -> io::Result<()> {
        self.write_block()?;
        self.extents.push(self.extents.last().map_or(0, |last| last.end)..self.written);
        Ok(())
    }
}

struct RunReader {
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// The current entry, within the buffer.
    entry: Range<usize>,
    digit: u64,
}

impl RunReader {
    /// Moves to the next entry, if there is one.
    fn advance(&mut self, file: &dyn SpillFile) -> io::Result<bool> {
        self.entry.start = self.entry.end;
        if self.entry.start == self.buffer.len() && self.unread.is_empty() {
            return Ok(false);
        }
        self.require(HEADER, file)?;
        let (key, payload) = lengths(&self.buffer[self.entry.start..]);
        self.require(HEADER + key + payload, file)?;
        self.entry.end = self.entry.start + HEADER + key + payload;
        self.digit = digit(self.key());
        Ok(true)
    }

    fn require(&mut self, bytes: usize, file: &dyn SpillFile) -> io::Result<()> {
        let have = self.buffer.len() - self.entry.start;
        if have < bytes {
            self.buffer.drain(..std::mem::take(&mut self.entry.start));
            let count = (self.unread.end - self.unread.start).min(BLOCK.max(bytes - have) as u64);
            self.buffer.resize(have + count as usize, 0);
            file.read_at(self.unread.start, &mut self.buffer[have..])?;
            self.unread.start += count;
        }
        Ok(())
    }

    fn key(&self) -> &[u8] {
        key_of(&self.buffer[self.entry.start..])
    }
}

#[derive(Default)]
struct Merge {
    readers: Vec<RunReader>,
    /// The readers that have an entry, as a binary heap with the least first.
    heap: Vec<usize>,
    /// Whether the first reader's entry has been handed out.
    taken: bool,
}

impl Merge {
    fn new(extents: &[Range<u64>], file: &dyn SpillFile) -> io::Result<Merge> {
        let mut merge = Merge::default();
        for (index, extent) in extents.iter().enumerate() {
            let mut reader = RunReader { unread: extent.clone(), buffer: Vec::new(), entry: 0..0, digit: 0 };
            merge.heap.extend(reader.advance(file)?.then_some(index));
            merge.readers.push(reader);
        }
        (0..merge.heap.len() / 2).rev().for_each(|place| merge.sift_down(place));
        Ok(merge)
    }

    fn precedes(&self, a: usize, b: usize) -> bool {
        let (a, b) = (self.heap[a], self.heap[b]);
        let (first, second) = (&self.readers[a], &self.readers[b]);
        first.digit.cmp(&second.digit).then_with(|| (first.key(), a).cmp(&(second.key(), b))).is_lt()
    }

    fn sift_down(&mut self, mut place: usize) {
        loop {
            let mut child = 2 * place + 1;
            child += usize::from(child + 1 < self.heap.len() && self.precedes(child + 1, child));
            if child >= self.heap.len() || self.precedes(place, child) {
                return;
            }
            self.heap.swap(place, child);
            place = child;
        }
    }

    fn next(&mut self, file: &dyn SpillFile) -> io::Result<Option<&[u8]>> {
        if std::mem::replace(&mut self.taken, true) && !self.heap.is_empty() {
            if !self.readers[self.heap[0]].advance(file)? {
                self.heap.swap_remove(0);
            }
            self.sift_down(0);
        }
        Ok(self.heap.first().map(|&index| &self.readers[index]).map(|reader| &reader.buffer[reader.entry.clone()]))
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    #[derive(Default)]
    struct Memory(Mutex<Vec<u8>>);

    impl SpillSpace for Memory {
        fn create(&self) -> io::Result<Box<dyn SpillFile>> {
            Ok(Box::new(Memory::default()))
        }
    }

    impl SpillFile for Memory {
        fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
            let mut file = self.0.lock();
            assert_eq!(file.len() as u64, offset);
            file.extend_from_slice(bytes);
            Ok(())
        }

        fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
            bytes.copy_from_slice(&self.0.lock()[offset as usize..][..bytes.len()]);
            Ok(())
        }
    }

    #[test]
    fn helpers_sort_as_one_thread_does() {
        let mut random = fastrand::Rng::with_seed(2);
        for (shared_prefix, values) in [(0, 1_000_000), (20, 50), (7, 1)] {
            let mut sorter = Sorter::default();
            sorter.start(usize::MAX, None);
            for _ in 0..3 * SHARED_SORT {
                let key = [&vec![1; shared_prefix][..], &random.u32(..values).to_be_bytes()].concat();
                sorter.push(&key, &[], &Memory::default()).unwrap();
            }
            let mut alone = sorter.slots.clone();
            sort_slots(&sorter.arena, &mut alone, 0);
            sort_with_helpers(&sorter.arena, &mut sorter.slots, 0, 3);
            assert!(sorter.slots.into_iter().map(offset).eq(alone.into_iter().map(offset)));
        }
    }

    #[test]
    fn every_budget_and_limit_agrees_with_a_stable_sort() {
        let space = Memory::default();
        let mut random = fastrand::Rng::with_seed(1);
        let mut entries: Vec<(Vec<u8>, Vec<u8>)> = (0..5000u32)
            .map(|number| {
                let key = (0..random.usize(..20)).map(|_| u8::from(random.u8(..8) == 0)).collect();
                (key, number.to_le_bytes().repeat(if number % 1000 == 0 { BLOCK } else { 1 }))
            })
            .collect();
        let input = entries.clone();
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        let mut sorter = Sorter::default();
        for (budget, limit) in
            [(usize::MAX, None), (50_000, None), (300, None), (usize::MAX, Some(70)), (9000, Some(40))]
        {
            sorter.start(budget, limit);
            for (key, payload) in &input {
                if sorter.admits(key) {
                    sorter.push(key, payload, &space).unwrap();
                }
            }
            sorter.finish(&space, &mut || true).unwrap();
            assert_eq!(sorter.spilled_size() > 0, budget < usize::MAX);
            for _ in 0..2 {
                for (key, payload) in entries.iter().take(limit.unwrap_or(usize::MAX)) {
                    assert_eq!(sorter.next_entry().unwrap(), Some((&key[..], &payload[..])));
                }
                assert!(limit.is_some() || sorter.next_entry().unwrap().is_none());
                sorter.rewind().unwrap();
            }
        }
    }
}
