//! Chooses, for one execution, among the plans of a statement.

use std::sync::Arc;

use cottle_optimizer::{Guesses, Options, RoutineStatement, Variables, compile_in_routine};
use cottle_parser::Fingerprint;
use cottle_plan::Observation;
use cottle_types::{Result, Value};

use super::SessionState;
use crate::plan_cache::{Compiled, Recipe};

impl SessionState {
    /// The plan of the same statement that suits these parameters best. The tables of `compiled` are locked.
    #[inline]
    pub fn plan_for_values(&self, mut compiled: Arc<Compiled>, parameters: &[Value]) -> Result<Arc<Compiled>> {
        while compiled.recipe.is_some() {
            let variant = match cottle_optimizer::other_class(compiled.plan(), parameters, self) {
                Some(class) => compiled.variant_for(class, || self.compile_variant(&compiled, parameters, None))?,
                None => {
                    compiled.correction(|surprises| self.compile_variant(&compiled, parameters, Some(surprises)))?
                }
            };
            match variant.filter(|variant| variant.fits(&self.current_catalog()) && self.may_read_indexes(variant)) {
                Some(variant) => compiled = variant,
                None => break,
            }
        }
        Ok(compiled)
    }

    /// `None` if no other plan can stand in for the one `above`.
    #[cold]
    fn compile_variant(
        &self,
        above: &Compiled,
        values: &[Value],
        surprises: Option<&[Observation]>,
    ) -> Result<Option<Compiled>> {
        let Some(recipe) = &above.recipe else { return Ok(None) };
        let (text, plan, mut fingerprint) = (&*above.text, above.plan(), Fingerprint::default());
        if !plan.literals.is_empty() {
            cottle_parser::fingerprint(text, &mut fingerprint);
        }
        let literals = &fingerprint.literals[..];
        let compiled = self.compile_with(text, literals, |resolver, options| {
            let query = cottle_parser::parse_query(text)?;
            let options = Options {
                literals,
                has_variants: true,
                guesses: Some(Guesses { plan, values, surprises }),
                addresses: !plan.addressed.is_empty(),
                wanted_rows: plan.variation.wanted_rows,
                ..*options
            };
            match &**recipe {
                Recipe::Client(_) => {
                    let types: Vec<_> = plan.parameters[..plan.client_parameters].iter().copied().map(Some).collect();
                    let options =
                        Options { parameter_types: &types, allow_parameters: true, reads_inputs: true, ..options };
                    cottle_optimizer::compile(&query, resolver, &options)
                }
                Recipe::Nested { variables, conflict, pinned } => {
                    let variables = Variables { list: variables, conflict: *conflict };
                    let statement = RoutineStatement { variables, pinned: pinned.as_ref(), ..Default::default() };
                    compile_in_routine(&query, statement, resolver, &options)
                }
            }
        });
        // Any other error is left for the plan above to meet, if it does. So are literals that this session cannot read.
        self.backend.signals.check()?;
        let Ok((mut variant, true)) = compiled else { return Ok(None) };
        let own = variant.plan();
        let stands_in = (&own.parameters, &own.inputs, &own.extracts, &own.locks)
            == (&plan.parameters, &plan.inputs, &plan.extracts, &plan.locks);
        variant.recipe = (own.variation.depth < cottle_plan::Variation::DEEPEST).then(|| recipe.clone());
        Ok(stands_in.then_some(variant))
    }
}
