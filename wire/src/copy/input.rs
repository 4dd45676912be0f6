//! A window over COPY's incoming bytes.

use cottle_types::{Error, Result, SqlState};

use crate::{Client, Encoding};

/// A row, like a value, is at most this long.
const LONGEST_ROW: usize = 1 << 30;

pub trait CopySource {
    /// Appends the next piece of data, of any size. Returns false at the end, and is then not called again.
    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<bool>;
}

impl CopySource for Client {
    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        Ok(self.copy_data()?.map(|data| buffer.extend_from_slice(&data)).is_some())
    }
}

pub(super) fn bad_format(message: impl Into<String>) -> Error {
    Error::new(SqlState::BAD_COPY_FILE_FORMAT, message.into())
}

#[derive(Default)]
pub(super) struct Input {
    buffer: Vec<u8>,
    consumed: usize,
    ended: bool,
    encoding: Encoding,
    undecoded: Vec<u8>,
}

impl Input {
    pub fn new(encoding: Encoding) -> Input {
        Input { encoding, ..Input::default() }
    }

    /// What has been read and not consumed.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.consumed..]
    }

    /// Consumes `count` bytes and returns them.
    #[inline]
    pub fn take(&mut self, count: usize) -> &[u8] {
        self.consumed += count;
        &self.buffer[self.consumed - count..self.consumed]
    }

    /// Lengthens [`Input::bytes`], or returns false at the end of the data.
    pub fn extend(&mut self, source: &mut dyn CopySource) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        if self.bytes().len() > LONGEST_ROW {
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "a row of COPY data is longer than 1 GB"));
        }
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        if self.encoding == Encoding::Utf8 {
            self.ended = !source.read(&mut self.buffer)?;
        } else {
            self.undecoded.clear();
            self.ended = !source.read(&mut self.undecoded)?;
            self.encoding.decode(&self.undecoded, &mut self.buffer)?;
        }
        Ok(!self.ended)
    }

    /// Whether there are `count` bytes, reading as far as it takes to know.
    #[inline]
    pub fn has(&mut self, count: usize, source: &mut dyn CopySource) -> Result<bool> {
        while self.bytes().len() < count {
            if !self.extend(source)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads and drops whatever follows an end marker.
    pub fn drain(&mut self, source: &mut dyn CopySource) -> Result<()> {
        self.consumed = self.buffer.len();
        while self.extend(source)? {
            self.consumed = self.buffer.len();
        }
        Ok(())
    }
}
