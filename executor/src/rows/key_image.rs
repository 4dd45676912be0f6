//! Packs a short key of integers and strings into sixteen bytes, a column at a time.
//!
//! Each value starts with a byte that is zero for NULL and otherwise tells its length, so equal images are equal keys.

use std::ops::Range;

use cottle_types::{Column, Data, Kind, Layout, Type};

pub(super) const IMAGE: usize = size_of::<u128>();

/// For each row its image, and how many bytes the key takes. The image counts only if they fit.
#[derive(Default)]
pub(super) struct Images(pub Vec<(u128, u32)>);

pub(super) fn is_text(ty: Type) -> bool {
    (ty.kind.key_family() == Kind::Text || ty.kind == Kind::Bpchar) && ty.collation.is_deterministic()
}

/// The bytes of a string that comparisons look at.
#[inline]
pub(super) fn significant(mut text: &[u8], is_padded: bool) -> &[u8] {
    if is_padded {
        while let Some((rest, b"        ")) = text.split_last_chunk() {
            text = rest;
        }
        while let [rest @ .., b' '] = text {
            text = rest;
        }
    }
    text
}

#[inline]
fn of_text(text: &[u8]) -> (u128, u32) {
    let length = text.len().min(IMAGE);
    let bytes = match (text.first_chunk().zip(text.last_chunk()), text.first_chunk().zip(text.last_chunk())) {
        (Some((first, last)), _) => {
            u128::from(u64::from_le_bytes(*first)) | u128::from(u64::from_le_bytes(*last)) << (8 * (length - 8))
        }
        (_, Some((first, last))) => {
            (u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))).into()
        }
        _ => text.iter().rfold(0, |bytes, &byte| bytes << 8 | u32::from(byte)).into(),
    };
    (bytes << 8 | (length as u128 + 1), length as u32 + 1)
}

#[inline]
fn of_integer(value: i64) -> (u128, u32) {
    match i32::try_from(value) {
        Ok(value) => ((u64::from(value as u32) << 8 | 5).into(), 5),
        Err(_) => (u128::from(value as u64) << 8 | 9, 9),
    }
}

impl Images {
    pub fn can_hold(types: &[Type]) -> bool {
        types.iter().all(|&ty| matches!(ty.layout(), Layout::Int | Layout::Bool) || is_text(ty))
    }

    pub fn load(&mut self, types: &[Type], columns: &[&Column], rows: Range<usize>) {
        self.0.clear();
        self.0.resize(rows.len(), (0, 0));
        for (ty, column) in types.iter().zip(columns) {
            let is_padded = ty.kind == Kind::Bpchar;
            match column.data() {
                Data::Int(values) => self.append(column, rows.start, |at| of_integer(values[at])),
                Data::Bytes(values) => {
                    self.append(column, rows.start, |at| of_text(significant(values.get(at), is_padded)))
                }
                _ => self.append(column, rows.start, |at| (1 + u128::from(column.bools()[at]), 1)),
            }
        }
    }

    #[inline]
    fn append(&mut self, column: &Column, first: usize, piece: impl Fn(usize) -> (u128, u32)) {
        let is_plain = !column.has_nulls() && !column.is_constant();
        for ((image, length), row) in self.0.iter_mut().zip(first..) {
            let (bytes, size) = if !is_plain && column.is_null(row) {
                (0, 1)
            } else {
                piece(if is_plain { row } else { column.index(row) })
            };
            *image |= bytes.wrapping_shl(8 * *length);
            *length += size;
        }
    }
}
