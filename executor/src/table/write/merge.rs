//! MERGE, and any write to a view by its triggers. Each input row in turn goes to the first arm that applies.

use cottle_catalog::{StorageResult, TriggerEvent};
use cottle_plan::{self as plan, Effect, MergeCase, Node};
use cottle_storage::{Outcome, Tid};
use cottle_types::{Result, Type, Value, error};

use super::Target;
use super::before::Before;
use super::change::{Changer, OldRows};
use super::insert::InsertRows;
use super::reaction::{After, Versions};
use crate::Context;
use crate::builder::Builder;
use crate::expression::{Scalar, Steps};
use crate::machine::{Machine, Register};

enum Work {
    Insert(Box<InsertRows>),
    /// With false it only reads the stored row, for the arm's condition.
    Change(Box<Changer>, bool),
    Instead {
        before: Box<Before>,
        after: Option<Box<After>>,
        output: Vec<Register>,
    },
    Nothing,
}

struct Arm {
    case: MergeCase,
    condition: Option<Scalar>,
    values: Steps,
    work: Work,
}

pub(super) struct MergeRows {
    /// Computes what follows.
    presence: Steps,
    /// NULL unless the target has a row, and for a table that row's TID.
    found: Register,
    in_source: Register,
    /// Its condition is that of the views between the target's name and its table.
    is_shown: Arm,
    /// Its condition is the join's.
    recheck: Arm,
    arms: Vec<Arm>,
}

impl Arm {
    /// `shown` is the present row of a view.
    fn build(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        arm: &plan::Arm,
        shown: &[Register],
    ) -> Result<Arm> {
        let is_view = target.table.is_view();
        let old = (!is_view && arm.case != MergeCase::OnlySource).then(|| OldRows::bind(builder, target));
        builder.bind_all(&target.old_row, shown);
        let (condition, mut values) =
            (arm.condition.as_ref().map(|condition| builder.scalar(condition)).transpose()?, Steps::default());
        let (positions, exprs): (Vec<usize>, Vec<&plan::Expr>) = match &arm.effect {
            Effect::Insert(row) => row.iter().enumerate().unzip(),
            Effect::Update(assignments) => assignments.iter().map(|(position, value)| (*position, value)).unzip(),
            Effect::Delete | Effect::Nothing => Default::default(),
        };
        let registers = builder.compile_all(exprs, &mut values)?;
        let assignments: Vec<(usize, Register)> = positions.into_iter().zip(registers.iter().copied()).collect();
        let work = match (arm.effect.event(), old) {
            (Some(event), None) if is_view => instead(builder, node, target, event, shown, assignments)?,
            (Some(_), None) => Work::Insert(Box::new(InsertRows::plain(builder, node, target, registers)?)),
            (None, None) => Work::Nothing,
            (event, Some(old)) => {
                let assignments = (event == Some(TriggerEvent::Update)).then_some(assignments);
                Work::Change(Box::new(Changer::build(builder, node, target, old, assignments)?), event.is_some())
            }
        };
        Ok(Arm { case: arm.case, condition, values, work })
    }

    /// Whether the arm takes the row. `newest` says that the stored one is locked, and is to be read as it is now.
    fn applies(
        &mut self,
        target: &mut Target,
        tid: Tid,
        newest: bool,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<bool> {
        if let Work::Change(changer, _) = &mut self.work {
            let (heap, records) = (target.table.heap(), &mut changer.old.records);
            records.clear();
            let found = match newest {
                true => heap.fetch_newest(context.snapshot, tid, &mut target.scratch, records),
                false => heap.fetch(context.snapshot, tid, None, &mut target.scratch, records),
            };
            if !found.sql_for(target.table.name())? {
                return Ok(false);
            }
            changer.old.decode_needed(target, &mut machine.registers)?;
        }
        self.condition.as_mut().map_or(Ok(true), |condition| Ok(condition.evaluate(machine, context)?.bool()))
    }

    fn run(
        &mut self,
        target: &mut Target,
        newest: bool,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        self.values.run(machine, context, 1)?;
        match &mut self.work {
            Work::Insert(insert) => insert.run(target, 1, machine, context)?,
            Work::Change(changer, true) => {
                changer.run(target, newest, machine, context)?;
                changer.stale.clear();
                return Ok(changer.outcome);
            }
            Work::Instead { before, after, output } => {
                if !before.run(None, machine, context)? {
                    return Ok(Outcome::Done);
                }
                after.iter_mut().try_for_each(|after| after.run(target, &[0], machine, context))?;
                target.wrote(&machine.registers, output, &[0], context)?;
            }
            _ => {}
        }
        Ok(Outcome::Done)
    }
}

fn instead(
    builder: &mut Builder<'_>,
    node: &Node,
    target: &plan::Target,
    event: TriggerEvent,
    shown: &[Register],
    assignments: Vec<(usize, Register)>,
) -> Result<Work> {
    let old = (event != TriggerEvent::Insert).then(|| shown.to_vec());
    let mut new = old.clone().unwrap_or_else(|| assignments.iter().map(|(_, value)| *value).collect());
    assignments.iter().for_each(|(position, value)| new[*position] = *value);
    let mut versions = Versions {
        event,
        assigned: assignments.iter().map(|(position, _)| *position).collect(),
        old,
        new: (event != TriggerEvent::Delete).then_some(new),
    };
    let Some(before) = Before::build(builder, target, &versions) else { return Ok(Work::Nothing) };
    match &mut versions.new {
        Some(new) => {
            new.clone_from(&before.result);
            builder.bind_all(&target.row, new);
        }
        None => builder.bind_nulls(&target.row, &node.output),
    }
    if versions.old.is_none() {
        builder.bind_nulls(&target.old_row, &node.output);
    }
    for (tid, row) in [(target.old_tid, &versions.old), (target.tid, &versions.new)] {
        let presence = builder.constant(Type::TID, &if row.is_some() { Value::Int(0) } else { Value::Null });
        builder.bind(tid, presence);
    }
    let after = After::build(builder, target, versions, &[])?;
    Ok(Work::Instead { before: Box::new(before), after, output: builder.look_up_all(&node.output)? })
}

impl MergeRows {
    pub fn build(
        builder: &mut Builder<'_>,
        node: &Node,
        target: &plan::Target,
        merge: &plan::Merge,
    ) -> Result<MergeRows> {
        let mut presence = Steps::default();
        let (found, in_source) =
            (builder.compile(&merge.found, &mut presence)?, builder.compile(&merge.in_source, &mut presence)?);
        let shown = builder.compile_all(&merge.old, &mut presence)?;
        let mut build = |arm: &plan::Arm| {
            builder.scoped(|builder| {
                let taken = builder
                    .constant(Type::TEXT, &arm.effect.event().map_or(Value::Null, |event| event.keyword().into()));
                builder.bind(merge.taken, taken);
                Arm::build(builder, node, target, arm, &shown)
            })
        };
        let test = |condition: &plan::Expr| plan::Arm {
            case: MergeCase::Matched,
            condition: Some(condition.clone()),
            effect: Effect::Nothing,
        };
        let is_shown = build(&test(&merge.is_shown))?;
        let recheck = build(&test(&merge.recheck))?;
        Ok(MergeRows {
            presence,
            found,
            in_source,
            is_shown,
            recheck,
            arms: merge.arms.iter().map(build).collect::<Result<_>>()?,
        })
    }

    /// The batch is one row.
    pub fn run(&mut self, target: &mut Target, machine: &mut Machine, context: &Context<'_>) -> Result<()> {
        self.presence.run(machine, context, 1)?;
        let (found, in_source) =
            (machine.registers[self.found].datum(0), !machine.registers[self.in_source].is_null(0));
        let (tid, is_found) = (Tid(found.int() as u64), !found.is_null());
        let own_case = if in_source { MergeCase::Matched } else { MergeCase::OnlyTarget };
        let is_unmatched = !is_found
            || match self.apply(own_case, target, tid, false, machine, context)? {
                // Another transaction has changed the row, which is now locked: everything is decided anew.
                Outcome::Changed if !self.is_shown.applies(target, tid, true, machine, context)? => true,
                Outcome::Changed => {
                    let matches = in_source && self.recheck.applies(target, tid, true, machine, context)?;
                    let case = if matches { MergeCase::Matched } else { MergeCase::OnlyTarget };
                    let _ = self.apply(case, target, tid, true, machine, context)?;
                    !matches
                }
                Outcome::AlreadyChanged => {
                    let error = error!(CARDINALITY_VIOLATION, "MERGE command cannot affect row a second time");
                    return Err(error.with_hint("Ensure that not more than one source row matches any one target row."));
                }
                outcome => outcome == Outcome::Gone,
            };
        if is_unmatched && in_source {
            let _ = self.apply(MergeCase::OnlySource, target, tid, false, machine, context)?;
        }
        Ok(())
    }

    fn apply(
        &mut self,
        case: MergeCase,
        target: &mut Target,
        tid: Tid,
        newest: bool,
        machine: &mut Machine,
        context: &Context<'_>,
    ) -> Result<Outcome> {
        for arm in self.arms.iter_mut().filter(|arm| arm.case == case) {
            if arm.applies(target, tid, newest, machine, context)? {
                return arm.run(target, newest, machine, context);
            }
        }
        Ok(Outcome::Done)
    }
}
