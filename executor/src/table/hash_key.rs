//! The keys of a hash index, which is a B-tree that takes values of any length. A key that is too long for the tree is
//! replaced by its start and a digest. Different values may then share a key, so the planner tests each row it finds.

use cottle_storage::MAX_KEY;

/// How many of a long key's bytes are kept.
const KEPT: usize = 32;

/// Shortens the key that runs from `start` to the end of `bytes`, if it must be. The result is stored on disk.
pub(super) fn shorten(bytes: &mut Vec<u8>, start: usize) {
    if bytes.len() - start > MAX_KEY {
        let digest = fnv_1a(&bytes[start..]);
        bytes.truncate(start + KEPT);
        bytes.extend(digest.to_be_bytes());
    }
}

fn fnv_1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3))
}
