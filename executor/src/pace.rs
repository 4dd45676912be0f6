//! Keeps batches from showing. A statement's results, errors and effects are those of taking one row at a time.
//!
//! Effects are foreseen. Compiling an expression tells its [`Pace`], and an operator whose expressions have effects, or
//! read what the plan changes, takes one row at a time. Nothing above it then reads ahead.
//!
//! Errors cost nothing until they happen. An operator whose batch fails goes over that batch again a row at a time, as
//! rows are asked for, so the error comes back only if its row is reached. One that has gathered rows when its input
//! fails yields those first, and keeps a [`HeldError`].

use cottle_plan::{Expr, ExprKind};
use cottle_types::{Error, Function, Resources, Result, Semantics, Volatility};

use crate::Context;
use crate::builder::Builder;
use crate::machine::Machine;

/// How many rows something may compute at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pace {
    #[default]
    Batches,
    /// It draws random numbers, whose order shows only after `setseed`.
    RowsIfSeeded,
    Rows,
}

impl Pace {
    #[inline]
    pub fn is_row_by_row(self, context: &Context<'_>) -> bool {
        match self {
            Pace::Batches => false,
            Pace::RowsIfSeeded => context.environment.is_random_seeded(),
            Pace::Rows => true,
        }
    }
}

impl Builder<'_> {
    /// Runs `work`, and also gives the pace of what it built.
    pub fn pacing<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Pace)> {
        let before = std::mem::take(&mut self.pace);
        let built = work(self)?;
        let own = self.pace;
        self.pace = own.max(before);
        Ok((built, own))
    }

    pub fn slow_to(&mut self, pace: Pace) {
        self.pace = self.pace.max(pace);
    }

    /// Whether the plan changes something that its own calls could read.
    pub fn has_changing_state(&self) -> bool {
        !(Resources::RANDOM | Resources::NOTICES).contains(self.plan.effects.changes)
    }

    /// Notes what a call asks of the operator that makes it.
    pub fn pace_call(&mut self, function: &Function, arguments: &[Expr]) {
        let properties = &function.properties;
        if function.is(Semantics::NextValue) && self.draws_in_bulk {
            return;
        }
        // One that is not volatile is called once for a batch if its arguments are the same throughout.
        let acts = properties.has_effects()
            && (function.volatility == Volatility::Volatile || arguments.iter().any(|argument| self.varies(argument)));
        if acts || properties.reads.intersects(self.plan.effects.changes) {
            self.slow_to(Pace::Rows);
        } else if properties.changes.contains(Resources::RANDOM) {
            // Whatever else the plan calls may be `setseed`.
            let may_be_seeded = self.plan.effects.changes.contains(Resources::OTHER);
            self.slow_to(if may_be_seeded { Pace::Rows } else { Pace::RowsIfSeeded });
        }
    }

    fn varies(&self, expr: &Expr) -> bool {
        expr.contains(&|part| match &part.kind {
            ExprKind::Column(column) => !self.is_outer_reference(*column),
            ExprKind::Call(function, _) => function.volatility == Volatility::Volatile,
            _ => false,
        })
    }
}

impl Machine {
    /// Whether the statement may go on after an error, because it only says that some value was wrong.
    pub fn may_outlive(&self, error: &Error) -> bool {
        !self.has_failed_midway && error.context.is_none() && error.state.is_about_a_value()
    }

    /// Passes on a call's outcome. One with effects that fails leaves them half done, for a rollback to undo.
    #[inline]
    pub fn after_call<T>(&mut self, function: &Function, outcome: Result<T>) -> Result<T> {
        self.has_failed_midway |= outcome.is_err() && function.properties.has_effects();
        outcome
    }
}

/// An error that waits until its turn has come, and may never be raised.
#[derive(Default)]
pub(crate) struct HeldError(Option<Error>);

impl HeldError {
    /// Keeps an error, unless an earlier one is kept. One that cannot wait is given back.
    #[cold]
    pub fn hold(&mut self, error: Error, machine: &Machine) -> Result<()> {
        if !machine.may_outlive(&error) {
            return Err(error);
        }
        self.0.get_or_insert(error);
        Ok(())
    }

    /// Keeps a condition's error for a row that is tested alone, since a later condition may yet reject the row.
    #[cold]
    pub fn hold_for_row(&mut self, error: Error, rows: usize, machine: &Machine) -> Result<()> {
        if rows == 1 { self.hold(error, machine) } else { Err(error) }
    }

    #[inline]
    pub fn raise(&mut self) -> Result<()> {
        self.0.take().map_or(Ok(()), Err)
    }

    /// Raises it, and keeps it for whoever asks next.
    pub fn repeat(&self) -> Result<()> {
        self.0.clone().map_or(Ok(()), Err)
    }

    pub fn forget(&mut self) {
        self.0 = None;
    }
}
