//! The difference between two versions of a record, which can be applied either way: a series of a
//! count of equal bytes, the counted bytes before, and the counted bytes after.

use crate::codec::{Decoder, put_counted, put_varint};

/// Equal bytes between two changes are logged with them unless there are at least this many.
const LEAST_GAP: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Forward,
    Backward,
}

pub(crate) fn compute(mut before: &[u8], mut after: &[u8], out: &mut Vec<u8>) {
    out.clear();
    let suffix = before.iter().rev().zip(after.iter().rev()).take_while(|(a, b)| a == b).count();
    before = &before[..before.len() - suffix];
    after = &after[..after.len() - suffix];
    while !before.is_empty() || !after.is_empty() {
        let equal = before.iter().zip(after).take_while(|(a, b)| a == b).count();
        (before, after) = (&before[equal..], &after[equal..]);
        let next_gap = before.windows(LEAST_GAP).zip(after.windows(LEAST_GAP)).position(|(a, b)| a == b);
        let (old, new) = next_gap.map_or((before.len(), after.len()), |at| (at, at));
        put_varint(out, equal as u64);
        put_counted(out, &before[..old]);
        put_counted(out, &after[..new]);
        (before, after) = (&before[old..], &after[new..]);
    }
}

/// Replaces the contents of `out` by the other version. Gives `None` if `record` is not the version
/// that the delta starts from.
pub(crate) fn apply(delta: &[u8], direction: Direction, mut record: &[u8], out: &mut Vec<u8>) -> Option<()> {
    out.clear();
    let mut decoder = Decoder(delta);
    while !decoder.0.is_empty() {
        out.extend_from_slice(record.split_off(..decoder.number::<usize>()?)?);
        let (before, after) = (decoder.counted()?, decoder.counted()?);
        let (from, to) = if direction == Direction::Forward { (before, after) } else { (after, before) };
        record = record.strip_prefix(from)?;
        out.extend_from_slice(to);
    }
    out.extend_from_slice(record);
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_leads_both_ways() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut delta, mut out) = (Vec::new(), Vec::new());
        for _ in 0..5000 {
            let mut version = || (0..random.usize(..40)).map(|_| random.u8(..2)).collect::<Vec<u8>>();
            let (before, after) = (version(), version());
            compute(&before, &after, &mut delta);
            apply(&delta, Direction::Forward, &before, &mut out).unwrap();
            assert_eq!(out, after);
            apply(&delta, Direction::Backward, &after, &mut out).unwrap();
            assert_eq!(out, before);
        }
    }

    #[test]
    fn only_the_changed_bytes_are_kept() {
        let before = [7; 200];
        let mut after = before;
        (after[10], after[150]) = (1, 2);
        let mut delta = Vec::new();
        compute(&before, &after, &mut delta);
        assert_eq!(delta, [10, 1, 7, 1, 1, 139, 1, 1, 7, 1, 2]);
    }
}
