//! The one table of functions, operators and casts, which drives type resolution and feeds the system catalogs.
//!
//! Each family of types declares its built-ins to a [`Builder`] (see [`crate::declare`]). The table is built at the
//! first look-up, or by [`register`], and never changes afterwards.

mod cast;
mod function;
mod handle;
pub(crate) mod lift;
mod oids;
mod properties;
mod signature;

use std::sync::OnceLock;

use hashbrown::HashMap;

pub use cast::{Cast, CastContext, casts, find_cast, typmod_coercion};
pub use function::{
    Accumulator, AccumulatorFactory, AggregateKind, Body, Call, Function, Kernel, Output, Row, RowFunction, RowSource,
    SetFunction, StoredRows, Variadic, Volatility, WindowFunction,
};
pub use handle::FunctionHandle;
pub use properties::{Failure, PatternSyntax, Properties, Resources, Semantics};

use crate::{CompareOp, Oid, Type};

#[derive(Debug)]
pub struct Operator {
    pub oid: Oid,
    pub name: &'static str,
    /// `None` for a prefix operator.
    pub left: Option<Type>,
    pub right: Type,
    pub result: Type,
    pub function: &'static Function,
    /// Set for the six comparisons when the operands share their keys, so that indexes, hashing and merging apply.
    pub comparison: Option<CompareOp>,
    /// Set for the six comparisons when they do not, as for `date < timestamp`.
    pub mixed_comparison: Option<CompareOp>,
}

/// Collects declarations. Each method gives the new function back, for marks such as [`Function::stable`].
#[derive(Default)]
pub struct Builder {
    functions: Vec<Function>,
    /// Operators and casts refer to their function by its index.
    operators: Vec<(&'static str, usize)>,
    casts: Vec<(Type, Type, CastContext, Option<usize>)>,
}

impl Builder {
    pub fn add(&mut self, function: Function) -> &mut Function {
        self.functions.push(function);
        self.functions.last_mut().expect("just pushed")
    }

    /// A scalar function that runs row by row.
    pub fn scalar(&mut self, signature: &'static str, function: RowFunction) -> &mut Function {
        self.add(Function::new(signature, Body::Row(function)))
    }

    /// A scalar function that runs on whole columns.
    pub fn kernel(&mut self, signature: &'static str, kernel: Kernel) -> &mut Function {
        self.add(Function::new(signature, Body::Kernel(kernel)))
    }

    pub fn set(&mut self, signature: &'static str, function: SetFunction) -> &mut Function {
        self.add(Function::new(signature, Body::Set(function)))
    }

    pub fn aggregate(&mut self, signature: &'static str, create: AccumulatorFactory) -> &mut Function {
        self.add(Function::new(signature, Body::Aggregate(AggregateKind::Plain, create)))
    }

    /// Makes the next function that is declared the operator `name` too.
    pub fn operator(&mut self, name: &'static str) -> &mut Builder {
        self.operators.push((name, self.functions.len()));
        self
    }

    /// Makes the next function that is declared the cast from its argument to its result too.
    pub fn cast(&mut self, context: CastContext) -> &mut Builder {
        self.casts.push((Type::UNKNOWN, Type::UNKNOWN, context, Some(self.functions.len())));
        self
    }

    /// Gives one mark to every function that `declare` adds.
    pub(crate) fn marking(&mut self, mark: fn(&mut Function) -> &mut Function, declare: fn(&mut Builder)) {
        let first = self.functions.len();
        declare(self);
        self.functions[first..].iter_mut().for_each(|function| _ = mark(function));
    }

    /// The first function of that name, which must have been declared.
    pub(crate) fn declared(&self, name: &str) -> &Function {
        self.functions.iter().find(|function| function.name == name).expect("the function is declared")
    }

    /// The function of that name and those arguments, which must have been declared.
    pub(crate) fn overload(&self, name: &str, arguments: &[Type]) -> &Function {
        let found = self.functions.iter().find(|function| function.name == name && function.arguments == arguments);
        found.expect("the function is declared")
    }

    /// A cast that leaves the value as it is.
    pub fn relabel(&mut self, from: Type, to: Type, context: CastContext) {
        self.casts.push((from, to, context, None));
    }

    fn finish(mut self) -> Registry {
        let mut numbering = oids::Numbering::new();
        for function in &mut self.functions {
            function.oid = numbering.function(&function.name, &function.arguments);
        }
        let functions: &'static [Function] = self.functions.leak();
        let operator = |&(name, function): &(&'static str, usize)| {
            let function = &functions[function];
            let keyed = matches!(function.body, Body::Compare(_));
            Operator {
                oid: numbering.operator(name, &function.arguments),
                name,
                left: (function.arguments.len() == 2).then(|| function.arguments[0]),
                right: function.arguments[function.arguments.len() - 1],
                result: function.result,
                function,
                comparison: CompareOp::from_symbol(name).filter(|_| keyed),
                mixed_comparison: CompareOp::from_symbol(name).filter(|_| !keyed),
            }
        };
        let operators: &'static [Operator] = self.operators.iter().map(operator).collect::<Vec<_>>().leak();
        let mut registry = Registry { functions, operators, ..Registry::default() };
        for function in functions {
            registry.functions_by_oid.insert(function.oid, function);
            registry.functions_by_name.entry(&*function.name).or_default().push(function);
            if function.variadic == Variadic::Each {
                registry.variadic_twins.insert(function.oid, Box::leak(Box::new(variadic_twin(function))));
            }
        }
        for operator in operators {
            registry.operators_by_name.entry(operator.name).or_default().push(operator);
        }
        for (from, to, context, function) in self.casts {
            let function = function.map(|index| &functions[index]);
            let (from, to) = function.map_or((from, to), |function| (function.arguments[0], function.result));
            registry
                .casts
                .insert((from.oid, to.oid), Cast { oid: numbering.cast(from, to), from, to, context, function });
        }
        registry
    }
}

fn variadic_twin(function: &Function) -> Function {
    let mut twin = Function { variadic: Variadic::Array, ..function.clone() };
    if let Some(last) = twin.arguments.last_mut() {
        *last = last.array_type().unwrap_or(*last);
    }
    twin
}

#[derive(Default)]
struct Registry {
    functions: &'static [Function],
    operators: &'static [Operator],
    functions_by_oid: HashMap<Oid, &'static Function>,
    functions_by_name: HashMap<&'static str, Vec<&'static Function>>,
    operators_by_name: HashMap<&'static str, Vec<&'static Operator>>,
    variadic_twins: HashMap<Oid, &'static Function>,
    casts: HashMap<(Oid, Oid), Cast>,
}

static REGISTRY: OnceLock<Registry> = OnceLock::new();

/// Builds the table with the server's own functions added. Only a call before the first look-up has any effect.
pub fn register(declare: impl FnOnce(&mut Builder)) {
    REGISTRY.get_or_init(|| {
        let mut builder = Builder::default();
        crate::declare(&mut builder);
        declare(&mut builder);
        builder.finish()
    });
}

fn registry() -> &'static Registry {
    register(|_| {});
    REGISTRY.get().expect("just built")
}

/// Every function, aggregate and window function of that name.
pub fn functions(name: &str) -> &'static [&'static Function] {
    registry().functions_by_name.get(name).map_or(&[], Vec::as_slice)
}

/// Every prefix and infix operator of that name.
pub fn operators(name: &str) -> &'static [&'static Operator] {
    registry().operators_by_name.get(name).map_or(&[], Vec::as_slice)
}

/// The function with exactly those declared arguments.
pub fn find_function(name: &str, arguments: &[Type]) -> Option<&'static Function> {
    functions(name).iter().copied().find(|function| function.arguments == arguments)
}

/// The operator with exactly those declared operands.
pub fn find_operator(name: &str, left: Option<Type>, right: Type) -> Option<&'static Operator> {
    operators(name).iter().copied().find(|operator| operator.left == left && operator.right == right)
}

pub fn function_by_oid(oid: Oid) -> Option<&'static Function> {
    registry().functions_by_oid.get(&oid).copied()
}

pub fn all_functions() -> &'static [Function] {
    registry().functions
}

pub fn all_operators() -> &'static [Operator] {
    registry().operators
}
