//! The unit in which the log is written and checked: a header, then whole chunks.
//!
//! A header names its own position, so a recycled file's old frames do not pass for new ones, and its
//! checksum is salted, so a user's data does not either. It also says how far the log was synced when the
//! frame was sealed. That tells a torn end, which no later frame vouches for, from damage in the middle.

use std::ops::Range;

use super::chunk::{FRAME_HEADER, Joined, Joiner};
use super::files::LogFiles;
use crate::codec::{set_u32, set_u64, u32_at, u64_at};
use crate::root::Root;
use crate::{Error, Lsn, Result};

/// The size of a frame's header.
pub(crate) const HEADER: usize = 32;
const MAGIC: [u8; 4] = [HEADER as u8, 0, FRAME_HEADER, 0xc7];

/// A frame is sealed once it has passed this size, unless the options give a smaller one.
pub(crate) const FULL: usize = 256 << 10;

/// No frame is as large as this.
pub(crate) const LARGEST: usize = FULL + (80 << 10);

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

/// Makes the room for a header look like a chunk until the frame is sealed.
pub(super) fn begin(frame: &mut Vec<u8>) {
    frame.extend_from_slice(&MAGIC);
    frame.resize(HEADER, 0);
}

pub(super) fn seal(frame: &mut [u8], start: u64, synced: u64, salt: u32) {
    let (header, body) = frame.split_at_mut(HEADER);
    set_u32(header, 4, u32::try_from(body.len()).expect("a frame's size is bounded"));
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

/// Reads intact frames one after another.
pub(crate) struct Frames<'a> {
    files: &'a LogFiles,
    salt: u32,
    /// Where the next frame begins.
    pub position: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Frames<'a> {
    pub fn new(files: &'a LogFiles, salt: u32, position: u64) -> Self {
        Self { files, salt, position, window: Vec::new(), window_start: position }
    }

    /// Starts at the frame that holds `position`, which is not past `boundary`, where one is known to begin.
    pub fn around(files: &'a LogFiles, salt: u32, position: Lsn, boundary: Lsn) -> Result<Self> {
        let mut start = Some(position.0).filter(|_| position == boundary);
        if start.is_none() {
            let nearby = position.0.saturating_sub(LARGEST as u64)..position.0 + 1;
            each_header(files, salt, nearby, |at, header| {
                start = start.or((position.0 < at + (HEADER + header.body_size) as u64).then_some(at));
            })?;
        }
        Ok(Self::new(files, salt, start.ok_or_else(|| unreadable(files, position.0))?))
    }

    /// The offset in the window of the next `count` bytes.
    fn fill(&mut self, count: usize) -> Result<usize> {
        if self.position + count as u64 > self.window_start + self.window.len() as u64 {
            self.window.resize(count.max(self.window.len() * 2).clamp(4096, 2 * LARGEST), 0);
            self.window_start = self.position;
            self.files.read(&mut self.window, self.position).inspect_err(|_| self.window.clear())?;
        }
        Ok((self.position - self.window_start) as usize)
    }

    /// The body of the next frame, unless no intact one is there.
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        let offset = self.fill(HEADER)?;
        let header = parse(&self.window[offset..], self.position, self.salt);
        let Some(header) = header.filter(|header| header.body_size < LARGEST) else { return Ok(None) };
        let offset = self.fill(HEADER + header.body_size)?;
        let body = &self.window[offset + HEADER..][..header.body_size];
        let is_intact = crc32fast::hash(body) == header.body_checksum;
        self.position += if is_intact { (HEADER + body.len()) as u64 } else { 0 };
        Ok(is_intact.then_some(body))
    }

    /// Once the intact frames have ended: makes sure that the end is only torn, and gives the positions of the
    /// frames that were written past the tear. A log that is still growing passes too.
    pub fn check_end(&self) -> Result<Vec<u64>> {
        let (mut strays, mut is_vouched_for) = (Vec::new(), false);
        each_header(self.files, self.salt, self.position..self.files.limit(), |at, header| {
            is_vouched_for |= header.synced > self.position;
            strays.push(at);
        })?;
        if is_vouched_for && Frames::new(self.files, self.salt, self.position).next()?.is_none() {
            return Err(unreadable(self.files, self.position));
        }
        Ok(strays)
    }

    /// Fails unless the frames reached `needed`.
    pub fn check_reached(&self, needed: Lsn) -> Result<()> {
        if self.position < needed.0 { Err(unreadable(self.files, self.position)) } else { Ok(()) }
    }
}

fn unreadable(files: &LogFiles, position: u64) -> Error {
    let state = if files.holds(position) { "unreadable" } else { "missing" };
    let what =
        format!("position {position} (file {}) is {state}, and later commits follow it", files.name_at(position));
    Error::DamagedLog(what.into())
}

fn each_header(files: &LogFiles, salt: u32, range: Range<u64>, mut visit: impl FnMut(u64, Header)) -> Result<()> {
    let (finder, mut bytes) = (memchr::memmem::Finder::new(&MAGIC), vec![0; FULL + HEADER]);
    for position in range.clone().step_by(FULL) {
        if files.holds(position) || files.holds(position + FULL as u64 / 2) || files.holds(position + FULL as u64) {
            files.read(&mut bytes, position)?;
            for offset in finder.find_iter(&bytes).filter(|offset| *offset < FULL) {
                let at = position + offset as u64;
                if let Some(header) = parse(&bytes[offset..], at, salt).filter(|_| at < range.end) {
                    visit(at, header);
                }
            }
        }
    }
    Ok(())
}

/// Checks every frame that the root needs, up to the log's end, and erases the frames that were written past a torn
/// end. `visit` is given each record. If it fails, nothing has been changed.
pub(crate) fn find_end(files: &LogFiles, root: &Root, mut visit: impl FnMut(Joined<'_>) -> Result<()>) -> Result<Lsn> {
    let mut joiner = Joiner::default();
    let mut frames = Frames::around(files, root.salt, root.purged, root.redo)?;
    while let start = Lsn(frames.position + HEADER as u64)
        && let Some(body) = frames.next()?
    {
        joiner.read_frame(start, body, &mut visit)?;
    }
    frames.check_reached(root.redo)?;
    for at in frames.check_end()? {
        files.write(&[0; HEADER], at)?;
    }
    files.reserve_again(frames.position)?;
    files.sync_all()?;
    Ok(Lsn(frames.position))
}

/// Writes a log frame by frame, for a backup or a restored directory. Nothing reads it before it is whole.
pub(crate) struct FrameWriter<'a> {
    files: &'a LogFiles,
    salt: u32,
    pending: Vec<u8>,
    start: u64,
}

impl<'a> FrameWriter<'a> {
    pub fn new(files: &'a LogFiles, salt: u32, start: u64) -> Self {
        files.start_at(start);
        Self { files, salt, pending: Vec::new(), start }
    }

    /// Adds a frame with this body.
    pub fn push(&mut self, body: &[u8]) -> Result<()> {
        let (offset, position) = (self.pending.len(), self.start + self.pending.len() as u64);
        self.pending.extend_from_slice(&MAGIC);
        self.pending.resize(offset + HEADER, 0);
        self.pending.extend_from_slice(body);
        seal(&mut self.pending[offset..], position, position, self.salt);
        if self.pending.len() >= 4 * FULL { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<()> {
        let end = self.start + self.pending.len() as u64;
        self.files.reserve(end + 1)?;
        self.files.write(&self.pending, self.start)?;
        self.start = end;
        self.pending.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.write()?;
        self.files.sync_all()
    }
}
