//! A batch's worth of text or CSV records, cut from the input so that any thread can convert it.

use std::ops::Range;

use cottle_types::{Batch, Column, Environment, Error, Type};

use super::fields::{Field, Fields};
use super::options::CopyOptions;

pub(super) struct Record {
    /// Within the piece's bytes, without the line break.
    pub range: Range<usize>,
    pub escaped: bool,
    /// The line of the data on which it ends.
    pub number: u64,
}

#[derive(Default)]
pub(super) struct Piece {
    pub bytes: Vec<u8>,
    pub records: Vec<Record>,
    /// Every record's values, if `is_converted`.
    pub batch: Batch,
    pub is_converted: bool,
}

impl Piece {
    /// Converts it, provided that every record is a plain and valid row. What to say of any other is the reader's affair.
    pub fn try_to_convert(&mut self, splitter: &mut Fields, options: &CopyOptions, environment: &dyn Environment) {
        empty(&mut self.batch, options);
        self.is_converted = self.records.iter().all(|record| {
            let split = splitter.split(&self.bytes[record.range.clone()], record.escaped, options);
            split.is_ok_and(|(fields, text)| {
                fields.len() == options.columns.len()
                    && convert(fields, text, options, environment, &mut self.batch).is_ok()
            })
        });
        self.batch.rows = self.records.len();
    }
}

/// Leaves `batch` with no rows, and with the columns that `options` fill.
pub(super) fn empty(batch: &mut Batch, options: &CopyOptions) {
    let marks = if options.marks_defaults() { options.columns.len() } else { 0 };
    let layouts = options.columns.iter().map(|column| column.data_type.layout());
    let layouts = layouts.chain(std::iter::repeat_n(Type::BOOL.layout(), marks));
    if !batch.columns.iter().map(Column::layout).eq(layouts.clone()) {
        batch.columns = layouts.map(Column::new).collect();
    }
    batch.columns.iter_mut().for_each(Column::clear);
    batch.rows = 0;
}

/// Appends a row to the columns. An error comes with the number of its field.
pub(super) fn convert(
    fields: &[Field],
    text: &str,
    options: &CopyOptions,
    environment: &dyn Environment,
    batch: &mut Batch,
) -> Result<(), (usize, Error)> {
    for (index, ((field, definition), column)) in
        fields.iter().zip(&options.columns).zip(&mut batch.columns).enumerate()
    {
        let value = &text[field.range.clone()];
        let null = if field.null {
            !options.force_not_null[index]
        } else {
            options.force_null[index] && value == options.null
        };
        if null || field.default {
            column.push_null();
        } else {
            cottle_types::push_text(definition.data_type, definition.modifier, value, environment, column)
                .map_err(|error| (index, error))?;
        }
    }
    let mut marks = fields.iter().zip(&mut batch.columns[fields.len()..]);
    marks.try_for_each(|(field, marks)| marks.put(field.default)).map_err(|error| (0, error))
}
