//! The log's archive: a copy of each log file, extended as the log becomes durable.
//!
//! Its names carry the log's salt, so a directory that was restored to an earlier time writes beside the
//! history that it left, not over it. A file is whole and synced before the next is begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::{LOG_PREFIX, Log, LogFiles};
use crate::disk::Disk;
use crate::{Error, Result};

const CHUNK: u64 = 1 << 20;

pub(crate) struct Archive {
    disk: Arc<dyn Disk>,
    /// Only to name its files.
    files: LogFiles,
    /// Everything below this is in the archive, durably.
    position: AtomicU64,
    /// Whether the name of the file at `position` is durable.
    is_named: Mutex<bool>,
}

impl Archive {
    /// The archived files of the log with this salt.
    pub fn files(disk: Arc<dyn Disk>, salt: u32, file_size: u64) -> Result<LogFiles> {
        LogFiles::open(disk, &format!("{salt:08x}-{LOG_PREFIX}"), file_size, false)
    }

    pub fn open(disk: Arc<dyn Disk>, log: &Log) -> Result<Self> {
        let files = Self::files(disk.clone(), log.salt, log.files.file_size)?;
        let mut position = log.files.oldest().unwrap_or_default();
        if let Some(last) = files.limit().checked_sub(files.file_size) {
            let extent = last + disk.open(&files.name_at(last))?.size()?;
            if extent > log.end().0 {
                let message = "the log archive is ahead of this data directory, which must be an old copy: \
                               give it an archive of its own, or make one with `cottle restore`";
                return Err(Error::Directory(message.into()));
            }
            if extent < position {
                tracing::warn!("the log archive has a gap, which no earlier backup can be rolled across");
            }
            // The end of the last file may be torn, so that file is copied again.
            position = position.max(last);
        }
        Ok(Self { disk, files, position: position.into(), is_named: false.into() })
    }

    pub fn position(&self) -> u64 {
        self.position.load(Ordering::Acquire)
    }

    /// After a failure the same bytes are written again, so a failed sync is never taken for a success.
    pub fn catch_up(&self, log: &Log) -> Result<()> {
        self.copy(log).map_err(|error| Error::Io(format!("could not archive the log: {error}").into()))
    }

    fn copy(&self, log: &Log) -> Result<()> {
        let (mut is_named, flushed, mut bytes) = (self.is_named.lock(), log.flushed().0, Vec::new());
        let size = self.files.file_size;
        while let start = self.position()
            && start < flushed
        {
            let end = flushed.min((start + 1).next_multiple_of(size));
            let file = self.disk.create(&self.files.name_at(start))?;
            for position in (start..end).step_by(CHUNK as usize) {
                bytes.resize(CHUNK.min(end - position) as usize, 0);
                log.files.read(&mut bytes, position)?;
                file.write_at(&bytes, position % size)?;
            }
            file.sync()?;
            if !*is_named {
                self.disk.sync()?;
            }
            *is_named = !end.is_multiple_of(size);
            self.position.store(end, Ordering::Release);
        }
        Ok(())
    }
}
