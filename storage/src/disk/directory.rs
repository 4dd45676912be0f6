//! A real data directory.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::{Capacity, Disk, File, Guard};
use crate::root::{FORMAT_FILE, belongs_to_a_new_directory};
use crate::{Error, Result};

const LOCK_FILE: &str = "lock";

/// A folder that marks a data directory whose first start has not finished. Storage leaves it alone.
pub const UNFINISHED: &str = "first-start";

pub struct Directory {
    path: PathBuf,
    /// Kept open, so that a sync needs no new descriptor.
    folder: fs::File,
    /// Without it, files that exist are opened only for reading.
    lock: Option<fs::File>,
}

impl Directory {
    /// Creates the directory if it is new, and locks it against other processes until dropped.
    pub fn lock(path: &Path) -> Result<Self> {
        let refuse = |why: String| Error::Directory(format!("data directory \"{}\" {why}", path.display()).into());
        let unusable = |error: io::Error| refuse(format!("cannot be used: {error}"));
        make(path).map_err(unusable)?;
        let names = list(path).map_err(unusable)?;
        if !names.iter().any(|name| name == FORMAT_FILE) && !names.iter().all(|name| belongs_to_a_new_directory(name)) {
            return Err(refuse("is not empty and is not Cottle's; choose a new or empty one".into()));
        }
        let lock = options().create(true).open(path.join(LOCK_FILE)).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { lock: Some(lock), ..Self::existing(path)? }),
            Err(TryLockError::WouldBlock) => Err(refuse("is in use by another server".into())),
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }

    /// A directory that others may use at the same time, such as an archive. It is created if it is new.
    pub fn shared(path: &Path) -> Result<Self> {
        make(path).map_err(|error| Error::Directory(format!("cannot use \"{}\": {error}", path.display()).into()))?;
        Self::existing(path)
    }

    /// A directory to read from.
    pub fn existing(path: &Path) -> Result<Self> {
        let unreadable = |error| Error::Directory(format!("cannot read \"{}\": {error}", path.display()).into());
        let folder = list(path).and_then(|_| fs::File::open(path)).map_err(unreadable)?;
        Ok(Self { path: path.to_owned(), folder, lock: None })
    }

    /// Removes its files, in such an order that what a crash leaves is still known to be Cottle's.
    pub fn clear(&self) -> io::Result<()> {
        self.list()?.iter().filter(|name| *name != FORMAT_FILE).try_for_each(|name| self.remove(name))?;
        self.sync()?;
        self.list()?.iter().try_for_each(|name| self.remove(name))
    }

    /// Whether a server has finished making a data directory, or a backup is whole, at `path`.
    pub fn is_formatted(path: &Path) -> bool {
        path.join(FORMAT_FILE).exists()
    }
}

fn make(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let whole = path.canonicalize()?;
    sync_folder(&fs::File::open(whole.parent().unwrap_or(&whole))?)
}

/// Some file systems, such as CIFS and a virtual machine's shared folders, have no such call.
fn sync_folder(folder: &fs::File) -> io::Result<()> {
    match folder.sync_all() {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF | libc::ENOTSUP)) => Ok(()),
        outcome => outcome,
    }
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Leaves out the lock, the mark of a first start, and what a file system keeps at the top of a fresh volume.
fn list(path: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(path)? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.retain(|name| ![LOCK_FILE, UNFINISHED, "lost+found"].contains(&&**name));
    Ok(names)
}

#[cfg(target_os = "linux")]
fn takes_direct_blocks(file: &fs::File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    // SAFETY: zeros are a valid `statfs`, and it and the descriptor outlive the call.
    let (outcome, system) = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        (libc::fstatfs(file.as_raw_fd(), &mut system), system)
    };
    outcome == 0 && [EXT4, XFS].contains(&(system.f_type as u32)) && system.f_bsize as usize <= super::DIRECT_BLOCK
}

impl Disk for Directory {
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(options().write(self.lock.is_some()).open(self.path.join(name))?))
    }

    /// Only ext4 and XFS are trusted to keep the cache, through which the file is read, in step with direct writes.
    #[cfg(target_os = "linux")]
    fn open_direct(&self, name: &str) -> io::Result<Arc<dyn File>> {
        match options().custom_flags(libc::O_DIRECT).open(self.path.join(name)) {
            Ok(file) if takes_direct_blocks(&file) => Ok(Arc::new(file)),
            _ => self.open(name),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(options().create(true).open(self.path.join(name))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        list(&self.path)
    }

    #[allow(clippy::useless_conversion, reason = "the fields' widths differ between systems")]
    fn capacity(&self) -> io::Result<Capacity> {
        // SAFETY: zeros are a valid `statvfs`, and it and the descriptor outlive the call.
        let (outcome, system) = unsafe {
            let mut system: libc::statvfs = std::mem::zeroed();
            (libc::fstatvfs(self.folder.as_raw_fd(), &mut system), system)
        };
        // One that tells nothing is taken to be vast, until a write finds it full.
        if outcome != 0 || system.f_blocks == 0 {
            return Ok(Capacity { total: 1 << 50, available: 1 << 50 });
        }
        let bytes = |blocks: u64| blocks.saturating_mul(system.f_frsize.into()).min(1 << 60);
        Ok(Capacity { total: bytes(system.f_blocks.into()), available: bytes(system.f_bavail.into()) })
    }

    fn sync(&self) -> io::Result<()> {
        sync_folder(&self.folder)
    }

    fn exclude_backups(&self) -> io::Result<Option<Guard>> {
        let file = options().open(self.path.join(FORMAT_FILE))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Box::new(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn hold_checkpoint(&self) -> io::Result<Guard> {
        let file = fs::File::open(self.path.join(FORMAT_FILE))?;
        file.lock_shared()?;
        Ok(Box::new(file))
    }
}

/// Reads as much as the kernel has cached. `None` if that is nothing, or the file system cannot tell.
#[cfg(target_os = "linux")]
fn read_cached(file: &fs::File, buffer: &mut [u8], offset: u64) -> Option<usize> {
    let part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: the one part is the buffer, which outlives the call, and the descriptor is open.
    unsafe { libc::preadv2(file.as_raw_fd(), &part, 1, offset as libc::off_t, libc::RWF_NOWAIT) }
        .try_into()
        .ok()
        .filter(|count| *count > 0)
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &fs::File, _: &mut [u8], _: u64) -> Option<usize> {
    None
}

fn read_some(file: &fs::File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    read_cached(file, buffer, offset).map_or_else(
        || {
            let started = Instant::now();
            FileExt::read_at(file, buffer, offset).inspect(|_| cottle_fiber::note_stall(started.elapsed()))
        },
        Ok,
    )
}

impl File for fs::File {
    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match read_some(self, buffer, offset) {
                Ok(0) => break,
                Ok(count) => {
                    buffer = &mut buffer[count..];
                    offset += count as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buffer.fill(0);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    #[cfg(target_os = "linux")]
    fn reserve(&self, size: u64) -> io::Result<()> {
        // SAFETY: the descriptor is open for as long as `self`, and no memory is passed.
        match unsafe { libc::posix_fallocate(self.as_raw_fd(), 0, size as libc::off_t) } {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn reserve(&self, size: u64) -> io::Result<()> {
        let now = self.size()?;
        self.write_all_at(&vec![0; size.saturating_sub(now) as usize], now)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_cannot_be_synced_is_no_failure() {
        let folder = fs::File::open("/proc").unwrap();
        assert_eq!(folder.sync_all().unwrap_err().raw_os_error(), Some(libc::EINVAL));
        sync_folder(&folder).unwrap();
    }
}
