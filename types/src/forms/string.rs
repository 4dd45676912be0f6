//! The lengths of `varchar`, `character` and `name`, and how a string is fitted to them.

use crate::compare::without_padding;
use crate::{Column, Kind, Result, bail, typmod};

/// The longest `name`, in bytes.
pub const MAX_NAME_LENGTH: usize = 63;

/// The number of characters in UTF-8.
#[inline]
pub fn length(text: &[u8]) -> usize {
    // A count that fits a byte lets the compiler count many bytes at once.
    let count = |piece: &[u8]| piece.iter().fold(0u8, |count, &byte| count + u8::from(byte as i8 >= -0x40));
    text.chunks(224).map(|piece| usize::from(count(piece))).sum()
}

/// Where the character with that number starts, or the end of the text.
#[inline]
pub fn offset(text: &[u8], characters: usize) -> usize {
    let bound = characters.min(text.len());
    if text[..bound].is_ascii() {
        return bound;
    }
    // No character is shorter than a byte, so as many bytes as there are characters left can always be passed.
    let (mut passed, mut left) = (0, characters);
    while left >= 16 && passed < text.len() {
        let piece = &text[passed..][..left.min(text.len() - passed)];
        left -= length(piece);
        passed += piece.len();
    }
    let mut starts = text[passed..].iter().enumerate().filter(|&(_, &byte)| byte as i8 >= -0x40);
    starts.nth(left).map_or(text.len(), |(offset, _)| passed + offset)
}

/// Appends a string, cut or padded to its type's length. Only spaces may be cut, unless the cast is explicit.
pub fn push_fitted(kind: Kind, typmod: i32, explicit: bool, text: &str, out: &mut Column) -> Result<()> {
    let Some(limit) = typmod::string_length(typmod) else {
        return out.put(if kind == Kind::Name { &text[..text.floor_char_boundary(MAX_NAME_LENGTH)] } else { text });
    };
    if kind == Kind::Varchar && text.len() <= limit {
        return out.put(text);
    }
    let (kept, cut) = text.as_bytes().split_at(offset(text.as_bytes(), limit));
    if !explicit && !without_padding(cut).is_empty() {
        let name = if kind == Kind::Varchar { "character varying" } else { "character" };
        bail!(STRING_DATA_RIGHT_TRUNCATION, "value too long for type {name}({limit})");
    }
    out.push_with(|buffer| {
        buffer.extend_from_slice(kept);
        if kind == Kind::Bpchar {
            buffer.resize(buffer.len() + limit - length(kept), b' ');
        }
        Ok(())
    })
}
