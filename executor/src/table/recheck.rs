//! READ COMMITTED's second look at a row that another transaction changed after the statement read it.
//!
//! The tables concerned yield just the newest versions of the rows in question, to a second copy of the writing or
//! locking node's input. If that input joins them to other rows, its `Rejoin` runs instead, on those same rows' values.
//! Subqueries read as the statement's snapshot has it.

use cottle_plan::{CarriedColumn, ColumnId, Node};
use cottle_storage::Tid;
use cottle_types::{Error, Result, Value};

use crate::Context;
use crate::builder::{Builder, Scope};
use crate::machine::{Machine, Register, Registers};
use crate::operator::Input;
use crate::profile::NodeId;

pub(crate) struct PinnedRow {
    /// The `tid` column of the scan that yields it.
    pub column: ColumnId,
    pub tid: Tid,
    pub record: Vec<u8>,
}

/// The values of the rows that a changed one was joined to.
pub(super) struct Partners(Vec<Value>);

/// One of those values: where it is in the input's output, and the outer reference that takes it.
struct Carried {
    place: usize,
    reference: ColumnId,
}

pub(super) struct Recheck {
    node: NodeId,
    scope: Scope,
    columns: Vec<ColumnId>,
    /// `None` if the input itself runs again.
    carried: Option<Vec<Carried>>,
    /// Built when it is first needed, which for most statements is never. The registers are those of the references.
    built: Option<(Input, Vec<Register>)>,
}

impl Recheck {
    /// For the writing or locking `node`. `columns` are the `tid` columns of the scans whose rows are pinned.
    pub fn new(builder: &Builder<'_>, node: &Node, input: &Node, columns: Vec<ColumnId>) -> Result<Recheck> {
        let locate = |CarriedColumn { column, reference }: &CarriedColumn| {
            let place = input.output.iter().position(|own| own == column);
            let place = place.ok_or_else(|| Error::internal("an input lacks a column that a recheck needs"))?;
            Ok(Carried { place, reference: *reference })
        };
        let carried =
            node.rejoin().map(|rejoin| rejoin.carried.iter().map(locate).collect::<Result<_>>()).transpose()?;
        let node = NodeId::of(node.rejoin().map_or(input, |rejoin| &rejoin.root));
        Ok(Recheck { node, scope: builder.scope.clone(), columns, carried, built: None })
    }

    /// Whether a run is about one row of the input. If not, it yields all that have the same pinned rows.
    pub fn is_for_one_row(&self) -> bool {
        self.carried.is_some()
    }

    /// Those of a row of the input, whose output is in the registers `input`.
    pub fn partners(&self, registers: &Registers, input: &[Register], row: usize) -> Partners {
        Partners(self.carried.iter().flatten().map(|carried| registers[input[carried.place]].value(row)).collect())
    }

    /// Opens the copy over `rows`, and lends it to `read`.
    pub fn run<T>(
        &mut self,
        rows: Vec<PinnedRow>,
        partners: &Partners,
        machine: &mut Machine,
        context: &Context<'_>,
        read: impl FnOnce(&mut Input, &mut Machine) -> Result<T>,
    ) -> Result<T> {
        let (input, references) = match &mut self.built {
            Some(built) => built,
            None => {
                let plan = machine.plan.clone();
                let mut builder = Builder::new(&plan, machine, Some(self.scope.clone()));
                builder.pinned = self.columns.clone();
                let references = self.carried.iter().flatten().map(|it| builder.define_outer(it.reference)).collect();
                self.built.insert((builder.node(self.node.find(&plan)?)?, references))
            }
        };
        for (register, value) in references.iter().zip(&partners.0) {
            machine.registers[*register].set_constant_value(value);
        }
        let (outer_rows, profile) = (std::mem::replace(&mut machine.pinned, rows), machine.profile.take());
        let outcome = input.open(machine, context).and_then(|()| read(input, machine));
        (machine.pinned, machine.profile) = (outer_rows, profile);
        outcome
    }
}
