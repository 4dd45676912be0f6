//! Runs instructions: assignments, branches, loops over integers, and blocks that handle errors.

use std::ops::Range;

use cottle_parser::plpgsql::{Opening, StatementKind};
use cottle_types::{Datum, Environment, Error, Result, SqlState, Type, bail, check_stack, error};

use super::Frame;
use super::expression::UNKNOWN;
use super::instruction::{Action, Bounds, Counter, Handler};
use super::register::Register;
use crate::statement::Purpose;

/// Where control goes at RETURN. It is outside every range of instructions.
pub(super) const RETURNED: usize = usize::MAX;

/// About how many instructions loops may run between checks for cancellation. Running SQL uses all of that up.
pub(super) const CREDIT: usize = 512;

fn catches(handler: &Handler, error: SqlState) -> bool {
    handler.conditions.iter().any(|condition| match condition {
        None => error != SqlState::QUERY_CANCELED && error != SqlState::ASSERT_FAILURE,
        Some(code) => *code == error || (code.as_str().ends_with("000") && code.class() == error.class()),
    })
}

impl<'a> Frame<'a> {
    /// Runs instructions from the first of a range until control leaves it, and says where it goes.
    pub(super) fn run(&mut self, range: Range<usize>) -> Result<usize> {
        check_stack()?;
        let (instructions, mut at) = (&self.code.listing.instructions[..range.end], range.start);
        while let Some(instruction) = instructions.get(at).filter(|_| at >= range.start) {
            self.at = at;
            at = match &instruction.action {
                Action::Assign { place, part, value } => {
                    self.assign_expression(place, part.as_deref(), value)?;
                    at + 1
                }
                Action::Branch { condition, when, target } => {
                    if self.holds(condition)? == *when {
                        *target
                    } else {
                        at + 1
                    }
                }
                Action::Jump { target } if *target > at => *target,
                Action::Jump { target } => self.go_round(*target)?,
                Action::Count { counter, target } => {
                    if self.count(counter) {
                        self.go_round(*target)?
                    } else {
                        at + 1
                    }
                }
                action => self.run_other(action)?,
            };
        }
        Ok(at)
    }

    /// Runs one of the instructions that are not worth a place in the loop above, and says where control goes.
    #[inline(never)]
    fn run_other(&mut self, action: &'a Action) -> Result<usize> {
        let next = self.at + 1;
        match action {
            Action::Declare(variable) => self.declare(*variable)?,
            Action::SetOperand { variable, value } => self.set_operand(*variable, value)?,
            Action::CaseNotFound => {
                return Err(error!(CASE_NOT_FOUND, "case not found").with_hint("CASE statement is missing ELSE part."));
            }
            Action::StartCount { counter, bounds, target } => {
                return Ok(if self.start_count(counter, bounds)? { next } else { *target });
            }
            Action::SetFound => self.set_found(true),
            Action::Guard { body, handlers, error_variables } => return self.guard(body, handlers, *error_variables),
            Action::Iterate { over, body } => return self.iterate(over, body),
            Action::Return(value) => {
                return value.as_ref().map_or(Ok(()), |value| self.return_value(value)).map(|()| RETURNED);
            }
            Action::Simple(statement) => self.simple(statement)?,
            Action::Assign { .. } | Action::Branch { .. } | Action::Jump { .. } | Action::Count { .. } => {
                return Err(Error::internal("an instruction was taken for another"));
            }
        }
        Ok(next)
    }

    fn simple(&mut self, statement: &'a StatementKind) -> Result<()> {
        use StatementKind::*;
        let outcome = match statement {
            ReturnNext(value) => return self.return_next(value.as_ref()),
            Assert { condition, message } => return self.assert(condition, message.as_ref()),
            Raise(raise) => return self.raise(raise),
            ReturnQuery(source) => self.return_query(source),
            Run { source, into } => self.run_statement(source, into.as_ref()),
            Perform(query) => self.perform(query),
            Call { call, arguments } => self.call(call, arguments),
            GetDiagnostics { stacked, items } => self.diagnostics(*stacked, items),
            Open { cursor, how: Opening::Bound(arguments) } => self.open_bound(*cursor, arguments),
            Open { cursor, how: Opening::For { scroll, source } } => {
                self.open(*cursor, *scroll, |frame| frame.source(source, Purpose::CURSOR))
            }
            Fetch { cursor, direction, count, into } => {
                return self.fetch(*cursor, *direction, count.as_ref(), into).map(drop);
            }
            Close(cursor) => self.close(*cursor),
            EndTransaction { commit, chain } => self.end_transaction(*commit, *chain),
            Block(_) | Assign { .. } | Choose { .. } | Loop { .. } | Leave { .. } | Return(_) | Null => {
                Err(Error::internal("a statement was not turned into instructions"))
            }
        };
        self.doubt();
        outcome
    }

    /// Counts some instructions of a loop, and checks for cancellation once there have been enough.
    #[inline]
    pub(super) fn spend(&mut self, instructions: usize) -> Result<()> {
        self.credit = self.credit.saturating_sub(instructions);
        if self.credit > 0 {
            return Ok(());
        }
        self.credit = CREDIT;
        // Another session may have changed the catalog meanwhile.
        self.stamp = UNKNOWN;
        self.state.check_interrupt()
    }

    /// Goes back to the start of a loop, and says where control is once any machine code has run from there.
    #[inline]
    fn go_round(&mut self, target: usize) -> Result<usize> {
        let instructions = self.at + 1 - target;
        self.spend(instructions)?;
        self.speed_up(target, instructions)
    }

    /// Says whether the loop's body is to run.
    fn start_count(&mut self, counter: &Counter, Bounds { from, to, step }: &'a Bounds) -> Result<bool> {
        let first = self.integer(from, "lower bound of FOR loop")?;
        let last = self.integer(to, "upper bound of FOR loop")?;
        let step = step.as_ref().map_or(Ok(1), |step| self.integer(step, "BY value of FOR loop"))?;
        if step <= 0 {
            bail!(INVALID_PARAMETER_VALUE, "BY value of FOR loop must be greater than zero");
        }
        let (step, registers) = (if counter.reverse { -step } else { step }, &mut self.own.variables.registers);
        registers.set_word(counter.current, first - step);
        registers.set_word(counter.last, last);
        registers.set_word(counter.step, step);
        let runs = self.count(counter);
        if !runs {
            self.set_found(false);
        }
        Ok(runs)
    }

    /// Gives the loop's variable its next value, if there is one.
    #[inline]
    fn count(&mut self, counter: &Counter) -> bool {
        let registers = &mut self.own.variables.registers;
        let next = registers.word(counter.current).int() + registers.word(counter.step).int();
        let last = registers.word(counter.last).int();
        let goes_on = if counter.reverse { next >= last } else { next <= last };
        if goes_on {
            registers.set_word(counter.current, next);
            registers.set_word(Register::fixed(counter.variable), next);
        }
        goes_on
    }

    /// Runs a block's body under a savepoint.
    fn guard(&mut self, body: &Range<usize>, handlers: &'a [Handler], error_variables: usize) -> Result<usize> {
        let state = self.state;
        let savepoint = state.open_savepoint("");
        let error = match self.run(body.clone()) {
            Ok(next) => {
                state.release_savepoint(savepoint);
                return Ok(next);
            }
            Err(error) => error,
        };
        self.doubt();
        state.roll_back_to_savepoint(savepoint)?;
        state.release_savepoint(savepoint);
        let Some(handler) = handlers.iter().find(|handler| !error.is_fatal && catches(handler, error.state)) else {
            return Err(error);
        };
        if error.state == SqlState::QUERY_CANCELED {
            state.backend.signals.forget_cancel();
            state.backend.signals.forget_timeout();
        }
        let error = self.placed(error);
        self.own.variables.give(error_variables, Type::TEXT, Datum::Bytes(error.state.as_str().as_bytes()));
        self.own.variables.give(error_variables + 1, Type::TEXT, Datum::Bytes(error.message.as_bytes()));
        let outer = self.caught.replace(error);
        let next = self.run(handler.body.clone());
        self.caught = outer;
        next
    }
}
