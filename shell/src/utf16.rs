//! Scripts in UTF-16, as PowerShell's `>` and SQL Server's tools save them.

use std::io::{self, BufRead, BufReader, Read};

/// Reads as UTF-8 a source that starts with UTF-16's byte-order mark. Any other stays as it is.
pub(crate) fn decoded(mut source: Box<dyn BufRead>) -> io::Result<Box<dyn BufRead>> {
    let unit = match source.fill_buf()? {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Ok(source),
    };
    source.consume(2);
    Ok(Box::new(BufReader::new(Decoder { source, unit })))
}

struct Decoder {
    source: Box<dyn BufRead>,
    unit: fn([u8; 2]) -> u16,
}

impl Decoder {
    fn next_unit(&mut self) -> io::Result<u16> {
        let mut bytes = [0; 2];
        self.source.read_exact(&mut bytes).map(|()| (self.unit)(bytes))
    }

    fn next_character(&mut self) -> io::Result<char> {
        let first = self.next_unit()?;
        let second = if (0xd800..0xdc00).contains(&first) { self.next_unit()? } else { 0 };
        let character = char::decode_utf16([first, second]).next().and_then(Result::ok);
        character.ok_or_else(|| io::Error::other("the script is not valid UTF-16"))
    }
}

impl Read for Decoder {
    /// `out` is the buffer of a [`BufReader`], and so has room for a character.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut length = 0;
        while length + char::MAX.len_utf8() <= out.len() && !self.source.fill_buf()?.is_empty() {
            length += self.next_character()?.encode_utf8(&mut out[length..]).len();
        }
        Ok(length)
    }
}
