//! The values that a utility statement is given, and the plan of the query within DECLARE, EXPLAIN or CREATE TABLE AS.

use std::sync::Arc;

use cottle_optimizer::{Conflict, Options, RoutineStatement, Variable, Variables, compile, compile_in_routine};
use cottle_parser::command::Origin;
use cottle_parser::syntax::Query;
use cottle_types::{Result, Type, Value};

use super::SessionState;
use crate::plan_cache::Compiled;

/// What the expressions within a utility statement may refer to.
pub(crate) enum Arguments {
    None,
    /// What the client's Bind gave.
    Parameters {
        types: Vec<Type>,
        values: Vec<Value>,
    },
    /// Those of the routine that runs the statement.
    Variables {
        list: Vec<Variable>,
        values: Vec<Value>,
    },
}

impl SessionState {
    /// The types of the parameters of a query within the statement `text`, if it can have any.
    pub fn inner_parameter_types(
        &self,
        query: &Query,
        text: &str,
        declared: &[Option<Type>],
    ) -> Result<Option<Vec<Type>>> {
        if !text.contains('$') {
            return Ok(None);
        }
        let compiled = self.compile_once(|resolver, options| {
            compile(query, resolver, &Options { parameter_types: declared, allow_parameters: true, ..*options })
        })?;
        Ok(Some(compiled.plan().parameters.clone()))
    }

    /// The plan of such a query, with its tables locked, and the values of its parameters. With `addresses`, it is to
    /// be a cursor's.
    pub fn plan_inner(
        &self,
        query: &Query,
        arguments: Arguments,
        addresses: bool,
    ) -> Result<(Arc<Compiled>, Vec<Value>)> {
        let (types, values) = match arguments {
            Arguments::Variables { list, values } if !list.is_empty() => {
                let variables = Variables { list: &list, conflict: Conflict::UseColumn };
                let statement = RoutineStatement { variables, ..Default::default() };
                let compiled = self.compile_once(|resolver, options| {
                    compile_in_routine(query, statement, resolver, &Options { addresses, ..*options })
                })?;
                return Ok((compiled, values));
            }
            Arguments::Parameters { types, values } => (types.into_iter().map(Some).collect(), values),
            Arguments::None | Arguments::Variables { .. } => (Vec::new(), Vec::new()),
        };
        let compiled = self.compile_once(|resolver, options| {
            let allow_parameters = !types.is_empty();
            compile(query, resolver, &Options { parameter_types: &types, allow_parameters, addresses, ..*options })
        })?;
        Ok((compiled, values))
    }

    /// The same for what may also be an EXECUTE.
    pub fn plan_origin(&self, origin: &Origin, arguments: Arguments) -> Result<(Arc<Compiled>, Vec<Value>)> {
        match origin {
            Origin::Query(query) => self.plan_inner(query, arguments, false),
            Origin::Prepared(execute) => self.plan_execute(execute),
        }
    }
}
