//! Aggregates that keep every value: `string_agg` and `array_agg`.

use cottle_types::{Array, Builder, Call, Column, Datum, Result, Row, bail, check_size};

use super::{State, grouped};

/// The values so far, each after its separator. The first separator is left out at the end.
#[derive(Default)]
struct Joined {
    bytes: Vec<u8>,
    first_separator: Option<usize>,
}

impl State for Joined {
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        let separator = row.datum(1).bytes();
        check_size(self.bytes.len() + separator.len() + row.bytes(0).len())?;
        self.first_separator.get_or_insert(separator.len());
        self.bytes.extend_from_slice(separator);
        self.bytes.extend_from_slice(row.bytes(0));
        Ok(())
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        self.first_separator = self.first_separator.or(other.first_separator);
        self.bytes.extend(other.bytes);
        check_size(self.bytes.len())
    }

    fn heap_size(&self) -> usize {
        self.bytes.capacity()
    }
}

/// Every row of the arguments, NULLs included.
#[derive(Default)]
pub(crate) struct Collected {
    pub columns: Vec<Column>,
}

impl Collected {
    /// The number of rows collected so far.
    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, Column::len)
    }
}

impl State for Collected {
    const STRICT_ARGUMENTS: usize = 0;

    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        if self.columns.is_empty() {
            self.columns = row.columns.iter().map(|column| Column::new(column.layout())).collect();
        }
        self.columns.iter_mut().zip(row.columns).for_each(|(to, from)| to.push_from(from, row.row));
        check_size(self.heap_size())
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        if self.columns.is_empty() {
            *self = other;
        } else {
            self.columns.iter_mut().zip(&other.columns).for_each(|(to, from)| to.extend_from(from, 0..from.len()));
        }
        check_size(self.heap_size())
    }

    fn heap_size(&self) -> usize {
        self.columns.iter().map(|column| size_of::<Column>() + column.memory_size()).sum()
    }
}

fn finish_array(state: &mut Collected, call: &Call<'_>, out: &mut Column) -> Result<()> {
    let (Some(values), Some(element)) = (state.columns.first(), call.result.element()) else {
        return out.put(Datum::Null);
    };
    if !call.arguments[0].is_array() {
        return out.push_with(|buffer| Array::write_column(element, values, buffer));
    }
    let arrays: Vec<Datum<'_>> = (0..values.len()).map(|row| values.datum(row)).collect();
    if arrays.iter().any(Datum::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays");
    }
    if Array::new(arrays[0].bytes()).is_empty() {
        bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate empty arrays");
    }
    out.push_with(|buffer| Array::write_nested(element, &arrays, buffer))
}

pub(super) fn declare(b: &mut Builder) {
    for signature in ["string_agg(text, text) text", "string_agg(bytea, bytea) bytea"] {
        b.aggregate(signature, |_, _| {
            grouped::<Joined>(|state, _, out| out.put(state.first_separator.map(|skip| &state.bytes[skip..])))
        });
    }
    b.aggregate("array_agg(anynonarray) anyarray", |_, _| grouped(finish_array));
    b.aggregate("array_agg(anyarray) anyarray", |_, _| grouped(finish_array));
}
