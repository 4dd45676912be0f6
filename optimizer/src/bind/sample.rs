//! TABLESAMPLE, as a filter on a hash of each row's address.

use std::sync::LazyLock;

use cottle_parser::syntax::{self, Sample};
use cottle_types::{Body, Column, Function, Result, Row, Type, Volatility, bail};

use super::Binder;
use super::scope::{Clause, Range};
use crate::logical::Logical;
use crate::plan::Expr;

/// Takes a row's address, whether only its page counts, a percentage and a seed.
static IS_SAMPLED: LazyLock<Function> = LazyLock::new(|| {
    Function::typed("is_sampled", &[], Type::BOOL, Body::Row(is_sampled))
        .lax()
        .failing_by(2)
        .known_as(cottle_types::Semantics::Sample)
        .clone()
});

fn is_sampled(arguments: &Row<'_>, out: &mut Column) -> Result<()> {
    if arguments.is_null(2) || !(0.0..=100.0).contains(&arguments.float(2)) {
        bail!(INVALID_TABLESAMPLE_ARGUMENT, "sample percentage must be between 0 and 100");
    }
    if arguments.is_null(3) {
        bail!(INVALID_TABLESAMPLE_REPEAT, "the seed of a sample cannot be null");
    }
    let unit = arguments.int(0) as u64 >> if arguments.bool(1) { u16::BITS } else { 0 };
    let draw = scramble(scramble(arguments.float(3).to_bits()) ^ unit) >> u32::BITS;
    out.push_bool((draw as f64) < arguments.float(2) / 100.0 * (1u64 << u32::BITS) as f64);
    Ok(())
}

/// SplitMix64's step. It is fixed, so that a seed gives the same sample in every process.
fn scramble(bits: u64) -> u64 {
    let bits = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

impl<'a> Binder<'a> {
    pub(super) fn sampled(&mut self, root: Logical, range: &Range<'a>, sample: &'a Sample) -> Result<Logical> {
        let is_stored = range.relation.is_some_and(|relation| relation.table.heap().is_some());
        let Some(tid) = range.tid.filter(|_| is_stored) else {
            bail!(FEATURE_NOT_SUPPORTED, "TABLESAMPLE applies only to tables and materialized views");
        };
        let percent = self.sample_argument(&sample.percent, Type::FLOAT4)?;
        let seed = match &sample.seed {
            Some(seed) => self.sample_argument(seed, Type::FLOAT8)?,
            None => self.built_in_call("random", Vec::new())?,
        };
        let fixed =
            [percent, seed].map(|expr| if expr.volatility() == Volatility::Volatile { self.once(expr) } else { expr });
        let arguments = [self.context.read(tid), Expr::truth(sample.by_page)].into_iter().chain(fixed).collect();
        Ok(root.filter(vec![Expr::call(&*IS_SAMPLED, arguments, Type::BOOL)]))
    }

    fn sample_argument(&mut self, syntax: &'a syntax::Expr, ty: Type) -> Result<Expr> {
        let end = self.level().ranges.len();
        let expr = self.seeing(end, |binder| binder.in_clause(Clause::FromFunction, |binder| binder.expr(syntax)))?;
        self.require(expr, ty, "TABLESAMPLE")
    }
}
