//! Scans of system relations, whose rows the host computes.
//!
//! The host answers a look-up by one of a relation's own keys. For any other column, or after many look-ups, all
//! rows are computed once in an execution and hashed, so that look-ups in a loop cost little more than a hash join.

use std::sync::Arc;

use cottle_catalog::{FIRST_USER_OID, Table};
use cottle_plan::{self as plan, Access, KeyMatch, Node};
use cottle_types::{Array, Batch, Result, Value};
use hashbrown::{HashMap, HashSet};

use crate::builder::{Builder, Built};
use crate::expression::{Predicate, Scalar};
use crate::machine::{BATCH_ROWS, Machine, Register};
use crate::operator::Operator;
use crate::profile::NodeId;
use crate::{Context, VirtualRead};

/// How many look-ups a scan makes in one execution before it takes all the rows.
const MOST_LOOKUPS: usize = 256;

struct VirtualScan {
    node: NodeId,
    table: Arc<Table>,
    positions: Vec<usize>,
    /// One for each of `positions`, and then perhaps one for the row's number, which stands in for its TID.
    registers: Vec<Register>,
    key: Option<Key>,
    /// Whether it reads a sequence, the one such relation that users make, which the plan itself may advance.
    is_live: bool,
    predicate: Option<Predicate>,
    rows: Batch,
    /// The execution in which `rows` became all of the relation's rows, and where each value of the key is in them.
    whole_in: Option<u64>,
    places: HashMap<Value, Vec<u32>>,
    /// An execution, and the look-ups made in it.
    lookups: (u64, usize),
    chosen: Vec<u32>,
    next: usize,
    /// The rows before this one are tested one at a time, since testing them together has failed.
    singles_end: usize,
}

struct Key {
    position: usize,
    values: Vec<Scalar>,
    are_arrays: bool,
}

pub(super) fn build(builder: &mut Builder<'_>, node: &Node, scan: &plan::Scan) -> Result<Built> {
    builder.needs_session = true;
    let key = match &scan.access {
        Access::Lookup(position, values) => {
            let are_arrays = matches!(values, KeyMatch::ElementOf(_));
            Some(Key { position: *position, values: builder.scalars(values.exprs())?, are_arrays })
        }
        _ => None,
    };
    let scan = VirtualScan {
        node: NodeId::of(node),
        table: scan.table.clone(),
        positions: scan.columns.iter().map(|column| column.0).collect(),
        registers: scan.columns.iter().map(|column| column.1).chain(scan.tid).map(|id| builder.define(id)).collect(),
        key,
        is_live: scan.table.oid.0 >= FIRST_USER_OID && builder.has_changing_state(),
        predicate: scan.predicate.as_ref().map(|predicate| builder.predicate(predicate)).transpose()?,
        rows: Batch::default(),
        whole_in: None,
        places: HashMap::new(),
        lookups: (0, 0),
        chosen: Vec::new(),
        next: 0,
        singles_end: 0,
    };
    Ok((Box::new(scan), None))
}

impl Key {
    /// Each once, and without NULL.
    fn evaluate(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<(usize, Vec<Value>)> {
        let (mut values, mut seen) = (Vec::new(), HashSet::new());
        for scalar in &mut self.values {
            match scalar.evaluate(machine, context)? {
                array if self.are_arrays && !array.is_null() => {
                    values.extend(Array::new(array.bytes()).iter().map(|it| it.to_value()))
                }
                value => values.push(value.to_value()),
            }
        }
        values.retain(|value| !value.is_null() && seen.insert(value.clone()));
        Ok((self.position, values))
    }
}

impl VirtualScan {
    /// Computes the rows with those keys if the host can, and else all rows.
    fn compute(&mut self, key: Option<(usize, &[Value])>, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        let read = |key| context.host.virtual_rows(&VirtualRead { table: &self.table, columns: &self.positions, key });
        self.lookups = (machine.execution, if self.lookups.0 == machine.execution { self.lookups.1 + 1 } else { 0 });
        let found = key.filter(|_| self.lookups.1 < MOST_LOOKUPS).map(|key| read(Some(key))).transpose()?.flatten();
        let whole_in = found.is_none().then_some(machine.execution);
        self.rows = found.map_or_else(|| read(None).map(Option::unwrap_or_default), Ok)?;
        self.whole_in = whole_in;
        machine.traffic += self.rows.rows * self.positions.len();
        self.places.clear();
        let hashed = self
            .positions
            .iter()
            .position(|position| self.whole_in.is_some() && key.map(|key| key.0) == Some(*position));
        if let Some(column) = hashed.and_then(|place| self.rows.columns.get(place)) {
            (0..self.rows.rows).for_each(|row| self.places.entry(column.value(row)).or_default().push(row as u32));
        }
        Ok(())
    }
}

impl Operator for VirtualScan {
    fn open(&mut self, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        context.environment.check_interrupt()?;
        let key = self.key.as_mut().map(|key| key.evaluate(machine, context)).transpose()?;
        if self.is_live || self.whole_in != Some(machine.execution) {
            self.compute(key.as_ref().map(|(position, values)| (*position, &values[..])), machine, context)?;
        }
        self.chosen.clear();
        (self.next, self.singles_end) = (0, 0);
        match key.filter(|_| self.whole_in.is_some()) {
            Some((_, values)) => self.chosen.extend(values.iter().filter_map(|value| self.places.get(value)).flatten()),
            None => self.chosen.extend(0..self.rows.rows as u32),
        }
        Ok(())
    }

    fn next(&mut self, machine: &mut Machine, context: &Context<'_>, _: usize) -> Result<usize> {
        while self.next < self.chosen.len() {
            let is_paced = self.predicate.as_ref().is_some_and(|predicate| predicate.pace.is_row_by_row(context));
            let count = if is_paced || self.next < self.singles_end { 1 } else { BATCH_ROWS };
            let rows = &self.chosen[self.next..self.chosen.len().min(self.next + count)];
            self.next += rows.len();
            for (place, &register) in self.registers.iter().enumerate() {
                let column = &mut machine.registers[register];
                column.clear();
                match self.rows.columns.get(place) {
                    Some(values) => column.extend_selected(values, rows),
                    None => column.ints_mut().extend(rows.iter().map(|row| i64::from(*row) + 1)),
                }
            }
            let Some(predicate) = &mut self.predicate else { return Ok(rows.len()) };
            let passed = match predicate.select(machine, context, rows.len()) {
                Err(error) if rows.len() > 1 && machine.may_outlive(&error) => {
                    self.singles_end = self.next;
                    self.next -= rows.len();
                    continue;
                }
                passed => passed?,
            };
            machine.note(self.node, |counts| counts.removed += (rows.len() - passed.len()) as u64);
            if !passed.is_empty() {
                self.registers.iter().for_each(|register| machine.registers.narrow(*register, passed));
                return Ok(passed.len());
            }
        }
        Ok(0)
    }
}
