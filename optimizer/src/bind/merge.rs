//! MERGE: a join of the source with the target, and for each of its rows the first arm that applies.

use cottle_catalog::{Privileges, TriggerEvent};
use cottle_parser::syntax::{self, MergeAction, MergeCase};
use cottle_types::{Error, Result, Type};

use super::from::Locks;
use super::scope::{Clause, Range};
use super::target::Written;
use super::{Binder, Bound};
use crate::plan::{Action, Arm, Effect, Expr, JoinKind, Merge};

fn events(merge: &syntax::Merge) -> Vec<TriggerEvent> {
    let event = |arm: &syntax::MergeArm| match arm.action {
        MergeAction::Insert { .. } => Some(TriggerEvent::Insert),
        MergeAction::Update(_) => Some(TriggerEvent::Update),
        MergeAction::Delete => Some(TriggerEvent::Delete),
        MergeAction::Nothing => None,
    };
    merge.arms.iter().filter_map(event).collect()
}

impl<'a> Binder<'a> {
    pub(super) fn merge(&mut self, merge: &'a syntax::Merge) -> Result<Bound<'a>> {
        let (writable, alias) =
            (self.write_target(&merge.target.table, &events(merge))?, merge.target.alias.as_deref());
        let source = self.table_references(None, std::slice::from_ref(&merge.source), Locks::default())?;
        let (rows, range, ids, tid) = self.target_rows(&writable, alias)?;
        let (sources, named) = (self.level().ranges.clone(), range.clone());
        self.add_range(range);
        self.check_aliases(0, sources.len())?;
        // The condition is bound twice, so its literals are not lifted.
        let condition = |binder: &mut Self| {
            binder.lifting_if(false, |binder| binder.condition(&merge.condition, Clause::JoinCondition))
        };
        let on = vec![condition(self)?];
        let [in_source, in_target] = [(); 2].map(|()| self.context.new_column(Type::BOOL, -1));
        let source = source.project(vec![(in_source, Expr::truth(true))]);
        let rows = if tid.is_some() { rows } else { rows.project(vec![(in_target, Expr::truth(true))]) };
        let has = |case| merge.arms.iter().any(|arm| arm.case == case);
        let root = match (has(MergeCase::OnlySource), has(MergeCase::OnlyTarget)) {
            (false, false) => source.join(JoinKind::Inner, rows, on),
            (true, false) => source.join(JoinKind::Left, rows, on),
            (false, true) => rows.join(JoinKind::Left, source, on),
            (true, true) => source.join(JoinKind::Full, rows, on),
        };
        // From here on the target's name means the stored row, which may be newer than the one that the join saw.
        let written = self.written(&writable)?;
        let stored =
            Range { columns: written.old.range.columns.clone(), whole: written.old.range.whole.clone(), ..named };
        self.show_ranges(sources.iter().chain([&stored]));
        let mut recheck = condition(self)?;
        recheck.substitute(&written.old.definitions);
        let mut arms = Vec::new();
        for arm in &merge.arms {
            let sources = sources.iter().filter(|_| arm.case != MergeCase::OnlyTarget);
            self.show_ranges(sources.chain((arm.case != MergeCase::OnlySource).then_some(&stored)));
            arms.push(self.arm(arm, &written)?);
        }
        self.show_ranges(sources.iter().chain([&stored]));
        let read = |column| self.context.read(column);
        let (found, old) =
            (read(tid.unwrap_or(in_target)), ids.into_iter().filter(|_| tid.is_none()).map(read).collect());
        let action = Merge {
            found,
            in_source: read(in_source),
            old,
            is_shown: written.old.condition(),
            recheck,
            arms,
            taken: self.context.new_column(Type::TEXT, -1),
        };
        self.returning(root, written, Some(sources.len()), Action::Merge(Box::new(action)), &merge.returning)
    }

    fn show_ranges<'r>(&mut self, ranges: impl Iterator<Item = &'r Range<'a>>)
    where
        'a: 'r,
    {
        self.level().ranges.clear();
        ranges.for_each(|range| self.add_range(range.clone()));
    }

    fn arm(&mut self, arm: &'a syntax::MergeArm, written: &Written<'a>) -> Result<Arm> {
        let condition = arm.condition.as_ref().map(|condition| self.condition(condition, Clause::Where)).transpose()?;
        let effect = match &arm.action {
            MergeAction::Nothing => {
                self.demand_write(&written.columns, Privileges::SELECT, None);
                Effect::Nothing
            }
            MergeAction::Delete => {
                self.demand_write(&written.columns, Privileges::DELETE, None);
                Effect::Delete
            }
            MergeAction::Update(assignments) => Effect::Update(self.row_assignments(assignments, written)?),
            MergeAction::Insert { columns, overriding, values } => {
                Effect::Insert(self.merged_row(&written.columns, columns, *overriding, values.as_deref())?)
            }
        };
        let mut arm = Arm { case: arm.case, condition, effect };
        arm.each_expr(&mut |expr| expr.substitute(&written.old.definitions));
        if !self.level().sets.is_empty() {
            return Err(Error::unsupported("a set-returning function in MERGE"));
        }
        Ok(arm)
    }

    /// The action for a view whose triggers do the writing. `old` are the input's columns that hold its present row.
    pub(super) fn instead(&mut self, effect: Effect, old: &[crate::plan::ColumnId]) -> Action {
        let is_new = matches!(effect, Effect::Insert(_));
        let (case, found) = if is_new {
            (MergeCase::OnlySource, Expr::null(Type::BOOL))
        } else {
            (MergeCase::Matched, Expr::truth(true))
        };
        let (old, arms) = (
            old.iter().map(|column| self.context.read(*column)).collect(),
            vec![Arm { case, condition: None, effect }],
        );
        Action::Merge(Box::new(Merge {
            found,
            in_source: Expr::truth(true),
            old,
            is_shown: Expr::truth(true),
            recheck: Expr::truth(true),
            arms,
            taken: self.context.new_column(Type::TEXT, -1),
        }))
    }
}
