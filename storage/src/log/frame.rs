//! The unit in which the log is written and checked: a header, then whole records.
//!
//! A header names its own position, so a recycled file's old frames do not pass for new ones, and its
//! checksum is salted, so a user's data does not either. It also says how far the log was synced when the
//! frame was sealed. That tells a torn end, which no later frame vouches for, from damage in the middle.

use super::files::LogFiles;
use super::record::FRAME;
use crate::codec::{set_u32, set_u64, u32_at, u64_at};
use crate::{Error, Lsn, Result};

pub(super) const HEADER: usize = 32;
const MAGIC: [u8; 4] = [HEADER as u8, 0, FRAME, 0xc7];

/// A frame is sealed once it has passed this size.
pub(super) const FULL: usize = 256 << 10;

struct Header {
    body_size: usize,
    synced: u64,
    body_checksum: u32,
}

fn header_checksum(header: &[u8], salt: u32) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(&header[..HEADER - 4]);
    hasher.finalize()
}

/// Makes the room for a header look like a record until the frame is sealed.
pub(super) fn begin(frame: &mut Vec<u8>) {
    frame.extend_from_slice(&MAGIC);
    frame.resize(HEADER, 0);
}

pub(super) fn seal(frame: &mut [u8], start: u64, synced: u64, salt: u32) {
    let (header, body) = frame.split_at_mut(HEADER);
    set_u32(header, 4, body.len() as u32);
    set_u64(header, 8, start);
    set_u64(header, 16, synced);
    set_u32(header, 24, crc32fast::hash(body));
    set_u32(header, 28, header_checksum(header, salt));
}

fn parse(bytes: &[u8], position: u64, salt: u32) -> Option<Header> {
    let header = bytes.get(..HEADER)?;
    (header[..4] == MAGIC && u64_at(header, 8) == position && u32_at(header, 28) == header_checksum(header, salt)).then(
        || Header {
            body_size: u32_at(header, 4) as usize,
            synced: u64_at(header, 16),
            body_checksum: u32_at(header, 24),
        },
    )
}

/// Reads the records of the frame at `position` into `body`. False if no intact frame is there.
pub(super) fn read(files: &LogFiles, position: u64, salt: u32, body: &mut Vec<u8>) -> Result<bool> {
    let mut bytes = [0; HEADER];
    files.read(&mut bytes, position)?;
    let Some(header) = parse(&bytes, position, salt).filter(|header| header.body_size < 2 * FULL) else {
        return Ok(false);
    };
    body.resize(header.body_size, 0);
    files.read(body, position + HEADER as u64)?;
    Ok(crc32fast::hash(body) == header.body_checksum)
}

/// Follows intact frames from `start` to the log's end, makes sure that the end is only torn, and erases
/// the frames that were written past the tear.
pub(super) fn find_end(files: &LogFiles, start: Lsn, salt: u32) -> Result<Lsn> {
    let (mut end, mut bytes) = (start.0, Vec::new());
    while read(files, end, salt, &mut bytes)? {
        end += (HEADER + bytes.len()) as u64;
    }
    let mut strays = Vec::new();
    let finder = memchr::memmem::Finder::new(&MAGIC);
    bytes.resize(FULL + HEADER, 0);
    for position in (end..files.limit()).step_by(FULL) {
        files.read(&mut bytes, position)?;
        for offset in finder.find_iter(&bytes) {
            let at = position + offset as u64;
            match parse(&bytes[offset..], at, salt) {
                Some(header) if header.synced > end => {
                    let name = files.name_at(end);
                    let what = format!("position {end} (file {name}) is unreadable, and later commits follow it");
                    return Err(Error::DamagedLog(what.into()));
                }
                Some(_) => strays.push(at),
                None => {}
            }
        }
    }
    for at in strays {
        files.write(&[0; HEADER], at)?;
    }
    files.sync_all()?;
    Ok(Lsn(end))
}
