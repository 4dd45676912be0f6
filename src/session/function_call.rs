//! The protocol's function call message, which names a function by its OID. It runs as a SELECT of that function,
//! and so has the same checks of privileges.

use cottle_catalog::ParameterMode;
use cottle_types::{Kind, Result, Type, bail, error};
use cottle_wire::FunctionCall;

use super::Session;
use crate::statement::{Block, Execution};
use crate::system::{full_name, routine_by_oid};

impl Session {
    pub(super) fn call_by_oid(&mut self, call: &FunctionCall<'_>) -> Result<()> {
        self.state.backend.signals.forget_cancel();
        self.begin_statement("")?;
        self.check_usable()?;
        let state = &self.state;
        state.reading();
        let catalog = state.catalog();
        let routine = routine_by_oid(&catalog, call.function)
            .ok_or_else(|| error!(UNDEFINED_FUNCTION, "function with OID {} does not exist", call.function))?;
        let types: Vec<Type> = routine.inputs().map(|input| input.ty).collect();
        let is_aggregate = cottle_types::function_by_oid(call.function)
            .is_some_and(|function| function.aggregate_kind().is_some() || function.window_function().is_some());
        if routine.is_procedure || routine.returns_set || is_aggregate || types.iter().any(|ty| ty.kind == Kind::Pseudo)
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot call function \"{}\" via fastpath interface", routine.name);
        }
        let arguments = routine.inputs().zip(1..).map(|(input, number)| {
            format!("{}${number}", if input.mode == ParameterMode::Variadic { "VARIADIC " } else { "" })
        });
        let name = full_name(&catalog, routine.schema, &routine.name);
        let text = format!("SELECT {name}({})", arguments.collect::<Vec<_>>().join(", "));

        let given = call.arguments(types.len())?.zip(&types);
        let mut parameters = given
            .map(|(argument, ty)| crate::routine::admit_parameter(state, *ty, argument.value(*ty, state)?))
            .collect::<Result<Vec<_>>>()?;
        let prepared = state.prepare(&text, &types.into_iter().map(Some).collect::<Vec<_>>())?;
        let compiled = prepared.plan(state)?.ok_or_else(|| error!(INTERNAL_ERROR, "a SELECT has no plan"))?;
        prepared.add_literals(state, &compiled, &mut parameters)?;
        let mut result = cottle_types::Column::of(compiled.result_types[0]);
        let mut execution = Execution::start(state, compiled.clone(), parameters)?;
        while let Some(batch) = execution.next(state, state)? {
            result.extend_from(&batch.columns[0], 0..batch.rows);
        }
        execution.finish();
        if state.blocks.current() == Block::Implicit {
            state.commit_after_statement()?;
        }
        state.client.borrow_mut().function_result(&result, compiled.result_types[0], call.result_format, state)?;
        self.end_statement(None);
        Ok(())
    }
}
