//! Scripts in UTF-16, as PowerShell's `>` and SQL Server's tools save them.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

/// Reads as UTF-8 a source that starts with UTF-16's byte-order mark. Any other stays as it is.
pub(crate) fn decoded(mut source: Box<dyn BufRead>) -> io::Result<Box<dyn BufRead>> {
    Ok(match Encoding::for_bom(source.fill_buf()?) {
        Some((encoding, _)) if encoding != UTF_8 => {
            Box::new(BufReader::new(Utf16Reader { source, decoder: Some(encoding.new_decoder_with_bom_removal()) }))
        }
        _ => source,
    })
}

struct Utf16Reader {
    source: Box<dyn BufRead>,
    /// `None` once the source has ended.
    decoder: Option<Decoder>,
}

impl Read for Utf16Reader {
    /// `out` is the buffer of a [`BufReader`], and so has room for a character.
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let input = self.source.fill_buf()?;
            let has_ended = input.is_empty();
            let (outcome, read, written) = decoder.decode_to_utf8_without_replacement(input, out, has_ended);
            self.source.consume(read);
            if has_ended {
                self.decoder = None;
            }
            if matches!(outcome, DecoderResult::Malformed(..)) {
                return Err(io::Error::other("the script is not valid UTF-16"));
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The source gives three bytes at a time, so that characters are cut.
    fn read(bytes: &'static [u8]) -> io::Result<String> {
        io::read_to_string(decoded(Box::new(BufReader::with_capacity(3, bytes)))?)
    }

    #[test]
    fn both_byte_orders_are_read_and_a_broken_character_is_refused() {
        assert_eq!(read(b"\xff\xfea\0\x3d\xd8\x00\xde").unwrap(), "a😀");
        assert_eq!(read(b"\xfe\xff\0a\xd8\x3d\xde\x00").unwrap(), "a😀");
        assert_eq!(read(b"plain").unwrap(), "plain");
        assert!([&b"\xff\xfea"[..], b"\xff\xfe\x3d\xd8", b"\xff\xfe\x00\xdea\0"].map(read).iter().all(Result::is_err));
    }
}
