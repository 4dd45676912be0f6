//! The write-ahead log, with group commit.
//!
//! A change is appended while its page is latched, so the log orders each page's changes as they were
//! made. Records gather in an open frame. One thread seals it, writes it and syncs, which serves every
//! commit that arrived in the meantime. Recent frames stay in memory, because old row versions are read
//! from them. Latch order: a page latch, then the tail's mutex.
//!
//! `record` gives a record's fields, `chunk` lays records of any length into frames, and `frame` checks those.

mod archive;
mod block_cache;
pub(crate) mod chunk;
pub(crate) mod delta;
mod files;
pub(crate) mod frame;
mod gathering;
mod reader;
pub(crate) mod record;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::VecDeque;
use std::future::{Future, poll_fn};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::task::{Poll, Waker};

use parking_lot::{Condvar, Mutex};

pub(crate) use archive::Archive;
use block_cache::BlockCache;
use chunk::{LONGEST_CHUNK, SIZE_BYTES};
pub(crate) use files::LogFiles;
use reader::BlockChecksums;
pub(crate) use reader::{LogReader, Step};
pub(crate) use record::{Action, HeapAction, Record, RowHistory, TreeAction};
use writer::Output;

use crate::codec::set_u16;
use crate::space::Space;
use crate::{Error, Lsn, Result};

/// Where a log starts, so that zero can mean no record.
pub(crate) const ORIGIN: Lsn = Lsn(64);

pub(crate) const LOG_PREFIX: &str = "log-";

/// How far writers may run ahead of the disk.
const BACKLOG: u64 = 16 << 20;

/// Which of the two logs a segment uses. Temporary segments use one that is never synced and that a
/// restart discards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Journal {
    Durable = 0,
    Scratch = 1,
}

pub(crate) const JOURNALS: [Journal; 2] = [Journal::Durable, Journal::Scratch];

/// How much the two logs have been written, as one number that tells a transaction's age.
pub(crate) fn combined_end(logs: &[Log; 2]) -> u64 {
    logs.iter().map(|log| log.end().0).sum()
}

struct Sealed {
    start: u64,
    bytes: Arc<Vec<u8>>,
}

impl Sealed {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

struct Tail {
    open: Vec<u8>,
    open_start: u64,
    sealed: VecDeque<Sealed>,
    /// The writer flushes until it has passed this.
    wanted: u64,
    waiters: Vec<(u64, Waker)>,
    /// While the writer pauses: how many waiters end the pause.
    quorum: usize,
    failure: Option<Error>,
    closed: bool,
}

impl Tail {
    /// The position of the next byte.
    fn end(&self) -> u64 {
        self.open_start + self.open.len() as u64
    }

    fn begin_frame_if_none_is_open(&mut self) {
        if self.open.is_empty() {
            frame::begin(&mut self.open);
        }
    }
}

/// The sizes, in bytes, that a log is opened with.
#[derive(Clone, Copy)]
pub(crate) struct LogSizes {
    /// Of the cache of blocks that were read for old versions.
    pub cache: usize,
    /// A frame is sealed once it has passed this.
    pub frame: usize,
}

pub(crate) struct Log {
    pub files: LogFiles,
    space: Arc<Space>,
    journal: Journal,
    salt: u32,
    frame_size: usize,
    /// A record that would make a longer chunk is cut into fragments.
    longest_chunk: usize,
    tail: Mutex<Tail>,
    work: Condvar,
    /// Nothing before this is in the tail.
    in_memory_from: AtomicU64,
    checksums: Mutex<BlockChecksums>,
    blocks: BlockCache,
    /// The writer's alone.
    output: Mutex<Output>,
    end: AtomicU64,
    flushed: AtomicU64,
    /// The end of the last record that leaves work for purge.
    garbage_end: AtomicU64,
    /// How far purge has come. No snapshot reads below it.
    purged: AtomicU64,
    /// How many transactions have written and not yet ended.
    under_way: AtomicUsize,
}

impl Log {
    /// Opens the log for appending. `kept` reaches from where purge has come to the end of the last intact frame.
    pub fn open(files: LogFiles, space: Arc<Space>, salt: u32, kept: Range<Lsn>, sizes: LogSizes) -> Result<Self> {
        let frame_size = sizes.frame.clamp(2 * frame::HEADER, frame::FULL);
        let (journal, end) = (if files.durable { Journal::Durable } else { Journal::Scratch }, kept.end.0);
        let tail = Tail {
            open: Vec::new(),
            open_start: end,
            sealed: VecDeque::new(),
            wanted: end,
            waiters: Vec::new(),
            quorum: 0,
            failure: None,
            closed: false,
        };
        Ok(Self {
            checksums: BlockChecksums::new(&files, end)?.into(),
            output: Output::new(&files, end)?.into(),
            blocks: BlockCache::new(sizes.cache),
            frame_size,
            longest_chunk: LONGEST_CHUNK.min(frame_size / 2),
            in_memory_from: end.into(),
            files,
            space,
            journal,
            salt,
            tail: tail.into(),
            work: Condvar::new(),
            end: end.into(),
            flushed: end.into(),
            garbage_end: end.into(),
            purged: kept.start.0.into(),
            under_way: 0.into(),
        })
    }

    pub fn end(&self) -> Lsn {
        Lsn(self.end.load(Ordering::Acquire))
    }

    pub fn flushed(&self) -> Lsn {
        Lsn(self.flushed.load(Ordering::Acquire))
    }

    pub fn garbage_end(&self) -> Lsn {
        Lsn(self.garbage_end.load(Ordering::Acquire))
    }

    pub fn purged(&self) -> Lsn {
        Lsn(self.purged.load(Ordering::Acquire))
    }

    pub fn set_purged(&self, position: Lsn) {
        self.purged.store(position.0, Ordering::Release);
    }

    /// Tells the writer how many transactions may soon commit.
    pub fn set_under_way(&self, writers: usize) {
        self.under_way.store(writers, Ordering::Relaxed);
    }

    /// Gives back the memory of the cached blocks, once purge has passed them all.
    pub fn forget_purged_blocks(&self) {
        self.blocks.forget_before(self.purged().0);
    }

    /// Makes files up to `position`, with the reserve's room if need be.
    pub fn reserve(&self, position: u64) -> Result<()> {
        self.space.spend(self.files.step(), 0, || self.files.reserve(position))
    }

    /// Holds back a writer that is far ahead of the disk, unless the disk has no room to catch up.
    #[inline]
    pub fn pace(&self) -> Result<()> {
        let end = self.end().0;
        if end.saturating_sub(self.flushed().0) > BACKLOG && end <= self.files.limit() {
            self.flush(Lsn(end - BACKLOG / 2))?;
        }
        Ok(())
    }

    /// Fails rather than wait for room on the disk.
    pub fn flush_all(&self) -> Result<()> {
        let end = self.seal();
        self.reserve(end.0).and_then(|()| self.flush(end))
    }

    /// Appends a record of any length, and gives the positions that it takes.
    pub fn append(&self, record: &Record<'_>) -> Range<Lsn> {
        let mut tail = self.tail.lock();
        tail.begin_frame_if_none_is_open();
        let start = tail.end();
        let offset = tail.open.len();
        tail.open.extend_from_slice(&[0; SIZE_BYTES]);
        record.encode(&mut tail.open);
        let size = tail.open.len() - offset;
        if size <= self.longest_chunk {
            set_u16(&mut tail.open, offset, size);
        } else {
            self.cut_into_fragments(&mut tail, offset);
        }
        let end = tail.end();
        if record.action.leaves_garbage() {
            self.garbage_end.store(end, Ordering::Release);
        }
        self.end.store(end, Ordering::Release);
        if tail.open.len() >= self.frame_size {
            self.seal_full_frame(&mut tail);
        }
        Lsn(start)..Lsn(end)
    }

    /// Replaces the overlong chunk at `offset`, which ends the open frame, by fragments in as many frames as they fill.
    #[cold]
    fn cut_into_fragments(&self, tail: &mut Tail, offset: usize) {
        let earlier = tail.open[..offset].to_vec();
        let overlong = std::mem::replace(&mut tail.open, earlier);
        for fragment in chunk::fragments(&overlong[offset + SIZE_BYTES..], self.longest_chunk) {
            if tail.open.len() >= self.frame_size {
                self.seal_full_frame(tail);
            }
            tail.begin_frame_if_none_is_open();
            fragment.encode(&mut tail.open);
        }
    }

    /// Also starts the writer, if much is waiting for it.
    fn seal_full_frame(&self, tail: &mut Tail) {
        self.seal_tail(tail);
        if tail.open_start - self.flushed().0 > BACKLOG / 4 {
            tail.wanted = tail.open_start;
            self.work.notify_one();
        }
    }

    /// Ends the open frame, and gives the position at which the next begins.
    pub fn seal(&self) -> Lsn {
        let mut tail = self.tail.lock();
        self.seal_tail(&mut tail);
        Lsn(tail.open_start)
    }

    fn seal_tail(&self, tail: &mut Tail) {
        if tail.open.is_empty() {
            return;
        }
        let start = tail.open_start;
        frame::seal(&mut tail.open, start, self.flushed().0, self.salt);
        tail.sealed.push_back(Sealed { start, bytes: Arc::new(tail.open.clone()) });
        tail.open_start += tail.open.len() as u64;
        tail.open.clear();
    }

    /// Starts a flush up to `position` without waiting for it.
    pub fn request(&self, position: Lsn) {
        let mut tail = self.tail.lock();
        if position.0 > tail.wanted {
            tail.wanted = position.0;
            drop(tail);
            self.work.notify_one();
        }
    }

    /// Resolves when everything before `position` is on disk.
    pub fn until_flushed(&self, position: Lsn) -> impl Future<Output = Result<()>> + Send + '_ {
        poll_fn(move |context| {
            if self.flushed() >= position {
                return Poll::Ready(Ok(()));
            }
            let mut tail = self.tail.lock();
            if self.flushed() >= position {
                return Poll::Ready(Ok(()));
            }
            if let Some(failure) = &tail.failure {
                return Poll::Ready(Err(failure.clone()));
            }
            tail.waiters.push((position.0, context.waker().clone()));
            tail.wanted = tail.wanted.max(position.0);
            let is_quorate = tail.waiters.len() >= tail.quorum;
            drop(tail);
            if is_quorate {
                self.work.notify_one();
            }
            Poll::Pending
        })
    }

    pub fn flush(&self, position: Lsn) -> Result<()> {
        cottle_fiber::block_on(self.until_flushed(position))
    }

    pub fn failure(&self) -> Option<Error> {
        self.tail.lock().failure.clone()
    }

    /// After a failed sync nobody knows what is on disk, so no later commit may be called durable.
    pub fn stop_if_fatal(&self, error: &Error) {
        if matches!(error, Error::Stopped(_)) {
            let mut tail = self.tail.lock();
            if tail.failure.is_none() && !tail.closed {
                tracing::error!("{error}");
            }
            tail.failure.get_or_insert_with(|| error.clone());
            tail.waiters.drain(..).for_each(|(_, waker)| waker.wake());
            self.work.notify_one();
        }
    }

    /// Ends the writer. What it has not written is lost.
    pub fn close(&self) {
        self.tail.lock().closed = true;
        self.stop_if_fatal(&Error::Stopped("the server is shutting down".into()));
    }
}
