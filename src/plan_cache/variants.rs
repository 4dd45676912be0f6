//! The plans beneath a plan: one for each class of parameters, and one that corrects it.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use cottle_catalog::{SearchPath, Sql};
use cottle_optimizer::{Conflict, RoutineStatement, Variable, Variables};
use cottle_plan::{JoinSearch, Observation, SelectivityClass};
use cottle_types::{Result, Type};
use parking_lot::RwLock;

use super::Compiled;

/// How many plans for other selectivity classes a plan keeps.
const MOST_CLASSES: usize = 64;

/// Where there is no room for a class's plan, one that is expected to cost less than this serves the class. For a dearer
/// one with guards, each execution compiles its own.
const WORTH_COMPILING: f64 = 300.0;

/// After this many executions a statement repays a full search for its joins' order.
const BUSY_EXECUTIONS: u64 = 32;

/// A plan and its correction have their times compared once in this many executions.
const COMPARED_EVERY: u32 = 32;

/// What compiling a statement again takes, besides its text.
pub(crate) enum Recipe {
    Client(Sender),
    /// It runs within another.
    Nested {
        variables: Vec<Variable>,
        conflict: Conflict,
        pinned: Option<Sql>,
    },
}

/// What a client's statement came with, as far as that is in its key.
pub(crate) struct Sender {
    pub path: Arc<SearchPath>,
    pub extra_float_digits: i32,
    /// As the client declared them. `None` where parameters are not allowed.
    pub parameter_types: Option<Vec<Option<Type>>>,
}

impl Recipe {
    /// That of a statement which runs within another.
    pub fn nested(statement: RoutineStatement<'_>) -> Self {
        let Variables { list, conflict } = statement.variables;
        Recipe::Nested { variables: list.to_vec(), conflict, pinned: statement.pinned.cloned() }
    }
}

#[derive(Default)]
pub(super) struct Variants {
    /// `None` where the plan itself has to do.
    by_class: RwLock<Vec<(SelectivityClass, Option<Arc<Compiled>>)>>,
    /// What the first execution that surprised it saw.
    surprises: OnceLock<Vec<Observation>>,
    correction: OnceLock<Option<Arc<Compiled>>>,
    /// How often the correction was asked for, and whether it was slower when the two were last compared.
    uses: AtomicU32,
    is_overruled: AtomicBool,
}

impl Compiled {
    /// The plan for another class, which `compile` makes the first time. `None` means that this plan has to do.
    pub fn variant_for(
        &self,
        class: SelectivityClass,
        compile: impl FnOnce() -> Result<Option<Compiled>>,
    ) -> Result<Option<Arc<Compiled>>> {
        let is_full = match &*self.variants.by_class.read() {
            known if let Some((_, plan)) = known.iter().find(|(other, _)| *other == class) => return Ok(plan.clone()),
            known => known.len() >= MOST_CLASSES,
        };
        let is_needed = !self.plan().variation.guards.is_empty() && self.plan().root.estimate.total > WORTH_COMPILING;
        if is_full && !is_needed {
            return Ok(None);
        }
        let plan = compile()?.map(Arc::new);
        let is_kept = !is_full && plan.as_ref().is_none_or(|plan| self.adopts(plan));
        if is_kept || !is_needed {
            self.variants.by_class.write().push((class, plan.clone().filter(|_| is_kept)));
        }
        Ok(plan)
    }

    /// Notes what an execution did not expect, so that the next one is planned for it.
    pub fn note_surprises(&self, surprises: Vec<Observation>) {
        if !surprises.is_empty() {
            _ = self.variants.surprises.set(surprises);
        }
    }

    /// Has a plan whose joins were ordered in haste corrected, once one lane has run it this often.
    #[inline]
    pub(super) fn note_executions(&self, executions: u64) {
        if executions == BUSY_EXECUTIONS && self.plan().variation.search == JoinSearch::Hasty {
            _ = self.variants.surprises.set(Vec::new());
        }
    }

    /// If an execution has surprised it, the plan that knows better, which `compile` makes the first time. What surprised
    /// it may have been rare, so this plan serves again while the correction proves much the slower.
    #[inline]
    pub fn correction(
        &self,
        compile: impl FnOnce(&[Observation]) -> Result<Option<Compiled>>,
    ) -> Result<Option<Arc<Compiled>>> {
        let Variants { surprises, correction, uses, is_overruled, .. } = &self.variants;
        let Some(surprises) = surprises.get() else { return Ok(None) };
        // Compiling may wait, so sessions that get here together each do it.
        if correction.get().is_none() {
            _ = correction.set(compile(surprises)?.map(Arc::new).filter(|plan| self.adopts(plan)));
        }
        let Some(Some(correction)) = correction.get() else { return Ok(None) };
        if uses.fetch_add(1, Ordering::Relaxed) % COMPARED_EVERY == COMPARED_EVERY - 1 {
            let theirs = correction.variants().iter().fold(correction.totals(), |sum, plan| sum + plan.totals());
            is_overruled.store(theirs.mean_seconds() > 2.0 * self.totals().mean_seconds(), Ordering::Relaxed);
        }
        Ok((!is_overruled.load(Ordering::Relaxed)).then(|| correction.clone()))
    }

    /// Every plan beneath it.
    pub fn variants(&self) -> Vec<Arc<Compiled>> {
        let mut own: Vec<_> = self.variants.by_class.read().iter().filter_map(|(_, plan)| plan.clone()).collect();
        own.extend(self.variants.correction.get().cloned().flatten());
        own.into_iter().flat_map(|plan| plan.variants().into_iter().chain([plan])).collect()
    }
}
