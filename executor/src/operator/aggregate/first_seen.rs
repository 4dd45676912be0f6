//! DISTINCT for a reader that wants only a few rows: each is yielded as soon as it is seen to be new.

use cottle_plan::{Aggregate, Node};
use cottle_types::Result;

use crate::Context;
use crate::builder::{Builder, Built};
use crate::expression::Steps;
use crate::machine::Machine;
use crate::operator::{Demand, Input, Operator, Transfer};
use crate::profile::NodeId;
use crate::rows::{KeySet, Keys};

struct FirstSeen {
    node: NodeId,
    /// Its columns are the keys.
    input: Input,
    to_output: Transfer,
    keys: Keys,
    seen: KeySet,
    new: Vec<u32>,
    demand: Demand,
}

pub(super) fn build(builder: &mut Builder<'_>, node: &Node, aggregate: &Aggregate) -> Result<Built> {
    // Copies in several threads would each yield the same groups.
    builder.needs_session = true;
    let (input, mut steps) = (builder.input(&aggregate.input)?, Steps::default());
    let columns = builder.compile_all(aggregate.keys.iter().map(|key| &key.1), &mut steps)?;
    let input = builder.computed(input, steps, columns);
    let output: Vec<_> = aggregate.keys.iter().map(|key| builder.define(key.0)).collect();
    let operator = FirstSeen {
        node: NodeId::of(node),
        to_output: Transfer::new(&builder.machine.registers, &input.columns, &output),
        input,
        keys: Keys::new(aggregate.keys.iter().map(|key| key.1.ty).collect()),
        seen: KeySet::default(),
        new: Vec::new(),
        demand: Demand::default(),
    };
    Ok((Box::new(operator), None))
}

impl Operator for FirstSeen {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.seen.clear();
        self.demand = Demand::default();
        self.input.open(machine, context)
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        while let rows @ 1.. = self.input.next(machine, context, self.demand.grow(wanted))? {
            self.keys.load_registers(&machine.registers, &self.input.columns, rows, context.environment)?;
            self.seen.insert(&mut self.keys, &mut self.new, context)?;
            machine.note_space(self.node, self.seen.memory_size(), self.seen.spilled_size());
            if let rows @ 1.. = self.input.narrow(machine, &self.new, rows) {
                self.to_output.run(&mut machine.registers);
                return Ok(rows);
            }
        }
        Ok(0)
    }
}
