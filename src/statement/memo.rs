//! The plans that a session keeps at hand for statements that run within others, often once for each row.

use std::cell::RefCell;
use std::sync::Arc;

use cottle_executor::Instance;
use cottle_optimizer::Variable;
use cottle_types::{Field, Oid, Result, Type, Value, Volatility, bail};
use hashbrown::HashMap;

use super::rows::shape_of;
use super::{Arguments, Nested, Passed, Planned, Rows, SessionState};
use crate::plan_cache::Held;

/// What a statement's plan assumes of one variable.
#[derive(Clone)]
pub(crate) struct Assumed {
    pub ty: Type,
    pub typmod: i32,
    /// That of a row's field, unless it has its type's own.
    pub collation: Option<Oid>,
    pub shape: Option<Arc<[Field]>>,
    /// Whether its value is so long that the statement had better be given only what it takes from that.
    pub is_long: bool,
}

impl Assumed {
    /// For a value that is no row.
    pub fn of(ty: Type, typmod: i32) -> Self {
        Self { ty, typmod, collation: None, shape: None, is_long: false }
    }
}

impl PartialEq for Assumed {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        (self.ty, self.typmod, self.collation, self.is_long) == (other.ty, other.typmod, other.collation, other.is_long)
            && match (&self.shape, &other.shape) {
                (Some(this), Some(that)) => Arc::ptr_eq(this, that) || this == that,
                (this, that) => this.is_none() == that.is_none(),
            }
    }
}

/// A statement's plan, at hand without a look in the cache.
pub(crate) struct Memo {
    nested: Nested,
    assumed: Vec<Assumed>,
    /// Its result's columns, if it has one.
    shape: Option<Arc<[Field]>>,
    /// For an expression that needs no table and no snapshot of its own: its operators, ready to run.
    formula: Option<Instance>,
}

/// The memos of one statement. One is taken out while it runs, so recursion needs several.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a memo is large, and is moved for each evaluation")]
pub(crate) struct Memos(Arc<Held<Vec<Box<Memo>>>>);

impl Memos {
    const MOST: usize = 32;

    /// One whose plan is current and locked.
    #[inline]
    pub fn take(
        &self,
        state: &SessionState,
        assumed: &[Assumed],
        plan: impl FnOnce() -> Result<Nested>,
    ) -> Result<Box<Memo>> {
        let found = {
            let memos = &mut *self.0.lock();
            memos.iter().rposition(|memo| memo.assumed == assumed).map(|position| memos.remove(position))
        };
        match found {
            Some(memo) if state.still_serves(&memo.nested)? => Ok(memo),
            _ => {
                state.cluster.plans.watch(&self.0);
                Memo::new(plan()?, assumed)
            }
        }
    }

    /// Keeps a memo for the statement's next run.
    #[inline]
    pub fn give_back(&self, memo: Box<Memo>) {
        let memos = &mut *self.0.lock();
        if memos.len() >= Self::MOST {
            memos.remove(0);
        }
        memos.push(memo);
    }
}

impl Memo {
    /// For a statement that has just been planned under these assumptions.
    pub fn new(nested: Nested, assumed: &[Assumed]) -> Result<Box<Self>> {
        let (mut shape, mut formula) = (None, None);
        if let Planned::Query(compiled) = &nested.planned {
            let plan = compiled.plan();
            shape = plan.result.as_deref().map(shape_of);
            if compiled.result_types.len() == 1
                && plan.sole_row().is_some()
                && plan.routines <= Some(Volatility::Immutable)
            {
                formula = Some(compiled.program.instantiate()?);
            }
        }
        Ok(Box::new(Self { nested, assumed: assumed.to_vec(), shape, formula }))
    }

    /// The statement's plan, or the command that it is.
    pub fn planned(&self) -> &Planned {
        &self.nested.planned
    }

    /// The type and the value of an expression, which is NULL if it yields no row.
    pub fn evaluate(&mut self, state: &SessionState, passed: Passed) -> Result<(Type, Value)> {
        let ty = match self.shape.as_deref() {
            Some([only]) => only.ty,
            Some(columns) => bail!(SYNTAX_ERROR, "query returned {} columns", columns.len()),
            None => bail!(WRONG_OBJECT_TYPE, "query did not return data"),
        };
        if let Some(formula) = &mut self.formula {
            let snapshot = state.caller_snapshot();
            let context = state.context(&snapshot, &passed.values, state);
            formula.open(&context)?;
            return Ok((ty, formula.next(&context)?.map_or(Value::Null, |batch| batch.columns[0].value(0))));
        }
        let mut rows = self.start(state, passed, &Vec::new)?;
        let value = rows.next_rows(state, 1)?.map(|(batch, rows)| batch.columns[0].value(rows.start));
        if value.is_some() && rows.next_rows(state, 1)?.is_some() {
            bail!(CARDINALITY_VIOLATION, "query returned more than one row");
        }
        rows.finish(state).map(|_| (ty, value.unwrap_or_default()))
    }

    /// Starts the statement. Only a utility statement, which may have a query within it, asks for the `variables`.
    pub fn start(&self, state: &SessionState, passed: Passed, variables: &dyn Fn() -> Vec<Variable>) -> Result<Rows> {
        match &self.nested.planned {
            Planned::Query(compiled) => Rows::of_plan(state, compiled, self.shape.clone(), passed),
            Planned::Call(compiled) => state.routines().call_procedure(state, compiled, passed),
            Planned::Command(command) => {
                let arguments = Arguments::Variables { list: variables(), values: passed.values };
                Rows::of_command(state, command, arguments, passed.read_only)
            }
        }
    }
}

/// An assignment's conversion of one value.
#[derive(PartialEq, Eq, Hash)]
struct Conversion {
    from: Type,
    to: Type,
    typmod: i32,
}

/// The memos that belong to no routine.
#[derive(Default)]
pub(crate) struct NestedPlans {
    constraints: RefCell<HashMap<(Oid, u8), Arc<Memos>>>,
    conversions: RefCell<HashMap<Conversion, Arc<Memos>>>,
}

impl NestedPlans {
    /// Those of a trigger's condition or of one of a foreign key's statements, which `number` tells apart.
    pub fn of_constraint(&self, owner: Oid, number: u8) -> Arc<Memos> {
        const MOST: usize = 4096;
        let memos = &mut *self.constraints.borrow_mut();
        if memos.len() >= MOST {
            memos.clear();
        }
        memos.entry((owner, number)).or_default().clone()
    }

    /// Those that convert a value as an assignment does.
    pub fn of_conversion(&self, from: Type, to: Type, typmod: i32) -> Arc<Memos> {
        self.conversions.borrow_mut().entry(Conversion { from, to, typmod }).or_default().clone()
    }
}
