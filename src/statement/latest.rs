//! What a prepared query keeps between its executions.

use std::sync::Arc;

use cottle_catalog::{Dependency, SearchPath};
use cottle_plan::ResultColumn;
use cottle_types::{Result, error};

use super::SessionState;
use super::literals::KeptLiterals;
use crate::plan_cache::{Compiled, Release};

/// A prepared statement's latest plan, with the key of the planning scope and the search path when it was taken.
pub(crate) struct Latest {
    kept: Kept,
    scope: Arc<[u8]>,
    path: Arc<SearchPath>,
    pub(super) literals: KeptLiterals,
}

enum Kept {
    Plan(Arc<Compiled>),
    /// The plan cache has taken the plan back. This is what the next plan is compared with.
    Outline {
        result: Option<Vec<ResultColumn>>,
        dependencies: Vec<Dependency>,
    },
}

impl Release for Latest {
    fn release(&mut self) {
        if let Kept::Plan(compiled) = &self.kept {
            let (result, dependencies) = (compiled.plan().result.clone(), compiled.dependencies.clone());
            self.kept = Kept::Outline { result, dependencies };
        }
    }
}

impl Latest {
    pub(super) fn new(state: &SessionState, compiled: Arc<Compiled>, literals: KeptLiterals) -> Self {
        let scope = state.planning_scope();
        Self { kept: Kept::Plan(compiled), scope: scope.key().clone(), path: scope.path().clone(), literals }
    }

    /// The columns of its rows, if it returns any.
    pub fn result(&self) -> Option<&[ResultColumn]> {
        match &self.kept {
            Kept::Plan(compiled) => compiled.plan().result.as_deref(),
            Kept::Outline { result, .. } => result.as_deref(),
        }
    }

    fn plan(&self) -> Option<&Arc<Compiled>> {
        if let Kept::Plan(compiled) = &self.kept { Some(compiled) } else { None }
    }

    /// The plan, if it was taken under the session's present role, search path and settings.
    #[inline]
    pub(super) fn plan_for(&self, state: &SessionState) -> Option<Arc<Compiled>> {
        self.plan().filter(|_| self.scope == *state.planning_scope().key()).cloned()
    }

    /// The plan, if only its cost could be a reason to replace it.
    pub(super) fn equivalent_plan(&self, state: &SessionState) -> Option<Arc<Compiled>> {
        self.plan().filter(|_| self.means_the_same(state)).cloned()
    }

    /// Whether its names still mean what they did.
    fn means_the_same(&self, state: &SessionState) -> bool {
        let catalog = state.catalog();
        self.path == *state.planning_scope().path()
            && match &self.kept {
                Kept::Plan(compiled) => compiled.fits(&catalog),
                Kept::Outline { dependencies, .. } => dependencies.iter().all(|it| it.holds_in(&catalog)),
            }
    }

    /// Has the plan cache count the plan. One that is too large to keep is compiled for each execution.
    pub(super) fn count(&mut self, state: &SessionState) {
        if self.plan().is_some_and(|compiled| !state.cluster.plans.count(compiled)) {
            self.release();
        }
    }

    /// Literals are read again only if names are.
    pub(super) fn replace(&mut self, state: &SessionState, compiled: Arc<Compiled>) -> Result<()> {
        let shape = |column: &ResultColumn| (column.name.clone(), column.ty, column.typmod);
        if !compiled.plan().result.iter().flatten().map(shape).eq(self.result().into_iter().flatten().map(shape)) {
            let error = error!(FEATURE_NOT_SUPPORTED, "cached plan must not change result type");
            return Err(error.with_routine("RevalidateCachedQuery"));
        }
        let mut literals = std::mem::take(&mut self.literals);
        if !self.means_the_same(state) {
            literals = KeptLiterals::default();
        }
        *self = Self::new(state, compiled, literals);
        self.count(state);
        Ok(())
    }
}
