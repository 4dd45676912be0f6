//! SQL functions whose body is one expression. PostgreSQL puts that in the place of the call, so such a function is as
//! immutable as its body, whatever it declares, and an index may be built on it.

use cottle_catalog::Routine;
use cottle_parser::syntax;
use cottle_types::Volatility;

use super::inline::sole_expression;
use super::{Binder, Conflict, Variable, Variables};
use crate::Options;
use crate::context::Context;
use crate::plan::Expr;

impl Binder<'_> {
    /// How volatile a call of `routine` with these arguments is. The plan comes to depend on what the body names.
    pub(super) fn volatility_of(&self, routine: &Routine, arguments: &[Expr]) -> Volatility {
        if routine.volatility != Volatility::Immutable
            && !self.views.contains(&routine.oid)
            && let Some(query) = sole_expression(routine)
            && self.context.resolver.without_demands(|| self.is_immutable_body(routine, &query, arguments))
        {
            return Volatility::Immutable;
        }
        routine.volatility
    }

    fn is_immutable_body(&self, routine: &Routine, query: &syntax::Query, arguments: &[Expr]) -> bool {
        let pinned = routine.body.statements().first();
        let list = Variable::of_parameters(routine, pinned, arguments.iter().map(|argument| argument.ty));
        let scratch = super::Scratch::default();
        let mut binder =
            Binder::new(Context::new(self.context.resolver, &Options::new(self.context.environment)), &scratch);
        binder.variables = Variables { list: &list, conflict: Conflict::UseColumn };
        binder.pinned = pinned;
        binder.views = [&self.views[..], &[routine.oid]].concat();
        // A body that does not bind fails when it is called.
        let Ok(bound) = binder.query(query, None) else { return false };
        let (true, [only]) = (bound.root.is_unit(), &bound.outputs[..]) else { return false };
        let ty = if routine.result.is_polymorphic() { only.expr.ty } else { routine.result };
        let result = binder.assign(only.expr.clone(), ty, -1, "");
        result.is_ok_and(|result| !result.has_subquery() && !binder.is_changeable(&result))
    }
}
