//! What a plan may change while it runs. The executor takes rows one at a time through whatever could see that.

use cottle_catalog::Timing;
use cottle_types::{Properties, Resources, Semantics, Volatility};

use crate::plan::{Expr, ExprKind, Node, Operator};

#[derive(Clone, Copy, Debug, Default)]
pub struct Effects {
    /// What its calls and the triggers that run among its rows may change.
    pub changes: Resources,
    /// Whether it draws from sequences, each in one place, and nothing else in it could tell when.
    pub only_draws: bool,
    /// Whether a trigger of any of its writes runs before the statement's end.
    pub fires_early: bool,
}

/// Gathers a plan's [`Effects`].
#[derive(Default)]
pub(crate) struct EffectSurvey {
    changes: Resources,
    /// For each call of `nextval`, the sequence if it is a constant.
    draws: Vec<Option<i64>>,
    reads_sequences: bool,
    fires_early: bool,
}

/// Past this many draws, nobody looks whether their sequences differ.
const MOST_DRAWS: usize = 64;

impl EffectSurvey {
    pub fn add_calls(&mut self, expr: &Expr) {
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
            Operator::Expand { calls, .. } => calls.iter().for_each(|call| self.add(&call.function.properties)),
            Operator::Write(write) => {
                let mut early =
                    write.target.relation.triggers.iter().filter(|it| it.timing != Timing::After).peekable();
                self.fires_early |= early.peek().is_some();
                if early.any(|trigger| trigger.for_each_row) {
                    self.add(&Properties::of_routine(Volatility::Volatile));
                }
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
        }
    }
}
