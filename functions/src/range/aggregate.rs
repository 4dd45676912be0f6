//! `range_agg` and `range_intersect_agg`.

use cottle_types::range::{BoundOrder, Ranges};
use cottle_types::{Builder, Call, Column, Datum, Result, Row};

use super::algebra::{normalized, write_intersection};
use crate::aggregate::{State, grouped};

/// The values that have come so far. They are joined into one whenever they have doubled in size, so that the memory
/// goes by the size of the result and not by the number of rows.
#[derive(Default)]
struct Union {
    /// The values, end to end.
    bytes: Vec<u8>,
    /// Where each ends.
    ends: Vec<usize>,
}

/// Fewer bytes than this are not worth joining early.
const LEAST_TO_JOIN: usize = 4096;

impl Union {
    fn values(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [&0].into_iter().chain(&self.ends);
        starts.zip(&self.ends).map(|(start, end)| &self.bytes[*start..*end])
    }

    fn push(&mut self, call: &Call<'_>, value: &[u8]) -> Result<()> {
        self.bytes.extend_from_slice(value);
        self.ends.push(self.bytes.len());
        if self.bytes.len() > LEAST_TO_JOIN.max(2 * self.ends[0]) { self.join(call) } else { Ok(()) }
    }

    /// Replaces the values, of which there must be some, with one multirange.
    fn join(&mut self, call: &Call<'_>) -> Result<()> {
        let order = BoundOrder::of(&Ranges::new(&self.bytes), call.environment);
        let spans = self.values().flat_map(|value| Ranges::new(value).iter()).collect();
        let mut joined = Vec::new();
        Ranges::write_multirange(&order, &normalized(&order, spans)?, &mut joined)?;
        *self = Union { ends: vec![joined.len()], bytes: joined };
        Ok(())
    }

    fn finish(&mut self, call: &Call<'_>, out: &mut Column) -> Result<()> {
        if self.ends.is_empty() {
            return out.put(Datum::Null);
        }
        self.join(call)?;
        out.put(&self.bytes[..])
    }
}

impl State for Union {
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.push(row.call, row.bytes(0))
    }

    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()> {
        other.values().try_for_each(|value| self.push(call, value))
    }

    fn heap_size(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

/// What all the values so far have in common.
#[derive(Default)]
struct Intersection {
    /// `None` before the first value.
    common: Option<Vec<u8>>,
    /// The buffer for the next result.
    spare: Vec<u8>,
}

impl Intersection {
    fn narrow(&mut self, call: &Call<'_>, value: &[u8]) -> Result<()> {
        let Some(common) = &mut self.common else {
            self.common = Some(value.to_vec());
            return Ok(());
        };
        let so_far = Ranges::new(common);
        self.spare.clear();
        write_intersection(&BoundOrder::of(&so_far, call.environment), so_far, Ranges::new(value), &mut self.spare)?;
        std::mem::swap(common, &mut self.spare);
        Ok(())
    }
}

impl State for Intersection {
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.narrow(row.call, row.bytes(0))
    }

    fn merge(&mut self, call: &Call<'_>, other: Self) -> Result<()> {
        other.common.map_or(Ok(()), |value| self.narrow(call, &value))
    }

    fn heap_size(&self) -> usize {
        self.common.as_ref().map_or(0, Vec::capacity) + self.spare.capacity()
    }
}

pub(super) fn declare(b: &mut Builder) {
    for signature in ["range_agg(anyrange) anymultirange", "range_agg(anymultirange) anymultirange"] {
        b.aggregate(signature, |_, _| grouped(Union::finish));
    }
    for signature in ["range_intersect_agg(anyrange) anyrange", "range_intersect_agg(anymultirange) anymultirange"] {
        b.aggregate(signature, |_, _| grouped::<Intersection>(|state, _, out| out.put(state.common.as_deref())));
    }
}
