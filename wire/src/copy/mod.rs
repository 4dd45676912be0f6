//! COPY's text, CSV and binary formats.
//!
//! [`CopyOptions::new`] checks a statement's options. [`CopyReader`] pulls bytes from a [`CopySource`] and fills
//! column batches: `lines` finds each record, a `piece` gathers a batch of them, `fields` splits each, and each type's
//! input function appends to its column. Long data is converted ahead by the threads of `converters`. [`CopyWriter`]
//! does the reverse. Neither's memory grows with the data.

mod converters;
mod fields;
mod input;
mod lines;
mod options;
mod piece;
mod reader;
mod writer;

#[cfg(test)]
mod tests;

use cottle_types::Type;

pub use input::CopySource;
pub use options::{CopyOptions, Direction, OptionValue};
pub use reader::CopyReader;
pub use writer::CopyWriter;

/// One column of the data, in the data's order.
#[derive(Clone, Debug)]
pub struct CopyColumn {
    pub name: String,
    pub data_type: Type,
    pub modifier: i32,
}

const BINARY_SIGNATURE: &[u8; 11] = b"PGCOPY\n\xff\r\n\0";
