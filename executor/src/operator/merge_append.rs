//! UNION ALL of inputs that are each in order, merged in that order.

use std::ops::Range;

use cottle_plan::{Node, SortKey};
use cottle_types::Result;

use super::{Demand, Input, Operator};
use crate::Context;
use crate::builder::{Builder, Built};
use crate::machine::{Machine, Register};
use crate::rows::OrderedKey;

struct Source {
    input: Input,
    key: OrderedKey,
    /// The rows in the input's registers that have not been yielded, and the key of the first.
    unread: Range<usize>,
    next_key: Vec<u8>,
    demand: Demand,
}

struct MergeAppend {
    sources: Vec<Source>,
    output: Vec<Register>,
}

pub(crate) fn build(builder: &mut Builder<'_>, node: &Node, inputs: &[Node], keys: &[SortKey]) -> Result<Built> {
    let output = builder.define_all(&node.output);
    let source = |input: &Node| {
        builder.scoped(|builder| {
            let input = builder.node(input)?;
            builder.bind_all(&node.output, &input.columns);
            let key = builder.sort_key(keys)?;
            Ok(Source { input, key, unread: 0..0, next_key: Vec::new(), demand: Demand::default() })
        })
    };
    let sources = inputs.iter().map(source).collect::<Result<_>>()?;
    Ok((Box::new(MergeAppend { sources, output: output.clone() }), Some(output)))
}

impl Source {
    fn peek(&mut self, machine: &Machine, context: &Context<'_>) -> Result<()> {
        match self.unread.clone().next() {
            Some(row) => self.key.encode(&machine.registers, row, context.environment, &mut self.next_key),
            None => Ok(()),
        }
    }
}

impl Operator for MergeAppend {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.sources.iter_mut().try_for_each(|source| {
            (source.unread, source.demand) = Default::default();
            source.input.open(machine, context)
        })
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, wanted: usize) -> Result<usize> {
        for source in self.sources.iter_mut().filter(|source| source.unread.is_empty()) {
            source.unread = 0..source.input.next(machine, context, source.demand.grow(wanted))?;
            source.peek(machine, context)?;
        }
        self.output.iter().for_each(|&register| machine.registers[register].clear());
        let mut rows = 0;
        while rows < wanted
            && let Some(least) = self
                .sources
                .iter_mut()
                .filter(|source| !source.unread.is_empty())
                .min_by(|a, b| a.next_key.cmp(&b.next_key))
        {
            for (&to, &from) in self.output.iter().zip(&least.input.columns) {
                let (to, from) = machine.registers.pair(to, from);
                to.push_from(from, least.unread.start);
            }
            (rows, least.unread.start) = (rows + 1, least.unread.start + 1);
            if least.unread.is_empty() {
                // Its next batch may come before the others' rows.
                break;
            }
            least.peek(machine, context)?;
        }
        Ok(rows)
    }
}
