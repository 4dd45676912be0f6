//! The thread that writes and syncs the log.
//!
//! It writes whole blocks, so that they can go straight to the disk. The block in which the log ends is written again
//! with the same bytes and more after them, which no tear can harm.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::files::OpenFile;
use super::gathering::{ENOUGH_BYTES, Gathering, LONGEST_PAUSE};
use super::{Journal, Log, LogFiles, Sealed, Tail};
use crate::disk::DIRECT_BLOCK;
use crate::{Error, Result};

/// How much of the written log stays in memory for snapshots that may still read it.
const CACHED: u64 = 16 << 20;

/// A sync that has to record newly used blocks costs about twice as much. So small writes into a new
/// file are preceded by this many zeros, and only one sync in thousands pays.
const ZEROED_AHEAD: u64 = 512 << 10;

const BLOCK: u64 = DIRECT_BLOCK as u64;

#[derive(Default)]
pub(super) struct Output {
    /// What the log has so far of the block in which it ends.
    begun: Vec<u8>,
    buffer: Vec<u8>,
    zeroed: u64,
    file: OpenFile,
}

impl Output {
    pub fn new(files: &LogFiles, end: u64) -> Result<Self> {
        let mut begun = vec![0; (end % BLOCK) as usize];
        files.read(&mut begun, end - end % BLOCK)?;
        Ok(Self { begun, ..Self::default() })
    }
}

/// Lays `parts` end to end at an aligned address, with zeros after them up to `size`.
fn aligned<'a, 'p>(buffer: &'a mut Vec<u8>, parts: impl Iterator<Item = &'p [u8]>, size: usize) -> &'a [u8] {
    buffer.clear();
    buffer.reserve(size + DIRECT_BLOCK);
    let skipped = buffer.as_ptr().addr().wrapping_neg() % DIRECT_BLOCK;
    buffer.resize(skipped, 0);
    parts.for_each(|part| buffer.extend_from_slice(part));
    buffer.resize(skipped + size, 0);
    &buffer[skipped..]
}

impl Log {
    /// Runs until the log is closed or fails.
    #[expect(clippy::disallowed_methods, reason = "it runs on the writer's own thread")]
    pub fn run_writer(&self) {
        let (mut frames, mut woken, mut output) = (Vec::new(), Vec::new(), self.output.lock());
        let mut gathering = Gathering::new(cottle_fiber::affinity::core_count());
        let mut is_failing = false;
        let mut tail = self.tail.lock();
        while tail.failure.is_none() {
            let start = self.flushed().0;
            if tail.wanted <= start {
                self.work.wait(&mut tail);
                continue;
            }
            self.seal_tail(&mut tail);
            let first = tail.sealed.partition_point(|frame| frame.start < start);
            frames.extend(tail.sealed.range(first..).map(|frame| frame.bytes.clone()));
            drop(tail);
            let outcome = self.fit_to_disk(&mut frames, start).and_then(|end| {
                self.write_and_sync(&frames, start..end, &mut output)?;
                Ok(end)
            });
            frames.clear();
            tail = self.tail.lock();
            match outcome {
                Ok(end) => {
                    is_failing = false;
                    self.flushed.store(end, Ordering::Release);
                    woken.extend(tail.waiters.extract_if(.., |(position, _)| *position <= end));
                    self.forget_old_frames(&mut tail, end);
                    drop(tail);
                    woken.drain(..).for_each(|(_, waker)| waker.wake());
                    tail = self.tail.lock();
                    self.gather(&mut tail, &mut gathering);
                }
                // Nothing was synced, and the same bytes can be written again.
                Err(error @ (Error::DiskFull | Error::NoDescriptor)) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::warn!("could not write the log, and will try again: {error}");
                    }
                    self.work.wait_for(&mut tail, Duration::from_millis(200));
                }
                Err(error @ Error::Stopped(_)) => {
                    drop(tail);
                    return self.stop_if_fatal(&error);
                }
                Err(error) => {
                    drop(tail);
                    return self.stop_if_fatal(&Error::Stopped(format!("could not write the log: {error}").into()));
                }
            }
        }
    }

    /// Pauses for more commits, if that pays. [`Log::request`] and a failure end the pause.
    #[expect(clippy::disallowed_methods, reason = "it runs on the writer's own thread")]
    fn gather(&self, tail: &mut MutexGuard<'_, Tail>, gathering: &mut Gathering) {
        let quorum = gathering.quorum(self.under_way.load(Ordering::Relaxed) + tail.waiters.len());
        let is_bulky = self.end().0 - self.flushed().0 > ENOUGH_BYTES;
        if quorum <= tail.waiters.len().max(1) || is_bulky || tail.failure.is_some() {
            return;
        }
        tail.quorum = quorum;
        if self.work.wait_for(tail, LONGEST_PAUSE).timed_out() {
            gathering.fell_short(tail.waiters.len());
        }
        tail.quorum = 0;
    }

    /// Makes room for frames that begin at `start`, and gives their end. Undo's records may have run past the disk's
    /// room. They are then left out, so that the commits before them need not wait.
    fn fit_to_disk(&self, frames: &mut Vec<Arc<Vec<u8>>>, start: u64) -> Result<u64> {
        let mut end = start + frames.iter().map(|frame| frame.len() as u64).sum::<u64>();
        match self.reserve(end) {
            Err(Error::DiskFull) => {}
            outcome => return outcome.map(|()| end),
        }
        while end > self.files.limit()
            && let Some(frame) = frames.pop()
        {
            end -= frame.len() as u64;
        }
        if frames.is_empty() { Err(Error::DiskFull) } else { Ok(end) }
    }

    fn write_and_sync(
        &self,
        frames: &[Arc<Vec<u8>>],
        Range { start, end }: Range<u64>,
        output: &mut Output,
    ) -> Result<()> {
        let (first, mut last) = (start - start % BLOCK, end.next_multiple_of(BLOCK));
        if end > output.zeroed && end - start < ZEROED_AHEAD / 8 {
            let file_end = end.next_multiple_of(self.files.file_size).min(self.files.limit());
            if self.files.is_recycled(end - 1) {
                output.zeroed = file_end;
            } else {
                last = file_end.min(last + ZEROED_AHEAD);
                output.zeroed = last;
            }
        }
        let parts = [&output.begun[..]].into_iter().chain(frames.iter().map(|frame| &frame[..]));
        let blocks = aligned(&mut output.buffer, parts, (last - first) as usize);
        let write = || self.files.write_blocks(blocks, first, &mut output.file);
        let written = self.space.spend(blocks.len() as u64, 0, write)?;
        if self.journal == Journal::Durable {
            for file in written {
                file.sync().map_err(|error| Error::Stopped(format!("could not sync the log: {error}").into()))?;
            }
        }
        let log = &blocks[..(end - first) as usize];
        self.checksums.lock().extend(&log[(start - first) as usize..], start, self.purged().0);
        log[log.len() - (end % BLOCK) as usize..].clone_into(&mut output.begun);
        if output.buffer.capacity() > 2 * super::BACKLOG as usize {
            output.buffer = Vec::new();
        }
        Ok(())
    }

    fn forget_old_frames(&self, tail: &mut Tail, flushed: u64) {
        let needless = self.purged().0.max(flushed.saturating_sub(CACHED)).min(flushed);
        while tail.sealed.front().is_some_and(|frame| Sealed::end(frame) <= needless) {
            tail.sealed.pop_front();
        }
        self.in_memory_from.store(tail.sealed.front().map_or(tail.open_start, |frame| frame.start), Ordering::Release);
    }
}
