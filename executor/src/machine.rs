//! The state that an instance's operators share: above all its registers.
//!
//! Every value in flight is in a register, which holds one [`Column`]. A *fixed* register holds a constant, a
//! parameter or an outer reference, and nothing but its owner writes it. Any other is *varying*: whoever yields
//! it writes it anew for each batch, so whoever receives it may take or change its contents.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use cottle_plan::Plan;
use cottle_types::{Column, Error, Layout, Result, Value};

use crate::Context;
use crate::expression::Subplan;
use crate::operator::CommonTable;
use crate::parallel::Shared;
use crate::profile::Profile;
use crate::table::{PinnedRow, RowSet};
use crate::tally::Tally;

/// How many rows an operator aims to yield at once.
pub const BATCH_ROWS: usize = 1024;

/// A batch of several rows ends at about this size: see `batch_size`.
pub(crate) const BATCH_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Register(u32);

impl Register {
    pub const FIRST: Register = Register(0);
}

pub(crate) struct Registers {
    columns: Vec<Column>,
    fixed: Vec<bool>,
    /// One column of each layout, to gather into.
    spare: [Column; 5],
}

impl Default for Registers {
    fn default() -> Registers {
        let spare = [Layout::Bool, Layout::Int, Layout::Float, Layout::Numeric, Layout::Bytes].map(Column::new);
        Registers { columns: Vec::new(), fixed: Vec::new(), spare }
    }
}

impl Index<Register> for Registers {
    type Output = Column;

    #[inline]
    fn index(&self, register: Register) -> &Column {
        &self.columns[register.0 as usize]
    }
}

impl IndexMut<Register> for Registers {
    #[inline]
    fn index_mut(&mut self, register: Register) -> &mut Column {
        &mut self.columns[register.0 as usize]
    }
}

/// The registers that were allocated before some other.
#[derive(Clone, Copy)]
pub(crate) struct Earlier<'a>(&'a [Column]);

impl<'a> Earlier<'a> {
    #[inline]
    pub fn get(self, register: Register) -> &'a Column {
        &self.0[register.0 as usize]
    }

    /// Calls `work` with the columns of `registers`, allocating only for a long list.
    #[inline]
    pub fn with<T>(self, registers: &[Register], work: impl FnOnce(&[&Column]) -> T) -> T {
        match *registers {
            [] => work(&[]),
            [a] => work(&[self.get(a)]),
            [a, b] => work(&[self.get(a), self.get(b)]),
            [a, b, c] => work(&[self.get(a), self.get(b), self.get(c)]),
            _ => work(&registers.iter().map(|&register| self.get(register)).collect::<Vec<_>>()),
        }
    }
}

impl Registers {
    /// The register that will be allocated next.
    pub fn frontier(&self) -> Register {
        Register(self.columns.len() as u32)
    }

    pub fn allocate(&mut self, layout: Layout, fixed: bool) -> Register {
        let register = self.frontier();
        self.columns.push(Column::new(layout));
        self.fixed.push(fixed);
        register
    }

    pub fn is_fixed(&self, register: Register) -> bool {
        self.fixed[register.0 as usize]
    }

    /// The varying ones among `registers`, each once.
    pub fn varying(&self, registers: impl IntoIterator<Item = Register>) -> Vec<Register> {
        let mut varying: Vec<Register> = registers.into_iter().filter(|&register| !self.is_fixed(register)).collect();
        varying.sort_unstable();
        varying.dedup();
        varying
    }

    pub fn all(&self) -> Earlier<'_> {
        Earlier(&self.columns)
    }

    /// Lends `out` for writing beside its operands, which were allocated before it.
    #[inline]
    pub fn split(&mut self, out: Register) -> (Earlier<'_>, &mut Column) {
        let (earlier, rest) = self.columns.split_at_mut(out.0 as usize);
        (Earlier(earlier), &mut rest[0])
    }

    #[inline]
    pub fn pair(&mut self, to: Register, from: Register) -> (&mut Column, &mut Column) {
        let [to, from] = self.columns.get_disjoint_mut([to.0 as usize, from.0 as usize]).expect("two registers");
        (to, from)
    }

    /// Makes one row of `from` stand for every row in `to`.
    #[inline]
    pub fn bind_row(&mut self, to: Register, from: Register, row: usize) {
        let (to, from) = self.pair(to, from);
        set_constant_from(to, from, row);
    }

    /// Keeps only the chosen rows of a varying register.
    pub fn narrow(&mut self, register: Register, rows: &[u32]) {
        let column = &mut self.columns[register.0 as usize];
        let spare = &mut self.spare[column.layout() as usize];
        spare.gather(column, rows);
        std::mem::swap(column, spare);
    }

    /// Empty columns in the layouts of `registers`.
    pub fn like(&self, registers: &[Register]) -> Vec<Column> {
        registers.iter().map(|&register| Column::new(self[register].layout())).collect()
    }

    pub fn memory_size(&self) -> usize {
        self.columns.iter().map(Column::memory_size).sum()
    }
}

#[inline]
pub(crate) fn set_constant_from(to: &mut Column, from: &Column, row: usize) {
    to.clear();
    to.push_from(from, row);
    to.set_constant(true);
}

pub(crate) struct Machine {
    pub plan: Arc<Plan>,
    pub registers: Registers,
    /// The fixed register of each parameter slot.
    pub parameters: Vec<Register>,
    /// By subplan number. An entry is absent until it is built, and while it runs.
    pub subplans: Vec<Option<Box<Subplan>>>,
    pub common_tables: Vec<CommonTable>,
    /// The rows that scans yield during a recheck.
    pub pinned: Vec<PinnedRow>,
    /// Numbers the executions from one, so that what an operator keeps can be tied to one of them.
    pub execution: u64,
    /// How many rows operators have handed each other in this execution. A wide one counts as several.
    pub traffic: usize,
    /// The traffic at which to look for an interrupt again. Each call of an operator brings it nearer.
    next_check: usize,
    pub tallies: Vec<Tally>,
    pub rows_affected: u64,
    /// The rows that the statement's own writes have changed, where triggers or functions may change others.
    pub own_rows: RowSet,
    /// Whether something with effects has failed, after which no error can be passed over.
    pub has_failed_midway: bool,
    /// Whether the rows that are being computed will be gone over singly if that fails.
    pub may_split: bool,
    pub profile: Option<Profile>,
    /// In a helper thread: what it has in common with the statement's own.
    pub shared: Shared,
}

impl Machine {
    pub fn new(plan: Arc<Plan>, profile: Option<Profile>) -> Machine {
        let mut registers = Registers::default();
        Machine {
            parameters: plan.parameters.iter().map(|ty| registers.allocate(ty.layout(), true)).collect(),
            subplans: plan.subplans.iter().map(|_| None).collect(),
            plan,
            registers,
            common_tables: Vec::new(),
            pinned: Vec::new(),
            execution: 0,
            traffic: 0,
            next_check: 0,
            tallies: Vec::new(),
            rows_affected: 0,
            own_rows: RowSet::default(),
            has_failed_midway: false,
            may_split: false,
            profile,
            shared: Shared::default(),
        }
    }

    /// Looks for an interrupt, unless only a few rows have moved since it last did.
    #[inline]
    pub fn check_now_and_then(&mut self, context: &Context<'_>) -> Result<()> {
        const ROWS_AND_CALLS: usize = 32;
        if self.traffic < self.next_check {
            self.next_check -= 1;
            return Ok(());
        }
        self.next_check = self.traffic + ROWS_AND_CALLS;
        context.environment.check_interrupt()
    }

    /// Has the next call of an operator look for an interrupt.
    pub fn check_soon(&mut self) {
        self.next_check = 0;
    }

    /// Begins an execution.
    pub fn start(&mut self, parameters: &[Value]) -> Result<()> {
        if parameters.len() < self.parameters.len() {
            return Err(Error::internal("a plan was run with too few parameters"));
        }
        for (&register, value) in self.parameters.iter().zip(parameters) {
            self.registers[register].set_constant_value(value);
        }
        self.execution += 1;
        (self.traffic, self.next_check, self.rows_affected) = (0, 0, 0);
        self.own_rows.clear();
        self.tallies.iter_mut().for_each(Tally::clear);
        self.has_failed_midway = false;
        self.forget_common_tables();
        Ok(())
    }
}
