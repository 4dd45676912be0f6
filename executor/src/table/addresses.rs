//! The addresses that a scan by `ctid` reads.

use std::ops::Range;

use cottle_plan::{Expr, KeyMatch};
use cottle_storage::Tid;
use cottle_types::{Array, Result};

use crate::Context;
use crate::builder::Builder;
use crate::expression::Scalar;
use crate::machine::Machine;

/// Single addresses, or an array of them.
pub(super) struct TidList {
    values: Vec<Scalar>,
    is_array: bool,
}

impl TidList {
    pub fn build(builder: &mut Builder<'_>, tids: &KeyMatch) -> Result<TidList> {
        Ok(TidList { values: builder.scalars(tids.exprs())?, is_array: matches!(tids, KeyMatch::ElementOf(_)) })
    }

    /// Fills an empty `out` with the addresses in order, each once.
    pub fn collect(&mut self, machine: &mut Machine, context: &Context<'_>, out: &mut Vec<Tid>) -> Result<()> {
        for value in &mut self.values {
            match value.evaluate(machine, context)? {
                value if value.is_null() => {}
                array if self.is_array => {
                    out.extend(
                        Array::new(array.bytes()).iter().filter(|it| !it.is_null()).map(|it| Tid(it.int() as u64)),
                    );
                }
                tid => out.push(Tid(tid.int() as u64)),
            }
        }
        out.sort_unstable();
        out.dedup();
        Ok(())
    }
}

/// The ends of a range of addresses.
pub(super) struct TidBounds {
    lower: Option<Scalar>,
    upper: Option<Scalar>,
}

impl TidBounds {
    pub fn build(builder: &mut Builder<'_>, lower: Option<&Expr>, upper: Option<&Expr>) -> Result<TidBounds> {
        let mut build = |bound: Option<&Expr>| bound.map(|bound| builder.scalar(bound)).transpose();
        Ok(TidBounds { lower: build(lower)?, upper: build(upper)? })
    }

    /// The pages that the range touches. The address `(0,0)` is held as -1, since slots are shown from one.
    pub fn pages(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<Range<u32>> {
        let mut page = |bound: &mut Option<Scalar>, otherwise: u32| match bound {
            Some(bound) => bound.integer(machine, context).map(|tid| tid.map(|tid| Tid(tid.max(0) as u64).page())),
            None => Ok(Some(otherwise)),
        };
        let ends = page(&mut self.lower, 0)?.zip(page(&mut self.upper, u32::MAX)?);
        Ok(ends.map_or(0..0, |(first, last)| first..last.saturating_add(1)))
    }
}
