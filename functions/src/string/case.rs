//! `lower`, `upper`, `initcap` and `casefold`. Unless the collation says otherwise, case maps one character to one, as
//! the C library does: `ß` has no capital.

use cottle_types::interrupt::spend_if_large;
use cottle_types::{Builder, Collating, Column, Letters, Result, Row, as_text};

use super::collated_case;

/// How much of a long text is converted between checks for a cancel.
const PIECE: usize = 1 << 14;

/// The case that a text is put in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Case {
    Lower,
    Upper,
    /// A capital at the start of each word, and lower case after it.
    Title,
    /// The form in which texts that differ only in case are alike.
    Folded,
}

fn single(original: char, mut mapped: impl ExactSizeIterator<Item = char>) -> char {
    if mapped.len() == 1 || original == 'İ' { mapped.next().unwrap_or(original) } else { original }
}

/// How many bytes at the start of the text are ASCII.
#[inline]
pub(super) fn ascii_length(text: &[u8]) -> usize {
    let (words, _) = text.as_chunks::<8>();
    let whole = 8 * words.iter().take_while(|word| u64::from_ne_bytes(**word) & (u64::MAX / 0xff * 0x80) == 0).count();
    whole + text[whole..].iter().take_while(|byte| byte.is_ascii()).count()
}

/// Appends the text in that case. Runs of ASCII are converted without being decoded.
pub(super) fn write_cased(text: &[u8], case: Case, letters: Letters, out: &mut Vec<u8>) -> Result<()> {
    if letters != Letters::Simple && !(collated_case::keeps_ascii(case, letters) && text.is_ascii()) {
        return collated_case::write(as_text(text), case, letters, out);
    }
    let (mut rest, mut in_word) = (as_text(text), false);
    while !rest.is_empty() {
        let mut piece;
        (piece, rest) = rest.split_at(rest.floor_char_boundary(PIECE));
        spend_if_large(piece.len())?;
        loop {
            let (ascii, others) = piece.split_at(ascii_length(piece.as_bytes()));
            match case {
                Case::Lower | Case::Folded => out.extend(ascii.as_bytes().iter().map(u8::to_ascii_lowercase)),
                Case::Upper => out.extend(ascii.as_bytes().iter().map(u8::to_ascii_uppercase)),
                Case::Title => out.extend(ascii.as_bytes().iter().map(|&byte| {
                    let is_letter = (byte | 0x20).wrapping_sub(b'a') < 26;
                    let is_inside = std::mem::replace(&mut in_word, is_letter | byte.is_ascii_digit());
                    byte & !(u8::from(is_letter) << 5) | u8::from(is_letter & is_inside) << 5
                })),
            }
            let mut characters = others.chars();
            let Some(c) = characters.next() else { break };
            let is_lower = match case {
                Case::Title => std::mem::replace(&mut in_word, c.is_alphanumeric()),
                _ => case != Case::Upper,
            };
            let mapped = if is_lower { single(c, c.to_lowercase()) } else { single(c, c.to_uppercase()) };
            mapped.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| out.push(byte));
            piece = characters.as_str();
        }
    }
    Ok(())
}

fn put(a: &Row<'_>, case: Case, out: &mut Column) -> Result<()> {
    out.push_with(|buffer| write_cased(a.bytes(0), case, a.ty(0).collation.letters(), buffer))
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("lower(text) text", |a, out| put(a, Case::Lower, out))
        .collating(Collating::Letters)
        .infallible()
        .safe_under_latch();
    b.scalar("casefold(text) text", |a, out| put(a, Case::Folded, out))
        .collating(Collating::Letters)
        .infallible()
        .safe_under_latch();
    b.scalar("upper(text) text", |a, out| put(a, Case::Upper, out))
        .collating(Collating::Letters)
        .infallible()
        .safe_under_latch();
    b.scalar("initcap(text) text", |a, out| put(a, Case::Title, out)).collating(Collating::Letters).infallible();
}
