//! Finds what a plan may change while it runs.

use cottle_catalog::{ForeignKey, ReferentialAction, Timing};
use cottle_types::{Oid, Properties, Resources, Semantics, Volatility};

use crate::plan::{Action, Effect, Effects, Expr, ExprKind, Node, Operator};

/// Gathers a plan's [`Effects`].
#[derive(Default)]
pub(crate) struct EffectSurvey {
    changes: Resources,
    /// For each call of `nextval`, the sequence if it is a constant.
    draws: Vec<Option<i64>>,
    reads_sequences: bool,
    fires_early: bool,
    has_changeable_calls: bool,
    /// The foreign keys of the tables that it writes, and those whose actions it may set off.
    referring_keys: Vec<Oid>,
    acting_keys: Vec<Oid>,
}

/// Past this many draws, nobody looks whether their sequences differ.
const MOST_DRAWS: usize = 64;

impl EffectSurvey {
    pub fn add_calls(&mut self, expr: &Expr) {
        if let ExprKind::Call(function, _) = &expr.kind {
            self.has_changeable_calls |= function.volatility != Volatility::Immutable;
        }
        match &expr.kind {
            ExprKind::Call(function, arguments) if function.is(Semantics::NextValue) => {
                self.draws.push(arguments[0].as_constant().and_then(|sequence| sequence.as_int()));
            }
            ExprKind::Call(function, _) => self.add(&function.properties),
            _ => {}
        }
        expr.each_child(&mut |child| self.add_calls(child));
    }

    /// Adds the set-returning calls and the triggers of a node and of all beneath it.
    pub fn add_operators(&mut self, node: &Node) {
        match &node.operator {
            Operator::Expand { calls, .. } => {
                self.has_changeable_calls |= calls.iter().any(|call| call.function.volatility != Volatility::Immutable);
                calls.iter().for_each(|call| self.add(&call.function.properties));
            }
            Operator::Write(write) => {
                let mut early =
                    write.target.relation.triggers.iter().filter(|it| it.timing != Timing::After).peekable();
                self.fires_early |= early.peek().is_some();
                if early.any(|trigger| trigger.for_each_row) {
                    self.add(&Properties::of_routine(Volatility::Volatile));
                }
                let referenced_by = write.target.relation.referenced_by.iter();
                self.acting_keys.extend(referenced_by.filter(|key| sets_off(&write.action, key)).map(|key| key.oid));
                self.referring_keys.extend(write.target.parents.iter().map(|parent| parent.key.oid));
            }
            _ => {}
        }
        node.inputs().into_iter().for_each(|input| self.add_operators(input));
    }

    fn add(&mut self, properties: &Properties) {
        self.changes |= properties.changes;
        self.reads_sequences |= properties.reads.contains(Resources::SEQUENCES);
    }

    pub fn finish(self) -> Effects {
        let draws = &self.draws;
        let differs = |at: usize| draws[at].is_some() && !draws[..at].contains(&draws[at]);
        let are_apart = draws.len() == 1 || (draws.len() <= MOST_DRAWS && (0..draws.len()).all(differs));
        let is_alone = !self.reads_sequences && (Resources::RANDOM | Resources::NOTICES).contains(self.changes);
        let drawn = if draws.is_empty() { Resources::empty() } else { Resources::SEQUENCES };
        Effects {
            changes: self.changes | drawn,
            only_draws: !draws.is_empty() && are_apart && is_alone,
            fires_early: self.fires_early,
            has_changeable_calls: self.has_changeable_calls,
            unsettles_parents: self.acting_keys.iter().any(|key| self.referring_keys.contains(key)),
        }
    }
}

/// Whether a write to a foreign key's parent may call for more than a check.
fn sets_off(action: &Action, key: &ForeignKey) -> bool {
    let by_delete = key.on_delete != ReferentialAction::NoAction;
    let by_update =
        |column: &usize| key.on_update != ReferentialAction::NoAction && key.parent_columns.contains(column);
    let by_any = |assignments: &[(usize, Expr)]| assignments.iter().any(|(column, _)| by_update(column));
    match action {
        Action::Insert { on_conflict, .. } => {
            on_conflict.iter().flat_map(|clause| &clause.update).any(|update| by_any(&update.assignments))
        }
        Action::Update { assignments, .. } => assignments.iter().any(|(column, _)| by_update(column)),
        Action::Delete { .. } => by_delete,
        Action::Merge(merge) => merge.arms.iter().any(|arm| match &arm.effect {
            Effect::Update(assignments) => by_any(assignments),
            Effect::Delete => by_delete,
            Effect::Insert(_) | Effect::Nothing => false,
        }),
    }
}
