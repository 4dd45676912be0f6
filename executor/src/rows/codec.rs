//! A quick, exact byte form for values that are sorted or spilled. It never outlives the statement.

use cottle_types::{Column, Data, Layout, Numeric, Result, spend};

const NULL: u8 = 0;
/// The value follows in its short form: four bytes of an integer, or a one-byte length.
const SHORT: u8 = 1;
const LONG: u8 = 2;

#[inline]
pub(crate) fn write_value(column: &Column, row: usize, out: &mut Vec<u8>) {
    if column.is_null(row) {
        return out.push(NULL);
    }
    let index = column.index(row);
    match column.data() {
        Data::Bool(values) => out.push(if values[index] { LONG } else { SHORT }),
        Data::Int(values) => write_integer(values[index], out),
        Data::Float(values) => write_integer(values[index].to_bits() as i64, out),
        Data::Numeric(values) => {
            let start = out.len();
            out.extend_from_slice(&[LONG, 0, 0, 0, 0]);
            values[index].write_stored(out);
            let length = (out.len() - start - 5) as u32;
            out[start + 1..start + 5].copy_from_slice(&length.to_le_bytes());
        }
        Data::Bytes(values) => {
            let bytes = values.get(index);
            match (u8::try_from(bytes.len()), (bytes.len() as u32).to_le_bytes()) {
                (Ok(length), _) => out.extend_from_slice(&[SHORT, length]),
                (Err(_), [a, b, c, d]) => out.extend_from_slice(&[LONG, a, b, c, d]),
            }
            out.extend_from_slice(bytes);
        }
    }
}

#[inline]
fn write_integer(value: i64, out: &mut Vec<u8>) {
    let [a, b, c, d, e, f, g, h] = value.to_le_bytes();
    if i32::try_from(value).is_ok() {
        out.extend_from_slice(&[SHORT, a, b, c, d]);
    } else {
        out.extend_from_slice(&[LONG, a, b, c, d, e, f, g, h]);
    }
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    let (taken, rest) = bytes.split_first_chunk().expect("the bytes hold a whole value");
    *bytes = rest;
    *taken
}

/// Moves the value at the start of `bytes` to the end of `column`.
#[inline]
pub(crate) fn read_value(bytes: &mut &[u8], column: &mut Column) {
    let [form] = take(bytes);
    let integer = |bytes: &mut &[u8]| match form {
        SHORT => i32::from_le_bytes(take(bytes)).into(),
        _ => i64::from_le_bytes(take(bytes)),
    };
    match column.layout() {
        _ if form == NULL => column.push_null(),
        Layout::Bool => column.push_bool(form == LONG),
        Layout::Int => column.push_int(integer(bytes)),
        Layout::Float => column.push_float(f64::from_bits(integer(bytes) as u64)),
        layout => {
            let length =
                if form == SHORT { u8::from_le_bytes(take(bytes)).into() } else { u32::from_le_bytes(take(bytes)) };
            let value;
            (value, *bytes) = bytes.split_at(length as usize);
            if layout == Layout::Numeric {
                column.push_numeric(Numeric::read_stored(value))
            } else {
                column.push_bytes(value)
            }
        }
    }
}

/// Counts the work of writing or reading this many bytes of one value or row. A long number takes a while.
#[inline]
pub(super) fn count_work(bytes: usize) -> Result<()> {
    if bytes < 1 << 10 { Ok(()) } else { spend(bytes) }
}
