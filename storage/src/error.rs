//! What can go wrong in storage. The executor gives each its SQLSTATE.

use std::{fmt, io};

use crate::SegmentId;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    DiskFull,
    /// The process or the system has too many files open.
    NoDescriptor,
    /// A connection's spill files would pass their limit, of so many kilobytes.
    SpillLimit(u64),
    Io(Box<str>),
    /// A page or a page map does not match its checksum.
    Damaged(SegmentId, Box<str>),
    DamagedLog(Box<str>),
    /// A write or sync whose fate is unknown failed. Nothing more is written until a restart.
    Stopped(Box<str>),
    /// The directory cannot be opened: it is in use, foreign, damaged or too new.
    Directory(Box<str>),
    /// A checkpoint cannot end while a backup is reading the last one.
    HeldByBackup,
    NoSuchSegment(SegmentId),
    /// Every buffer is latched.
    PoolExhausted,
    RecordTooLarge(usize),
    KeyTooLarge(usize),
    /// This transaction was the youngest in the cycle that the text describes.
    Deadlock(Box<str>),
    LockNotAvailable,
    Interrupted(Interruption),
    /// Under one snapshot for the transaction, another has since updated the row, or deleted it.
    ConcurrentUpdate,
    ConcurrentDelete,
    /// The heap or tree was built after the snapshot was taken, and lacks what that would see.
    NewerThanSnapshot,
}

/// Why a wait was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interruption {
    Cancelled,
    Terminated,
    Disconnected,
    LockTimeout,
    StatementTimeout,
    /// The transaction kept too much of the log from being recycled.
    KeptLog,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if let Some(own) = error.get_ref().and_then(|inner| inner.downcast_ref::<Self>()) {
            return own.clone();
        }
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ if crate::disk::is_out_of_descriptors(&error) => Self::NoDescriptor,
            _ => Self::Io(error.to_string().into()),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DiskFull => write!(f, "no space left on the device that holds the data directory"),
            Self::NoDescriptor => write!(f, "could not open a file: too many are open"),
            Self::SpillLimit(limit) => write!(f, "temporary file size exceeds \"temp_file_limit\" ({limit}kB)"),
            Self::Io(cause) => write!(f, "could not access the data directory: {cause}"),
            Self::Damaged(segment, what) => write!(f, "{what} of segment {} is damaged", segment.0),
            Self::DamagedLog(what) => write!(f, "the log is damaged: {what}"),
            Self::Stopped(cause) => write!(f, "storage has stopped and needs a restart: {cause}"),
            Self::Directory(message) => write!(f, "{message}"),
            Self::HeldByBackup => write!(f, "a backup is reading the last checkpoint"),
            Self::NoSuchSegment(segment) => write!(f, "segment {} does not exist", segment.0),
            Self::PoolExhausted => write!(f, "every buffer in the pool is in use"),
            Self::RecordTooLarge(size) => write!(f, "row is too big: size {size}, maximum size {}", crate::MAX_RECORD),
            Self::KeyTooLarge(size) => write!(f, "index row size {size} exceeds maximum {}", crate::MAX_KEY),
            Self::Deadlock(_) => write!(f, "deadlock detected"),
            Self::LockNotAvailable => write!(f, "could not obtain lock"),
            Self::Interrupted(cause) => f.write_str(match cause {
                Interruption::Cancelled => "canceling statement due to user request",
                Interruption::Terminated => "terminating connection due to administrator command",
                Interruption::Disconnected => "connection to client lost",
                Interruption::LockTimeout => "canceling statement due to lock timeout",
                Interruption::StatementTimeout => "canceling statement due to statement timeout",
                Interruption::KeptLog => "terminating connection because its transaction keeps too much log",
            }),
            Self::ConcurrentUpdate => write!(f, "could not serialize access due to concurrent update"),
            Self::NewerThanSnapshot => write!(f, "could not serialize access due to a concurrent rewrite"),
            Self::ConcurrentDelete => write!(f, "could not serialize access due to concurrent delete"),
        }
    }
}

impl std::error::Error for Error {}
