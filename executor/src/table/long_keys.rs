//! Entries that are too long for the tree, in an index that holds a locale's sort keys.
//!
//! Such a key is about twice as long as its text, so text that a plain index takes might not fit. An entry of more than
//! [`KEPT`] bytes is therefore cut there, and ended with a digest of its keys. Cut entries still have their true order
//! against all others, except those that start with the same [`KEPT`] bytes. A search that meets any works out their
//! whole entries from their rows, tests those, and sorts them.

use cottle_storage::{MAX_KEY, Records, past_prefix};
use cottle_types::{ByteVector, Result, check_memory};
use sha2::{Digest, Sha256};

/// Long enough for a unique index to rely on.
const DIGEST: usize = 24;

/// This is part of the stored format.
pub(super) const KEPT: usize = 2600;

const _: () = assert!(KEPT + DIGEST <= MAX_KEY);

#[inline]
pub(super) fn is_long(entry: &[u8]) -> bool {
    entry.len() > KEPT
}

/// Cuts a long entry, of which the first `keys` bytes are keys and the rest are included columns.
pub(super) fn cut(entry: &mut Vec<u8>, keys: usize) {
    let digest = Sha256::digest(&entry[..keys]);
    entry.truncate(KEPT);
    entry.extend_from_slice(&digest[..DIGEST]);
}

/// Moves a long end of a range outwards, so that the range has every cut entry that may belong in it.
pub(super) fn widen(end: &mut Vec<u8>, is_high: bool) {
    if is_long(end) {
        end.truncate(KEPT);
        if is_high {
            past_prefix(end);
        }
    }
}

/// Whether two entries are cut, and have no known order.
pub(super) fn are_tied(this: &[u8], that: &[u8]) -> bool {
    is_long(this) && is_long(that) && this[..KEPT] == that[..KEPT]
}

/// Replaces each cut entry by the whole one, and puts those that were tied in order. `whole` has one for each of
/// `rows`, which are the rows of the cut entries that are still there. One that is not `wanted` is left out.
pub(super) fn restore(
    entries: &mut Records,
    (rows, whole): (&Records, &ByteVector),
    wanted: impl Fn(&[u8]) -> bool,
    backward: bool,
) -> Result<()> {
    let (mut restored, mut row) = (Vec::with_capacity(entries.len()), 0);
    for (entry, &tid) in entries.iter().zip(entries.tids()) {
        if !is_long(entry) {
            restored.push((entry, tid));
        } else if rows.tids().get(row) == Some(&tid) {
            let full = whole.get(row);
            restored.extend((are_tied(entry, full) && wanted(full)).then_some((full, tid)));
            row += 1;
        }
    }
    for run in restored.chunk_by_mut(|this, that| are_tied(this.0, that.0)) {
        run.sort_by(|this, that| if backward { that.0.cmp(this.0) } else { this.0.cmp(that.0) });
    }
    let mut result = Records::default();
    restored.into_iter().for_each(|(entry, tid)| result.push(tid, entry));
    *entries = result;
    check_memory()
}
