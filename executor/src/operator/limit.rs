//! LIMIT, OFFSET and WITH TIES.

use cottle_plan::{Expr, Node, Ties};
use cottle_types::{Result, bail};

use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Scalar;
use crate::machine::{BATCH_ROWS, Machine};
use crate::rows::{OrderedKey, Runs};

struct Limit {
    input: Input,
    count: Option<Scalar>,
    offset: Option<Scalar>,
    to_skip: usize,
    to_yield: usize,
    ties: Option<Runs>,
    counts_runs: bool,
    /// Whether rows are being yielded a run at a time: all of them if runs are counted, or else those that tie with the
    /// last that was counted.
    tying: bool,
    demand: Demand,
}

pub(crate) fn build(builder: &mut Builder<'_>, input: &Node, bounds: [&Option<Expr>; 2], ties: &Ties) -> Result<Built> {
    let [count, offset] = bounds.map(|bound| bound.as_ref().map(|bound| builder.scalar(bound)).transpose());
    let input = builder.input(input)?.sharing();
    let key = OrderedKey::ascending(&builder.look_up_all(&ties.columns)?, &builder.types(&ties.columns));
    let limit = Limit {
        input,
        count: count?,
        offset: offset?,
        to_skip: 0,
        to_yield: 0,
        ties: (!ties.columns.is_empty()).then(|| Runs::new(key)),
        counts_runs: ties.count_once,
        tying: false,
        demand: Demand::default(),
    };
    Ok((Box::new(limit), None))
}

impl Operator for Limit {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let mut bound =
            |bound: &mut Option<Scalar>| bound.as_mut().map_or(Ok(None), |bound| bound.integer(machine, context));
        self.to_skip = match bound(&mut self.offset)? {
            Some(..0) => bail!(INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET must not be negative"),
            offset => offset.unwrap_or(0) as usize,
        };
        self.to_yield = match bound(&mut self.count)? {
            Some(..0) => bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative"),
            count => count.unwrap_or(i64::MAX) as usize,
        };
        (self.tying, self.demand) = (self.counts_runs && self.to_yield > 0, Demand::default());
        self.ties.iter_mut().for_each(Runs::restart);
        if self.to_yield > 0 { self.input.open(machine, context) } else { Ok(()) }
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if self.to_yield == 0 || self.counts_runs {
            return self.next_ties(machine, context);
        }
        if self.to_skip > 0 {
            self.to_skip -= self.input.skip(machine, context, self.to_skip)?;
        }
        while self.to_skip > 0 {
            let rows = self.input.next(machine, context, self.to_skip.min(BATCH_ROWS))?;
            if rows == 0 {
                return Ok(0);
            }
            if rows > self.to_skip {
                self.input.put_back(machine, self.to_skip, rows);
            }
            self.to_skip = self.to_skip.saturating_sub(rows);
        }
        let mut rows = self.input.next(machine, context, wanted.min(self.to_yield))?;
        if rows > self.to_yield {
            self.input.put_back(machine, self.to_yield, rows);
            rows = self.to_yield;
        }
        self.to_yield -= rows;
        if let (0, Some(ties)) = (self.to_yield, &mut self.ties) {
            ties.starts_at(&machine.registers, rows - 1, context.environment)?;
            self.tying = true;
        }
        Ok(rows)
    }
}

impl Limit {
    fn next_ties(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<usize> {
        let (true, Some(ties)) = (self.tying, &mut self.ties) else { return Ok(0) };
        let rows = self.input.next(machine, context, self.demand.grow(1))?;
        for row in 0..rows {
            if !ties.starts_at(&machine.registers, row, context.environment)? {
                continue;
            }
            if self.to_yield == 0 {
                self.tying = false;
                self.input.put_back(machine, row, rows);
                return Ok(row);
            }
            self.to_yield -= 1;
        }
        Ok(rows)
    }
}
