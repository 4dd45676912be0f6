//! The thread that writes and syncs the log.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Journal, Log, Sealed, Tail};
use crate::disk::File;
use crate::{Error, Result};

/// How much of the written log stays in memory for snapshots that may still read it.
const CACHED: u64 = 16 << 20;

/// A sync that has to record newly used blocks costs about twice as much. So small writes into a new
/// file are preceded by this many zeros, and only one sync in thousands pays.
const ZEROED_AHEAD: u64 = 512 << 10;

impl Log {
    /// Runs until the log is closed or fails.
    pub fn run_writer(&self) {
        let (mut frames, mut bytes, mut woken, mut zeroed) = (Vec::new(), Vec::new(), Vec::new(), 0);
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
            bytes.clear();
            frames.drain(..).for_each(|frame| bytes.extend_from_slice(&frame));
            let end = start + bytes.len() as u64;
            let outcome = self.write_and_sync(&mut bytes, start, &mut zeroed);
            if outcome.is_ok() {
                self.checksums.lock().extend(&bytes[..(end - start) as usize], start, self.purged().0);
            }
            tail = self.tail.lock();
            match outcome {
                Ok(()) => {
                    self.flushed.store(end, Ordering::Release);
                    woken.extend(tail.waiters.extract_if(.., |(position, _)| *position <= end));
                    self.forget_old_frames(&mut tail, end);
                    drop(tail);
                    woken.drain(..).for_each(|(_, waker)| waker.wake());
                    tail = self.tail.lock();
                }
                Err(error @ Error::Stopped(_)) => {
                    drop(tail);
                    return self.stop_if_fatal(&error);
                }
                // Nothing was synced, and the same bytes can be written again.
                Err(error) => {
                    tracing::warn!("could not write the log, and will try again: {error}");
                    self.work.wait_for(&mut tail, Duration::from_millis(200));
                }
            }
        }
    }

    fn write_and_sync(&self, bytes: &mut Vec<u8>, start: u64, zeroed: &mut u64) -> Result<()> {
        let end = start + bytes.len() as u64;
        self.files.reserve(end)?;
        if end > *zeroed && (bytes.len() as u64) < ZEROED_AHEAD / 8 {
            let file_end = end.next_multiple_of(self.files.file_size);
            if self.files.is_recycled(end - 1) {
                *zeroed = file_end;
            } else {
                *zeroed = file_end.min(end + ZEROED_AHEAD);
                bytes.resize((*zeroed - start) as usize, 0);
            }
        }
        let written: Vec<Arc<dyn File>> = self.files.write(bytes, start).map_err(|error| match error {
            Error::DiskFull => error,
            _ => Error::Stopped(format!("could not write the log: {error}").into()),
        })?;
        if self.journal == Journal::Durable {
            for file in written {
                file.sync().map_err(|error| Error::Stopped(format!("could not sync the log: {error}").into()))?;
            }
        }
        Ok(())
    }

    fn forget_old_frames(&self, tail: &mut Tail, flushed: u64) {
        let needless = self.purged().0.max(flushed.saturating_sub(CACHED)).min(flushed);
        while tail.sealed.front().is_some_and(|frame| Sealed::end(frame) <= needless) {
            tail.sealed.pop_front();
        }
    }
}
