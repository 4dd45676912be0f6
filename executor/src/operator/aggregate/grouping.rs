//! The groups of one grouping set.

use cottle_types::{Batch, Result, Type};

use super::call::CallState;
use crate::Context;
use crate::batch_size::rows_within;
use crate::machine::{BATCH_BYTES, Register, Registers};
use crate::memory::Reservation;
use crate::rows::{ABSENT, Cursor, KeyTable, Keys, Partitions, RowStore, append_rows};

pub(super) struct Grouping {
    /// The set's keys: their positions among all the keys, and their registers.
    positions: Vec<usize>,
    columns: Vec<Register>,
    keys: Keys,
    table: KeyTable,
    memory: Reservation,
    /// The key of each group.
    groups: Batch,
    calls: Vec<CallState>,
    ids: Vec<u32>,
    new: Vec<u32>,
    budget: usize,
    /// The part of its size that spilling keeps within bounds.
    bounded: usize,
    depth: u32,
    overflow: Option<Partitions>,
    yielded: usize,
}

impl Grouping {
    /// The first `compared` of the members tell groups apart.
    pub fn new(members: Vec<(usize, Register, Type)>, compared: usize, calls: Vec<CallState>) -> Grouping {
        let (positions, columns, types): (_, _, Vec<Type>) = members.into_iter().collect();
        Grouping {
            positions,
            columns,
            groups: Batch::new(&types),
            keys: Keys::new(types[..compared].to_vec()),
            table: KeyTable::default(),
            memory: Reservation::default(),
            calls,
            ids: Vec::new(),
            new: Vec::new(),
            budget: 0,
            bounded: 0,
            depth: 0,
            overflow: None,
            yielded: 0,
        }
    }

    /// Forgets all groups. `depth` is how many times the coming rows have been split into partitions.
    pub fn start(&mut self, budget: usize, depth: u32, context: &Context<'_>) -> Result<()> {
        self.table.clear();
        self.groups.clear();
        self.groups.rows = usize::from(self.columns.is_empty());
        (self.budget, self.bounded, self.depth, self.overflow, self.yielded) = (budget, 0, depth, None, 0);
        self.calls.iter_mut().try_for_each(|call| call.start(budget, context))
    }

    pub fn group_count(&self) -> usize {
        self.groups.rows
    }

    /// Whether further rows may be set aside.
    pub fn is_full(&self) -> bool {
        self.overflow.is_some()
    }

    pub fn memory_size(&self) -> usize {
        self.table.memory_size()
            + self.groups.memory_size()
            + self.calls.iter().map(CallState::memory_size).sum::<usize>()
    }

    /// The bytes of the rows that wait in sorts on disk.
    pub fn spilled_size(&self) -> u64 {
        self.calls.iter().map(CallState::spilled_size).sum()
    }

    /// Adds a batch, whose varying registers are `input`.
    pub fn add(&mut self, registers: &Registers, input: &[Register], rows: usize, context: &Context<'_>) -> Result<()> {
        if self.columns.is_empty() {
            self.calls.iter_mut().try_for_each(|call| call.add_to_only_group(registers, rows, context))?;
            return self.check_growth(context);
        }
        self.keys.load_registers(registers, &self.columns, rows, context.environment)?;
        if let Some(overflow) = &mut self.overflow {
            self.table.find(&self.keys, &mut self.ids);
            overflow.add(registers, self.keys.hashes(), |row| self.ids[row] == ABSENT, context)?;
            return self.update_by_hash(registers, true, context);
        }
        self.table.insert_noting_new(&self.keys, &mut self.ids, &mut self.new);
        append_rows(&mut self.groups, registers, &self.columns, &self.new);
        self.update_by_hash(registers, false, context)?;
        if self.depth < Partitions::DEEPEST && !self.memory.allows(self.memory_size(), self.budget, context) {
            self.overflow = Some(Partitions::new(registers, input, self.depth));
            let growth = self.memory_size().min(self.budget) / 8 / self.calls.len().max(1);
            self.calls.iter_mut().for_each(|call| call.limit_growth(growth));
        }
        Ok(())
    }

    /// Adds a batch in which new groups start at `starts`. The rows before those belong to the last group.
    pub fn add_runs(
        &mut self,
        registers: &Registers,
        starts: &[u32],
        rows: usize,
        context: &Context<'_>,
    ) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        self.ids.clear();
        for (end, following) in starts.iter().map(|&start| start as usize).chain([rows]).zip(self.groups.rows as u32..)
        {
            self.ids.resize(end, following.wrapping_sub(1));
        }
        append_rows(&mut self.groups, registers, &self.columns, starts);
        self.update(registers, false, context)?;
        self.check_growth(context)
    }

    fn update(&mut self, registers: &Registers, some_absent: bool, context: &Context<'_>) -> Result<()> {
        self.calls
            .iter_mut()
            .try_for_each(|call| call.add(registers, &self.ids, self.groups.rows, some_absent, context))
    }

    fn update_by_hash(&mut self, registers: &Registers, some_absent: bool, context: &Context<'_>) -> Result<()> {
        self.update(registers, some_absent, context)?;
        self.note_bounded();
        self.check_growth(context)
    }

    /// The state of one group cannot spill, and some, as that of `array_agg`, grow with their rows.
    fn check_growth(&mut self, context: &Context<'_>) -> Result<()> {
        self.memory.require(self.memory_size().saturating_sub(self.bounded), "aggregates", context)
    }

    /// Notes a size that was reached while further rows could still be set aside. It passes the budget by a batch at most.
    fn note_bounded(&mut self) {
        if !self.columns.is_empty() && self.depth < Partitions::DEEPEST {
            self.bounded = self.memory_size();
        }
    }

    pub fn can_merge(&self) -> bool {
        self.calls.iter().all(CallState::can_merge)
    }

    /// Takes in the groups that another thread gathered for the same set, setting no row aside. This may overwrite `input`.
    pub fn merge(
        &mut self,
        other: &mut Grouping,
        registers: &mut Registers,
        input: &[Register],
        context: &Context<'_>,
    ) -> Result<()> {
        if self.columns.is_empty() {
            self.ids = vec![0];
        } else {
            let keys: Vec<_> = other.groups.columns.iter().collect();
            self.keys.load(&keys, other.groups.rows, context.environment)?;
            self.table.insert_noting_new(&self.keys, &mut self.ids, &mut self.new);
            self.groups.columns.iter_mut().zip(keys).for_each(|(to, from)| to.extend_selected(from, &self.new));
            self.groups.rows += self.new.len();
        }
        for (call, other) in self.calls.iter_mut().zip(&mut other.calls) {
            call.merge(other, &self.ids, self.groups.rows, context)?;
        }
        self.note_bounded();
        // Rows of the groups that are new here may have been set aside, so those rows are sorted out again.
        let Some(overflow) = self.overflow.take_if(|_| !self.new.is_empty()) else { return Ok(()) };
        self.overflow = Some(Partitions::new(registers, input, self.depth));
        for mut store in overflow.finish(context)? {
            let mut cursor = Cursor::default();
            while let rows @ 1.. = store.read(&mut cursor, registers, input)? {
                context.environment.check_interrupt()?;
                self.add(registers, input, rows, context)?;
            }
        }
        Ok(())
    }

    /// Ends the input, and returns the partitions of the rows that there was no room for.
    pub fn finish(&mut self, context: &Context<'_>) -> Result<Vec<RowStore>> {
        self.calls.iter_mut().try_for_each(|call| call.finish(self.groups.rows, context))?;
        self.overflow.take().map_or(Ok(Vec::new()), |overflow| overflow.finish(context))
    }

    /// Feeds the calls until at least `groups` groups are complete, and says how many are.
    pub fn complete(&mut self, groups: usize, registers: &mut Registers, context: &Context<'_>) -> Result<usize> {
        while let Some(call) = self.calls.iter_mut().find(|call| call.complete_groups < groups) {
            call.feed(registers, context)?;
            self.check_growth(context)?;
        }
        Ok(self.calls.iter().map(|call| call.complete_groups).fold(self.groups.rows, usize::min))
    }

    /// With no limit on the groups that are `wanted`, it yields all that are complete.
    pub fn yield_groups(
        &mut self,
        keys: &[Register],
        results: &[Register],
        registers: &mut Registers,
        context: &Context<'_>,
        wanted: usize,
    ) -> Result<usize> {
        let complete = self.complete(self.yielded + 1, registers, context)?;
        let mut groups = self.yielded..complete.min(self.yielded.saturating_add(wanted));
        if wanted < usize::MAX && groups.len() > 1 {
            // What a state will give is not known, but it is seldom much larger than the state.
            let average = self.calls.iter().map(CallState::memory_size).sum::<usize>() / self.groups.rows;
            let count = rows_within(self.groups.columns.iter(), groups.clone());
            groups.end = groups.start + count.min(1 + BATCH_BYTES / average.max(1));
        }
        if groups.is_empty() {
            return Ok(0);
        }
        self.yielded = groups.end;
        for (&position, column) in self.positions.iter().zip(&self.groups.columns) {
            registers[keys[position]].clear();
            registers[keys[position]].extend_from(column, groups.clone());
        }
        for (call, &result) in self.calls.iter_mut().zip(results) {
            call.results(groups.clone(), context, &mut registers[result])?;
        }
        Ok(groups.len())
    }
}
