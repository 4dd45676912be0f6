//! The log as one stream of bytes over numbered files of one size. On a disk that has no room for a whole file, the last
//! grows in steps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::disk::{DIRECT_BLOCK, Disk, File};
use crate::{Error, Result};

/// How many files stay open at once.
const OPEN: usize = 8;

/// A file's number and handle.
pub(super) type OpenFile = Option<(u64, Arc<dyn File>)>;

struct LogFile {
    handle: Option<Arc<dyn File>>,
    /// Every block was written before, so a sync need not record new blocks.
    recycled: bool,
}

pub(crate) struct LogFiles {
    disk: Arc<dyn Disk>,
    prefix: String,
    pub durable: bool,
    pub file_size: u64,
    files: Mutex<BTreeMap<u64, LogFile>>,
    /// Held while the set of files changes.
    changing: Mutex<()>,
    limit: AtomicU64,
}

impl LogFiles {
    pub fn open(disk: Arc<dyn Disk>, prefix: &str, file_size: u64, durable: bool) -> Result<Self> {
        let numbers =
            disk.list()?.into_iter().filter_map(|name| u64::from_str_radix(name.strip_prefix(prefix)?, 16).ok());
        let files: BTreeMap<_, _> = numbers.map(|number| (number, LogFile { handle: None, recycled: false })).collect();
        let limit = files.last_key_value().map_or(0, |(last, _)| (last + 1) * file_size).into();
        Ok(Self {
            disk,
            prefix: prefix.into(),
            durable,
            file_size,
            files: files.into(),
            changing: Mutex::new(()),
            limit,
        })
    }

    fn name(&self, number: u64) -> String {
        format!("{}{number:016x}", self.prefix)
    }

    pub fn name_at(&self, position: u64) -> String {
        self.name(position / self.file_size)
    }

    /// By how much a file grows when it cannot have all its room at once.
    pub fn step(&self) -> u64 {
        self.file_size / 16
    }

    /// The position up to which files have their room.
    pub fn limit(&self) -> u64 {
        self.limit.load(Ordering::Acquire)
    }

    /// Makes a log that has no files yet begin at `position`.
    pub fn start_at(&self, position: u64) {
        self.limit.fetch_max(position - position % self.file_size, Ordering::AcqRel);
    }

    /// The position at which the oldest file begins.
    pub fn oldest(&self) -> Option<u64> {
        self.files.lock().keys().next().map(|number| number * self.file_size)
    }

    pub fn holds(&self, position: u64) -> bool {
        self.files.lock().contains_key(&(position / self.file_size))
    }

    pub fn is_recycled(&self, position: u64) -> bool {
        self.files.lock().get(&(position / self.file_size)).is_some_and(|file| file.recycled)
    }

    fn handle(&self, number: u64) -> Result<Option<Arc<dyn File>>> {
        let mut files = self.files.lock();
        match files.get(&number) {
            None => return Ok(None),
            Some(LogFile { handle: Some(handle), .. }) => return Ok(Some(handle.clone())),
            Some(_) => {}
        }
        let handle = self.disk.open(&self.name(number))?;
        files.values_mut().rev().filter(|file| file.handle.is_some()).skip(OPEN).for_each(|file| file.handle = None);
        files.entry(number).and_modify(|file| file.handle = Some(handle.clone()));
        Ok(Some(handle))
    }

    /// Fills `buffer`, with zeros where there is no file.
    pub fn read(&self, mut buffer: &mut [u8], mut position: u64) -> Result<()> {
        while !buffer.is_empty() {
            let offset = position % self.file_size;
            let (part, rest) = buffer.split_at_mut(buffer.len().min((self.file_size - offset) as usize));
            match self.handle(position / self.file_size)? {
                Some(file) => file.read_at(part, offset)?,
                None => part.fill(0),
            }
            position += part.len() as u64;
            buffer = rest;
        }
        Ok(())
    }

    /// Writes into reserved files, and gives the handles through which to sync them.
    pub fn write(&self, bytes: &[u8], position: u64) -> Result<Vec<Arc<dyn File>>> {
        self.write_through(bytes, position, |number| self.handle(number))
    }

    /// The same for whole blocks, which go past the kernel's cache if they are to be synced anyway. `last` keeps
    /// the file that was written last.
    pub fn write_blocks(&self, bytes: &[u8], position: u64, last: &mut OpenFile) -> Result<Vec<Arc<dyn File>>> {
        if !self.durable {
            return self.write(bytes, position);
        }
        self.write_through(bytes, position, |number| {
            if last.as_ref().is_none_or(|(open, _)| *open != number) {
                *last = None;
                *last = Some((number, self.disk.open_direct(&self.name(number))?));
            }
            Ok(last.as_ref().map(|(_, file)| file.clone()))
        })
    }

    fn write_through(
        &self,
        mut bytes: &[u8],
        mut position: u64,
        mut handle: impl FnMut(u64) -> Result<Option<Arc<dyn File>>>,
    ) -> Result<Vec<Arc<dyn File>>> {
        let mut written = Vec::new();
        while !bytes.is_empty() {
            let offset = position % self.file_size;
            let (part, rest) = bytes.split_at(bytes.len().min((self.file_size - offset) as usize));
            let file = handle(position / self.file_size)?;
            let file =
                file.ok_or_else(|| Error::DamagedLog(format!("file {} is missing", self.name_at(position)).into()))?;
            file.write_at(part, offset)?;
            written.push(file);
            position += part.len() as u64;
            bytes = rest;
        }
        Ok(written)
    }

    /// Syncs what an earlier process wrote and may not have synced, before anything comes to rely on it.
    pub fn sync_all(&self) -> Result<()> {
        let numbers: Vec<u64> = self.files.lock().keys().copied().collect();
        for number in numbers {
            self.handle(number)?.map_or(Ok(()), |file| file.sync())?;
        }
        Ok(())
    }

    /// A crash may have kept a file and forgotten its room. Without that now, reads are still served.
    pub fn reserve_again(&self, end: u64) -> Result<()> {
        for number in end / self.file_size..self.limit() / self.file_size {
            let Some(file) = self.handle(number)? else { continue };
            let size = file.size()?;
            if file.reserve(self.file_size).is_err() {
                let limit = number * self.file_size + size - size % DIRECT_BLOCK as u64;
                self.limit.store(limit.max(end.next_multiple_of(DIRECT_BLOCK as u64)), Ordering::Release);
                break;
            }
        }
        Ok(())
    }

    /// Makes files, with their room, for every position below `position`.
    pub fn reserve(&self, position: u64) -> Result<()> {
        if position <= self.limit() {
            return Ok(());
        }
        let _changing = self.changing.lock();
        while self.limit() < position {
            let (number, had) = (self.limit() / self.file_size, self.limit() % self.file_size);
            let start = number * self.file_size;
            let file = match self.handle(number)? {
                Some(file) => file,
                None => self.disk.create(&self.name(number))?,
            };
            // A failure may leave some of the room taken.
            let grow = |size: u64| file.reserve(size).map(|()| size).inspect_err(|_| drop(file.truncate(had)));
            let needed = (position - start).next_multiple_of(self.step()).min(self.file_size);
            let size = grow(self.file_size).or_else(|_| grow(needed))?;
            if !self.holds(start) {
                self.add(number, false)?;
            }
            self.limit.store(start + size, Ordering::Release);
        }
        Ok(())
    }

    fn add(&self, number: u64, recycled: bool) -> Result<()> {
        if self.durable {
            self.disk
                .sync()
                .map_err(|error| Error::Stopped(format!("could not sync the data directory: {error}").into()))?;
        }
        self.files.lock().insert(number, LogFile { handle: None, recycled });
        Ok(())
    }

    /// Removes the files that lie wholly below `position`, or recycles them until there are files up to `wanted`.
    pub fn discard_below(&self, position: u64, wanted: u64) -> Result<()> {
        loop {
            let _changing = self.changing.lock();
            let Some(oldest) =
                self.files.lock().keys().next().copied().filter(|first| *first < position / self.file_size)
            else {
                return Ok(());
            };
            let next = self.limit() / self.file_size;
            let recycle = self.durable && next <= wanted / self.file_size && !self.holds(self.limit());
            if recycle {
                self.disk.rename(&self.name(oldest), &self.name(next))?;
            } else {
                self.disk.remove(&self.name(oldest))?;
            }
            self.files.lock().remove(&oldest);
            if recycle {
                self.add(next, true)?;
                self.limit.store((next + 1) * self.file_size, Ordering::Release);
            }
        }
    }
}
