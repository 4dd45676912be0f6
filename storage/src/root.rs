//! The files that say what a data directory is: its format, and the two copies of the last checkpoint's root.
//!
//! A checkpoint writes and syncs one copy, then the other, and only then frees the slots of the one before.
//! So a crash leaves an intact copy whose pages are all in place, and at rest either copy will do.

use std::hash::BuildHasher;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::codec::{Decoder, put_varint, u32_at};
use crate::disk::Disk;
use crate::log::ORIGIN;
use crate::segment::{Place, SegmentImage, SegmentKind};
use crate::{Error, Lsn, Result, SegmentId, TransactionId};

/// The version of everything in the directory: roots, segments, the log, records, keys and the catalog.
pub const FORMAT_VERSION: u32 = 2;
/// All formats from this one on can be opened.
const OLDEST_FORMAT: u32 = 1;

pub(crate) const FORMAT_FILE: &str = "format";
const NEW_FORMAT_FILE: &str = "format.new";
const ROOT_FILES: [&str; 2] = ["root-a", "root-b"];
const MAGIC: &[u8; 8] = b"CottleRt";
/// No more is read of a root or of the format file. A root's length therefore fits its four bytes.
const LARGEST_FILE: u64 = 1 << 30;

/// What an interrupted first start may have left. The format file is its last step.
pub(crate) fn belongs_to_a_new_directory(name: &str) -> bool {
    name == NEW_FORMAT_FILE || ROOT_FILES.contains(&name)
}

/// What a directory is for. No server runs on a backup, since its log would then have two futures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Data,
    Backup,
}

impl Purpose {
    fn name(self) -> &'static str {
        if self == Self::Data { "data directory" } else { "backup" }
    }
}

pub(crate) fn new_salt() -> u32 {
    std::hash::RandomState::new().hash_one(0) as u32
}

/// Microseconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Root {
    /// Counts checkpoints.
    pub sequence: u64,
    /// When the image was fixed.
    pub time: u64,
    /// Names this history of the log. A restored directory begins another.
    pub salt: u32,
    pub log_file_size: u64,
    /// The image holds every change before this position and none after. A frame begins here.
    pub redo: Lsn,
    /// How far purge had come. The log is kept from here on.
    pub purged: Lsn,
    pub next_transaction: TransactionId,
    pub next_segment: SegmentId,
    /// The transactions that were open, each with its last record.
    pub active: Vec<(TransactionId, Lsn)>,
    pub segments: Vec<SegmentImage>,
}

impl Root {
    /// Reads the root, first making an empty database if the directory is new, or upgrading one of an earlier format.
    pub fn open(disk: &dyn Disk, log_file_size: u64) -> Result<Self> {
        let names = disk.list()?;
        if !names.iter().any(|name| name == FORMAT_FILE) {
            if !names.iter().all(|name| belongs_to_a_new_directory(name)) {
                return Err(Error::Directory("the data directory is not Cottle's".into()));
            }
            let root = Self {
                sequence: 0,
                time: now(),
                salt: new_salt(),
                log_file_size,
                redo: ORIGIN,
                purged: ORIGIN,
                next_transaction: TransactionId(1),
                next_segment: SegmentId(1),
                active: Vec::new(),
                segments: Vec::new(),
            };
            root.write(disk)?;
            write_format(disk, Purpose::Data, FORMAT_VERSION)?;
            return Ok(root);
        }
        let (root, copies) = Self::read(disk, Purpose::Data)?;
        // What was read may not have been synced, and slots that an older copy refers to are about to be reused.
        // The good copy is made durable before the other is touched.
        let mut order: Vec<_> = ROOT_FILES.into_iter().zip(copies).collect();
        order.sort_by_key(|(_, copy)| copy.as_ref() != Some(&root));
        for (name, copy) in order {
            match settle(disk, name, (copy.as_ref() != Some(&root)).then(|| root.encode())) {
                // With no room to mend it, it must at least never be taken for a root.
                Err(Error::DiskFull) if copy.as_ref() != Some(&root) => {
                    if disk.list()?.iter().any(|other| other == name) {
                        disk.open(name)?.truncate(0)?;
                        settle(disk, name, None)?;
                    }
                }
                outcome => outcome?,
            }
        }
        // All that an earlier format holds can be read as it is, so the number alone changes, before anything that
        // an earlier server would misread. The line lies in one sector, and is written in place since a backup may
        // hold a lock on the file.
        let is_earlier = read_format(disk, Purpose::Data)? < FORMAT_VERSION;
        settle(disk, FORMAT_FILE, is_earlier.then(|| format_line(Purpose::Data, FORMAT_VERSION)))?;
        disk.sync()?;
        Ok(root)
    }

    /// The newest root, and what each copy holds. Nothing is written.
    pub fn read(disk: &dyn Disk, purpose: Purpose) -> Result<(Self, Vec<Option<Self>>)> {
        read_format(disk, purpose)?;
        let (names, mut copies) = (disk.list()?, Vec::new());
        for name in ROOT_FILES {
            let present = names.iter().any(|other| other == name);
            copies.push(if present { Self::decode(&read_file(disk, name)?) } else { None });
        }
        let newest = copies.iter().flatten().max_by_key(|root| root.sequence).cloned();
        let damaged = || Error::Directory(format!("both root files of the {} are damaged", purpose.name()).into());
        Ok((newest.ok_or_else(damaged)?, copies))
    }

    pub fn write(&self, disk: &dyn Disk) -> Result<()> {
        let bytes = self.encode();
        if bytes.len() as u64 > LARGEST_FILE {
            return Err(Error::Io("the checkpoint's root would be too large to be read back".into()));
        }
        let files = [disk.create(ROOT_FILES[0])?, disk.create(ROOT_FILES[1])?];
        files.iter().try_for_each(|file| file.reserve(bytes.len() as u64))?;
        // From the first write on, a restart may find either root, so a failure cannot be shrugged off.
        let stop =
            |error: std::io::Error| Error::Stopped(format!("could not write the checkpoint's root: {error}").into());
        disk.sync().map_err(stop)?;
        files.iter().try_for_each(|file| file.write_at(&bytes, 0).and_then(|()| file.sync())).map_err(stop)
    }

    fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        let mut put = |numbers: &[u64]| numbers.iter().for_each(|number| put_varint(&mut body, *number));
        put(&[self.sequence, self.time, self.salt.into(), self.log_file_size, self.redo.0, self.purged.0]);
        put(&[self.next_transaction.0, self.next_segment.0, self.active.len() as u64]);
        self.active.iter().for_each(|(id, last)| put(&[id.0, last.0]));
        put(&[self.segments.len() as u64]);
        for image in &self.segments {
            put(&[image.id.0, image.kind as u64, image.creator.0, image.pages.into(), image.rows, image.dropped_at.0]);
            put(&[image.blocks.len() as u64]);
            image.blocks.iter().for_each(|place| put(&[place.word.into(), place.checksum.into()]));
        }
        [MAGIC, &(body.len() as u32).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = bytes.strip_prefix(MAGIC)?.split_at_checked(8)?;
        let body = rest.get(..u32_at(header, 0) as usize).filter(|body| crc32fast::hash(body) == u32_at(header, 4))?;
        fn list<T>(d: &mut Decoder<'_>, item: impl Fn(&mut Decoder<'_>) -> Option<T>) -> Option<Vec<T>> {
            (0..d.varint()?).map(|_| item(d)).collect()
        }
        let d = &mut Decoder(body);
        Some(Self {
            sequence: d.varint()?,
            time: d.varint()?,
            salt: d.number()?,
            log_file_size: d.varint()?,
            redo: Lsn(d.varint()?),
            purged: Lsn(d.varint()?),
            next_transaction: TransactionId(d.varint()?),
            next_segment: SegmentId(d.varint()?),
            active: list(d, |d| Some((TransactionId(d.varint()?), Lsn(d.varint()?))))?,
            segments: list(d, |d| {
                Some(SegmentImage {
                    id: SegmentId(d.varint()?),
                    kind: SegmentKind::from_code(d.number()?)?,
                    creator: TransactionId(d.varint()?),
                    pages: d.number()?,
                    rows: d.varint()?,
                    dropped_at: Lsn(d.varint()?),
                    blocks: list(d, |d| Some(Place { word: d.number()?, checksum: d.number()? }))?,
                })
            })?,
        })
    }
}

fn read_file(disk: &dyn Disk, name: &str) -> Result<Vec<u8>> {
    let file = disk.open(name)?;
    let mut bytes = vec![0; file.size()?.min(LARGEST_FILE) as usize];
    file.read_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// Makes a file durable, with new contents if they are given.
fn settle(disk: &dyn Disk, name: &str, contents: Option<Vec<u8>>) -> Result<()> {
    let file = disk.create(name)?;
    if let Some(contents) = contents {
        file.write_at(&contents, 0)?;
    }
    Ok(file.sync()?)
}

fn format_line(purpose: Purpose, version: u32) -> Vec<u8> {
    format!("Cottle {}, format {version}\n", purpose.name()).into_bytes()
}

/// The last step in making a directory.
pub(crate) fn write_format(disk: &dyn Disk, purpose: Purpose, version: u32) -> Result<()> {
    let file = disk.create(NEW_FORMAT_FILE)?;
    file.write_at(&format_line(purpose, version), 0)?;
    file.sync()?;
    disk.rename(NEW_FORMAT_FILE, FORMAT_FILE)?;
    Ok(disk.sync()?)
}

/// The directory's format, if it is one that can be opened.
pub(crate) fn read_format(disk: &dyn Disk, purpose: Purpose) -> Result<u32> {
    let (text, wanted) = (String::from_utf8(read_file(disk, FORMAT_FILE)?).unwrap_or_default(), purpose.name());
    let stated = text.strip_prefix("Cottle ").and_then(|rest| rest.trim_end().split_once(", format "));
    let message = match stated.and_then(|(kind, version)| Some((kind, version.parse::<u32>().ok()?))) {
        Some((kind, version @ OLDEST_FORMAT..=FORMAT_VERSION)) if kind == wanted => return Ok(version),
        Some((kind, version)) if kind == wanted => {
            format!(
                "the {kind} has format {version}, and this version of Cottle reads formats {OLDEST_FORMAT} to {FORMAT_VERSION}"
            )
        }
        Some(("backup", _)) => "this is a backup: make a data directory from it with `cottle restore`".into(),
        Some((kind, _)) => format!("this is a {kind}, not a {wanted}"),
        None => format!("the {wanted} is not Cottle's: its file \"{FORMAT_FILE}\" is something else"),
    };
    Err(Error::Directory(message.into()))
}
