//! Operators that pass rows along as they come: filter, gate, projection, unique and append.

use std::sync::Arc;

use cottle_plan::{ColumnId, Expr, ExprKind, Node};
use cottle_types::{Result, Volatility};

use super::{Demand, Input, Operator, Transfer};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::{Predicate, Scalar, Steps};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::parallel::Shared;
use crate::profile::NodeId;
use crate::rows::{KeyFilter, OrderedKey, Runs};

struct Filter {
    node: NodeId,
    input: Input,
    predicate: Predicate,
    /// The registers that are passed on.
    kept: Vec<Register>,
    demand: Demand,
}

pub(crate) fn filter(builder: &mut Builder<'_>, node: &Node, input: &Node, predicate: &Expr) -> Result<Built> {
    let (input, predicate) = (builder.input(input)?.sharing(), builder.predicate(predicate)?);
    let output = builder.look_up_all(&node.output)?;
    let kept = builder.machine.registers.varying(output);
    Ok((Box::new(Filter { node: NodeId::of(node), input, predicate, kept, demand: Demand::default() }), None))
}

impl Operator for Filter {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        self.input.restrict(column, filter);
    }

    fn share(&mut self, machine: &mut Machine, context: &Context<'_>, shared: &mut Shared) -> Result<bool> {
        self.input.share(machine, context, shared)
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.demand = Demand::default();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        while let rows @ 1.. = self.input.next_for(self.predicate.pace, machine, context, self.demand.grow(wanted))? {
            let chosen = match machine.splitting(true, |machine| self.predicate.select(machine, context, rows)) {
                Ok(chosen) => chosen,
                Err(error) => {
                    self.input.retry_singly(error, machine, rows)?;
                    continue;
                }
            };
            machine.note(self.node, |counts| counts.removed += (rows - chosen.len()) as u64);
            if !chosen.is_empty() {
                if chosen.len() < rows {
                    self.kept.iter().for_each(|&register| machine.registers.narrow(register, chosen));
                }
                return Ok(chosen.len());
            }
        }
        Ok(0)
    }
}

struct Gate {
    input: Input,
    condition: Scalar,
    is_open: bool,
}

pub(crate) fn gate(builder: &mut Builder<'_>, input: &Node, condition: &Expr) -> Result<Built> {
    let condition = builder.scalar(condition)?;
    Ok((Box::new(Gate { input: builder.input(input)?.sharing(), condition, is_open: false }), None))
}

impl Operator for Gate {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.is_open = self.condition.evaluate(machine, context)?.bool();
        if self.is_open { self.input.open(machine, context) } else { Ok(()) }
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        if self.is_open { self.input.next(machine, context, wanted) } else { Ok(0) }
    }
}

struct Project {
    input: Input,
    steps: Steps,
    /// If it draws from a sequence for a whole batch, these take the place of `steps`.
    parts: Vec<Part>,
    has_failed: bool,
}

/// What computes one column of a projection that draws in bulk.
struct Part {
    steps: Steps,
    /// Whether this is a column that may draw, and so cannot be computed again.
    draws: bool,
}

pub(crate) fn project(builder: &mut Builder<'_>, input: &Node, columns: &[(ColumnId, Expr)]) -> Result<Built> {
    let (input, mut steps) = (builder.input(input)?.sharing(), Steps::default());
    let in_parts = builder.draws_in_bulk && columns.iter().any(|(_, expr)| may_draw(expr));
    let mut parts: Vec<Part> = Vec::new();
    let mut drawn = Vec::new();
    for (column, expr) in columns {
        let register = if in_parts {
            let uses_drawn = expr.contains(&|part| part.as_column().is_some_and(|used| drawn.contains(&used)));
            let mut part = Part { steps: Steps::default(), draws: may_draw(expr) || uses_drawn };
            let register = builder.compile(expr, &mut part.steps)?;
            steps.pace = steps.pace.max(part.steps.pace);
            drawn.extend(part.draws.then_some(*column));
            parts.push(part);
            register
        } else {
            builder.compile(expr, &mut steps)?
        };
        builder.bind(*column, register);
    }
    Ok((Box::new(Project { input, steps, parts, has_failed: false }), None))
}

fn may_draw(expr: &Expr) -> bool {
    expr.volatility() == Volatility::Volatile
        && expr.contains(&|part| match &part.kind {
            ExprKind::Call(function, _) => function.properties.has_effects(),
            kind => matches!(kind, ExprKind::Subquery(_)),
        })
}

impl Project {
    /// Computes what may be computed again, which for a single row is everything, in its order.
    #[inline]
    fn compute(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        self.steps.run(machine, context, rows)?;
        let mut parts = self.parts.iter_mut().filter(|part| rows == 1 || !part.draws);
        parts.try_for_each(|part| part.steps.run(machine, context, rows))
    }

    /// Computes the rest.
    #[inline]
    fn draw(&mut self, machine: &mut Machine, context: &Context<'_>, rows: usize) -> Result<()> {
        let mut parts = self.parts.iter_mut().filter(|part| rows > 1 && part.draws);
        parts.try_for_each(|part| part.steps.run(machine, context, rows))
    }
}

impl Builder<'_> {
    /// An input whose output is `columns`, which are of `input` or are computed from it by `steps`.
    pub fn computed(&self, input: Input, steps: Steps, columns: Vec<Register>) -> Input {
        let pace = input.pace.max(steps.pace);
        Input::new(
            Box::new(Project { input: input.sharing(), steps, parts: Vec::new(), has_failed: false }),
            columns,
            None,
            &self.machine.registers,
        )
        .at_pace(pace)
    }
}

impl Operator for Project {
    fn restrict(&mut self, column: ColumnId, filter: &Arc<KeyFilter>) {
        self.input.restrict(column, filter);
    }

    fn share(&mut self, machine: &mut Machine, context: &Context<'_>, shared: &mut Shared) -> Result<bool> {
        self.input.share(machine, context, shared)
    }

    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.has_failed = false;
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        let wanted = if self.steps.pace.is_row_by_row(context) { 1 } else { wanted };
        loop {
            // Nothing is computed for a row that nobody may want.
            let rows = match wanted < BATCH_ROWS && !(self.steps.is_empty() && self.parts.is_empty()) {
                true => self.input.next_at_most(machine, context, wanted)?,
                false => self.input.next(machine, context, wanted)?,
            };
            if rows == 0 {
                return Ok(0);
            }
            match machine.splitting(true, |machine| self.compute(machine, context, rows)) {
                Ok(()) => return self.draw(machine, context, rows).map(|()| rows),
                Err(error) => self.input.retry_singly(error, machine, rows).inspect_err(|_| self.has_failed = true)?,
            }
        }
    }

    fn has_failed_at_row(&self) -> bool {
        self.has_failed
    }
}

struct Unique {
    input: Input,
    runs: Runs,
    starts: Vec<u32>,
    demand: Demand,
}

pub(crate) fn unique(builder: &mut Builder<'_>, input: &Node, keys: &[ColumnId]) -> Result<Built> {
    let input = builder.input(input)?;
    let runs = Runs::new(OrderedKey::ascending(&builder.look_up_all(keys)?, &builder.types(keys)));
    Ok((Box::new(Unique { input, runs, starts: Vec::new(), demand: Demand::default() }), None))
}

impl Operator for Unique {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.runs.restart();
        self.demand = Demand::default();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        while let rows @ 1.. = self.input.next(machine, context, self.demand.grow(wanted))? {
            self.runs.starts(&machine.registers, rows, context.environment, &mut self.starts)?;
            if !self.starts.is_empty() {
                return Ok(self.input.narrow(machine, &self.starts, rows));
            }
        }
        Ok(0)
    }
}

struct Append {
    inputs: Vec<(Input, Transfer)>,
    current: usize,
}

pub(crate) fn append(builder: &mut Builder<'_>, node: &Node, inputs: &[Node]) -> Result<Built> {
    let output: Vec<Register> = builder.types(&node.output).into_iter().map(|ty| builder.varying(ty)).collect();
    let branch = |input| {
        let input = builder.node(input)?.sharing();
        let transfer = Transfer::new(&builder.machine.registers, &input.columns, &output);
        Ok((input, transfer))
    };
    let inputs = inputs.iter().map(branch).collect::<Result<_>>()?;
    Ok((Box::new(Append { inputs, current: 0 }), Some(output)))
}

impl Append {
    fn open_current(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.inputs.get_mut(self.current).map_or(Ok(()), |(input, _)| input.open(machine, context))
    }
}

impl Operator for Append {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.current = 0;
        self.open_current(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        while let Some((input, transfer)) = self.inputs.get_mut(self.current) {
            if let rows @ 1.. = input.next(machine, context, wanted)? {
                transfer.run(&mut machine.registers);
                return Ok(rows);
            }
            self.current += 1;
            self.open_current(machine, context)?;
        }
        Ok(0)
    }
}
