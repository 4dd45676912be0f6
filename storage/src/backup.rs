//! Backup and restore. Both copy a checkpoint's image and the log after it, checking all that they read.
//!
//! The pages of the last checkpoint do not move until the next one ends, so a backup needs nothing from a running
//! server but that it waits with that. Writers carry on, and their commits are in the log, which is copied last.

use std::sync::Arc;

use crate::disk::{Disk, Lifetime};
use crate::log::chunk::Joiner;
use crate::log::frame::{self, FrameWriter, Frames};
use crate::log::{Archive, LOG_PREFIX, LogFiles, Record};
use crate::root::{FORMAT_VERSION, Purpose, Root, new_salt, read_format, write_format};
use crate::segment::{SegmentFile, file_name};
use crate::space::Space;
use crate::{Error, Lsn, PAGE_SIZE, Result};

/// Hears how many bytes have been copied, and about how many there are.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// Microseconds since 1970.
pub type Time = u64;

/// How far to roll a backup forward.
#[derive(Clone, Default)]
pub struct Target {
    pub archive: Option<Arc<dyn Disk>>,
    /// The first commit after this time, and all that follow it, are left out.
    pub until: Option<Time>,
}

#[derive(Debug)]
pub enum RestoreError {
    Storage(Error),
    /// The backup cannot go back further than this.
    TooEarly(Time),
    /// The archive is damaged, has a gap, or goes on with records of a later version. What precedes that reaches this time.
    Broken(Error, Time),
    /// The log ends at this time, and nothing shows that no commit follows before the target.
    Unreached(Time),
}

impl From<Error> for RestoreError {
    fn from(error: Error) -> Self {
        Self::Storage(error)
    }
}

/// Copies a data directory, on which a server may be running, to the empty `to`. Gives the time that it reaches.
pub fn back_up(data: &Arc<dyn Disk>, to: &Arc<dyn Disk>, progress: Progress<'_>) -> Result<Time> {
    let _held = data.hold_checkpoint()?;
    let (root, _) = Root::read(&**data, Purpose::Data)?;
    let mut copy = Copy::begin(data, to, &root, None, progress)?;
    let (files, output) = (log_files(data, &root)?, log_files(to, &root)?);
    let mut frames = Frames::around(&files, root.salt, root.purged, root.redo)?;
    let mut writer = FrameWriter::new(&output, root.salt, frames.position);
    copy.frames(&mut frames, &mut writer)?;
    frames.check_reached(root.redo)?;
    frames.check_end()?;
    // What was read may not be durable yet, and the archive must never go on differently from the backup.
    files.sync_all()?;
    writer.finish()?;
    root.write(&**to)?;
    // The format is read last, since a server that started meanwhile may have upgraded the directory.
    write_format(&**to, Purpose::Backup, read_format(&**data, Purpose::Data)?)?;
    Ok(copy.reached)
}

/// Makes a data directory in the empty `to`, whose first start repeats the log. Gives the time that it reaches.
pub fn restore(
    backup: &Arc<dyn Disk>,
    to: &Arc<dyn Disk>,
    target: &Target,
    progress: Progress<'_>,
) -> std::result::Result<Time, RestoreError> {
    let (root, _) = Root::read(&**backup, Purpose::Backup)?;
    if target.until.is_some_and(|until| until < root.time) {
        return Err(RestoreError::TooEarly(root.time));
    }
    let archived =
        target.archive.clone().map(|disk| Archive::files(disk, root.salt, root.log_file_size)).transpose()?;
    if archived.as_ref().is_some_and(|files| files.oldest().is_none()) {
        return Err(Error::Directory("the archive holds no log of the server that was backed up".into()).into());
    }
    let mut copy = Copy::begin(backup, to, &root, target.until, progress)?;
    let (files, output, salt) = (log_files(backup, &root)?, log_files(to, &root)?, new_salt());
    let mut frames = Frames::around(&files, root.salt, root.purged, root.redo)?;
    let mut writer = FrameWriter::new(&output, salt, frames.position);
    copy.total += archived.as_ref().map_or(0, |files| files.limit().saturating_sub(frames.position));
    let mut is_cut = copy.frames(&mut frames, &mut writer)?;
    frames.check_reached(root.redo)?;
    match &archived {
        _ if is_cut => {}
        None => drop(frames.check_end()?),
        Some(files) => {
            let mut frames = Frames::new(files, root.salt, frames.position);
            is_cut = copy.frames(&mut frames, &mut writer).map_err(|error| copy.failure(error))?;
            if !is_cut && target.until != Some(copy.reached) {
                frames.check_end().map_err(|error| RestoreError::Broken(error, copy.reached))?;
            }
        }
    }
    if !is_cut && target.until.is_some_and(|until| until > copy.reached) {
        return Err(RestoreError::Unreached(copy.reached));
    }
    writer.finish()?;
    Root { salt, ..root }.write(&**to)?;
    // The archive may go on past an upgrade.
    write_format(&**to, Purpose::Data, FORMAT_VERSION)?;
    Ok(copy.reached)
}

fn log_files(disk: &Arc<dyn Disk>, root: &Root) -> Result<LogFiles> {
    LogFiles::open(disk.clone(), LOG_PREFIX, root.log_file_size, false)
}

struct Copy<'a> {
    /// The time of the image, or of the latest commit after it.
    reached: Time,
    until: Option<Time>,
    redo: u64,
    /// A long record may begin in the backup and end in the archive.
    joiner: Joiner,
    /// Whether it has met a record that it cannot read.
    is_stuck: bool,
    done: u64,
    total: u64,
    progress: Progress<'a>,
}

impl<'a> Copy<'a> {
    /// Copies the image. Each page keeps its slot, so the root stays true.
    fn begin(
        from: &Arc<dyn Disk>,
        to: &Arc<dyn Disk>,
        root: &Root,
        until: Option<Time>,
        progress: Progress<'a>,
    ) -> Result<Self> {
        if !to.list()?.is_empty() {
            return Err(Error::Directory("the destination is not empty".into()));
        }
        let total = root.segments.iter().map(|image| u64::from(image.pages) * PAGE_SIZE as u64).sum();
        let mut copy = Self {
            reached: root.time,
            until,
            redo: root.redo.0,
            joiner: Joiner::default(),
            is_stuck: false,
            done: 0,
            total,
            progress,
        };
        let space = Space::new(from.clone(), 1, root.log_file_size);
        for image in root.segments.iter().filter(|image| !image.blocks.is_empty()) {
            let file = to.create(&file_name(image.id))?;
            SegmentFile::new(space.clone(), image.id, Lifetime::Durable, image.blocks.clone()).read_image(
                |offset, bytes| {
                    copy.advance(bytes.len());
                    Ok(file.write_at(bytes, offset)?)
                },
            )?;
            file.sync()?;
        }
        Ok(copy)
    }

    /// An earlier target helps only if it is the log that is at fault.
    fn failure(&self, error: Error) -> RestoreError {
        if self.is_stuck { RestoreError::Broken(error, self.reached) } else { RestoreError::Storage(error) }
    }

    fn advance(&mut self, bytes: usize) {
        self.done += bytes as u64;
        (self.progress)(self.done, self.total.max(self.done));
    }

    /// Copies frames to their end, or else to the first commit that is too late, and says whether there was one.
    fn frames(&mut self, frames: &mut Frames<'_>, writer: &mut FrameWriter<'_>) -> Result<bool> {
        while let start = frames.position
            && let Some(body) = frames.next()?
        {
            let cut = if start < self.redo { None } else { self.read_commits(start, body)? };
            writer.push(&body[..cut.unwrap_or(body.len())])?;
            if cut.is_some() {
                return Ok(true);
            }
            self.advance(body.len());
        }
        Ok(false)
    }

    /// Notes the time that the frame at `start` reaches. Gives the offset at which its body must be cut, if it must.
    fn read_commits(&mut self, start: u64, body: &[u8]) -> Result<Option<usize>> {
        let mut cut = None;
        self.joiner.read_frame(Lsn(start + frame::HEADER as u64), body, |found| {
            if cut.is_some() {
                return Ok(());
            }
            match Record::decode(found.bytes, found.position).map(|record| record.action.commit_time()) {
                Ok(Some(time)) if self.until.is_some_and(|until| time > until) => cut = Some(found.last_chunk),
                Ok(Some(time)) => self.reached = self.reached.max(time),
                Ok(None) => {}
                // The target has been reached, so nothing after this is needed.
                Err(_) if self.until == Some(self.reached) => cut = Some(found.last_chunk),
                Err(error) => {
                    self.is_stuck = true;
                    return Err(error);
                }
            }
            Ok(())
        })?;
        Ok(cut)
    }
}
