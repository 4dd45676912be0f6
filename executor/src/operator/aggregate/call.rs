//! One aggregate call: its FILTER, DISTINCT and ORDER BY, in front of the function's accumulator.
//!
//! Rows that need an order wait in a sort by group. So do the rows for states that keep growing once memory is full, as
//! those of `array_agg` do. They are fed to the accumulator as the groups are yielded, so few such states exist at once.

use std::ops::Range;

use cottle_plan::AggregateCall;
use cottle_types::{
    Accumulator, AggregateKind, Call, Column, FunctionHandle, KeyOrder, Layout, Result, Semantics, Type,
};

use crate::Context;
use crate::builder::Builder;
use crate::expression::{Steps, select_true};
use crate::machine::{BATCH_ROWS, Register, Registers};
use crate::memory::Reservation;
use crate::rows::{ABSENT, KeyTable, Keys, OrderedKey, RowSorter};

#[derive(Clone)]
pub(super) struct Site {
    function: FunctionHandle,
    types: Vec<Type>,
    result: Type,
    arguments: Vec<Register>,
    filter: Option<Register>,
    /// For an ordered-set aggregate, which sorts for itself.
    directions: Vec<KeyOrder>,
    /// The order in which a group's rows must arrive. With `distinct`, it covers every argument.
    order: OrderedKey,
    distinct: bool,
    /// Whether the distinct rows may come in any order.
    hashes: bool,
}

/// Other aggregates show the order of their distinct rows, which PostgreSQL sorts.
fn ignores_order(call: &AggregateCall) -> bool {
    let is_exact = call.arguments.iter().all(|argument| argument.ty.layout() != Layout::Float);
    call.function.is(Semantics::Count)
        || (is_exact && (call.function.is(Semantics::Sum) || call.function.is(Semantics::Average)))
}

/// The pairs of a group and arguments that have been met. Once it is full, new ones wait to be sorted instead.
struct Seen {
    keys: Keys,
    table: KeyTable,
    groups: Column,
    memory: Reservation,
    budget: usize,
    is_full: bool,
    new: Vec<u32>,
}

impl Seen {
    /// Keeps the `chosen` rows whose pair was not known, and says whether they are now known, each only once.
    fn sift(
        &mut self,
        arguments: &[&Column],
        ids: &[u32],
        chosen: &mut Vec<u32>,
        context: &Context<'_>,
    ) -> Result<bool> {
        self.groups.clear();
        self.groups.ints_mut().extend(ids.iter().map(|&id| i64::from(id)));
        self.keys.load(&[arguments, &[&self.groups]].concat(), ids.len(), context.environment)?;
        self.is_full = self.is_full || !self.memory.allows(self.table.memory_size(), self.budget, context);
        let mut numbers = Vec::new();
        if self.is_full {
            self.table.find(&self.keys, &mut numbers);
            self.new.clear();
            self.new.extend((0..).zip(numbers).filter(|pair| pair.1 == ABSENT).map(|pair| pair.0));
        } else {
            self.table.insert_noting_new(&self.keys, &mut numbers, &mut self.new);
        }
        self.new.iter_mut().for_each(|position| *position = chosen[*position as usize]);
        std::mem::swap(chosen, &mut self.new);
        Ok(!self.is_full)
    }
}

impl Site {
    pub fn build(builder: &mut Builder<'_>, call: &AggregateCall, steps: &mut Steps) -> Result<Site> {
        let filter = call.filter.as_ref().map(|filter| builder.compile(filter, steps)).transpose()?;
        let arguments = call.arguments.iter().map(|argument| builder.compile_where(filter, argument, steps));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        let types: Vec<Type> = call.arguments.iter().map(|argument| argument.ty).collect();
        let (mut directions, mut order) = (Vec::new(), OrderedKey::default());
        for (key, direction) in &call.order_by {
            if call.function.aggregate_kind() != Some(AggregateKind::Plain) {
                directions.push(*direction);
            } else if let Some(position) = call.arguments.iter().position(|argument| argument == key) {
                order.0.push((arguments[position], key.ty, *direction));
            } else {
                order.0.push((builder.compile_where(filter, key, steps)?, key.ty, *direction));
            }
        }
        let hashes = call.distinct && call.order_by.is_empty() && ignores_order(call);
        if call.distinct {
            order.0.extend(OrderedKey::ascending(&arguments, &types).0);
        }
        builder.needs_session |= !call.function.is_self_contained();
        let result = builder.plan.column_type(call.column);
        Ok(Site {
            function: call.function.clone(),
            types,
            result,
            arguments,
            filter,
            directions,
            order,
            distinct: call.distinct,
            hashes,
        })
    }

    /// Every register that the call reads.
    pub fn registers(&self) -> impl Iterator<Item = Register> {
        self.arguments.iter().copied().chain(self.filter).chain(self.order.0.iter().map(|key| key.0))
    }

    fn call<'a>(&'a self, context: &Context<'a>) -> Call<'a> {
        Call::new(context.environment, &self.types, self.result)
    }
}

pub(super) struct CallState {
    site: Site,
    /// Made at the first start, which has an environment.
    accumulator: Option<Box<dyn Accumulator>>,
    /// The rows that wait, keyed by group and then by the call's order, and whether new rows join them.
    pending: RowSorter,
    waits: bool,
    /// The size past which the accumulator takes no more rows until they are sorted.
    most_bytes: usize,
    /// Once the rows have ended: the groups before this one have had all of theirs.
    pub complete_groups: usize,
    last_key: Vec<u8>,
    seen: Option<Seen>,
    chosen: Vec<u32>,
    ids: Vec<u32>,
    narrowed: Vec<Column>,
}

fn started(accumulator: &mut Option<Box<dyn Accumulator>>) -> &mut dyn Accumulator {
    accumulator.as_deref_mut().expect("a call is started before it is used")
}

impl CallState {
    pub fn new(site: Site, registers: &Registers) -> CallState {
        let pending = RowSorter::new(site.order.clone(), registers.varying(site.arguments.iter().copied()));
        let narrowed = registers.like(&site.arguments);
        let seen = site.hashes.then(|| Seen {
            keys: Keys::new([&site.types[..], &[Type::INT8]].concat()),
            table: KeyTable::default(),
            groups: Column::of(Type::INT8),
            memory: Reservation::default(),
            budget: 0,
            is_full: false,
            new: Vec::new(),
        });
        CallState {
            site,
            seen,
            accumulator: None,
            pending,
            waits: false,
            most_bytes: usize::MAX,
            complete_groups: 0,
            last_key: Vec::new(),
            chosen: Vec::new(),
            ids: Vec::new(),
            narrowed,
        }
    }

    pub fn start(&mut self, budget: usize, context: &Context<'_>) -> Result<()> {
        match &mut self.accumulator {
            Some(accumulator) => accumulator.resize(0),
            None => {
                self.accumulator =
                    Some(self.site.function.accumulator(&self.site.call(context), &self.site.directions)?)
            }
        }
        (self.waits, self.most_bytes) = (!self.can_merge(), usize::MAX);
        self.pending.sorter.start(budget, None);
        if let Some(seen) = &mut self.seen {
            seen.table.clear();
            (seen.budget, seen.is_full) = (budget, false);
        }
        Ok(())
    }

    pub fn memory_size(&self) -> usize {
        self.accumulator.as_ref().map_or(0, |accumulator| accumulator.memory_size())
    }

    pub fn spilled_size(&self) -> u64 {
        self.pending.sorter.spilled_size()
    }

    /// Says that memory is full, and lets the states grow by only this much more.
    pub fn limit_growth(&mut self, bytes: usize) {
        self.most_bytes = self.memory_size() + bytes;
    }

    pub fn add_to_only_group(&mut self, registers: &Registers, rows: usize, context: &Context<'_>) -> Result<()> {
        if self.site.filter.is_some() || self.waits {
            return self.add(registers, &vec![0; rows], 1, false, context);
        }
        let (accumulator, call) = (started(&mut self.accumulator), self.site.call(context));
        accumulator.resize(1);
        registers.all().with(&self.site.arguments, |arguments| accumulator.update_group(&call, 0, arguments, 0..rows))
    }

    /// Adds each row to the group in `ids`, of which there are now `groups`, unless it is absent.
    pub fn add(
        &mut self,
        registers: &Registers,
        ids: &[u32],
        groups: usize,
        some_absent: bool,
        context: &Context<'_>,
    ) -> Result<()> {
        let (accumulator, call) = (started(&mut self.accumulator), self.site.call(context));
        accumulator.resize(groups);
        self.waits |= accumulator.memory_size() > self.most_bytes;
        match self.site.filter {
            Some(filter) => select_true(&registers[filter], ids.len(), &mut self.chosen),
            None if some_absent || self.waits => {
                self.chosen.clear();
                self.chosen.extend(0..ids.len() as u32);
            }
            None => {
                return registers
                    .all()
                    .with(&self.site.arguments, |arguments| accumulator.update(&call, ids, arguments));
            }
        }
        if some_absent {
            self.chosen.retain(|&row| ids[row as usize] != ABSENT);
        }
        let mut waits = self.waits;
        if self.seen.is_some() {
            self.narrow(registers, ids);
        }
        if let Some(seen) = &mut self.seen {
            waits = !seen.sift(&self.narrowed.iter().collect::<Vec<_>>(), &self.ids, &mut self.chosen, context)?;
        }
        if waits {
            let mut rows = self.chosen.iter().map(|&row| row as usize);
            return rows.try_for_each(|row| self.pending.push(&ids[row].to_be_bytes(), registers, row, context));
        }
        self.narrow(registers, ids);
        started(&mut self.accumulator).update(
            &self.site.call(context),
            &self.ids,
            &self.narrowed.iter().collect::<Vec<_>>(),
        )
    }

    /// Copies the chosen rows' groups and arguments.
    fn narrow(&mut self, registers: &Registers, ids: &[u32]) {
        self.ids.clear();
        self.ids.extend(self.chosen.iter().map(|&row| ids[row as usize]));
        self.narrowed
            .iter_mut()
            .zip(&self.site.arguments)
            .for_each(|(to, &from)| to.gather(&registers[from], &self.chosen));
    }

    pub fn can_merge(&self) -> bool {
        self.site.order.0.is_empty()
    }

    /// Adds each of `other`'s groups to the one in `ids`, of which there are now `groups`.
    pub fn merge(&mut self, other: &mut CallState, ids: &[u32], groups: usize, context: &Context<'_>) -> Result<()> {
        let accumulator = started(&mut self.accumulator);
        accumulator.resize(groups);
        accumulator.merge(&self.site.call(context), started(&mut other.accumulator), ids)
    }

    /// Ends the input.
    pub fn finish(&mut self, groups: usize, context: &Context<'_>) -> Result<()> {
        started(&mut self.accumulator).resize(groups);
        self.complete_groups = if self.waits { 0 } else { usize::MAX };
        self.last_key.clear();
        if self.waits { self.pending.finish(context) } else { Ok(()) }
    }

    /// Feeds the accumulator a batch of the rows that waited. This overwrites the arguments' registers.
    pub fn feed(&mut self, registers: &mut Registers, context: &Context<'_>) -> Result<()> {
        context.environment.check_interrupt()?;
        self.ids.clear();
        self.pending.read(registers, BATCH_ROWS, |key| {
            if self.site.distinct {
                if self.last_key == key {
                    return false;
                }
                key.clone_into(&mut self.last_key);
            }
            self.ids.extend(key.first_chunk().map(|&id| u32::from_be_bytes(id)));
            true
        })?;
        self.complete_groups = self.ids.last().map_or(usize::MAX, |&id| id as usize);
        if self.ids.is_empty() {
            return Ok(());
        }
        let (accumulator, call) = (started(&mut self.accumulator), self.site.call(context));
        registers.all().with(&self.site.arguments, |arguments| accumulator.update(&call, &self.ids, arguments))
    }

    pub fn results(&mut self, groups: Range<usize>, context: &Context<'_>, out: &mut Column) -> Result<()> {
        out.clear();
        let accumulator = started(&mut self.accumulator);
        accumulator.finish(&self.site.call(context), groups.clone(), out)?;
        if self.waits {
            accumulator.forget(groups);
        }
        Ok(())
    }
}
