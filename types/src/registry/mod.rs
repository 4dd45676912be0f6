//! The table of built-in functions, operators and casts, which is what `pg_catalog` holds in every database.
//!
//! Each family of types declares its built-ins to a [`Builder`]. The server builds the table with [`install`] when it
//! starts, and it never changes afterwards. An [`Extension`] declares its objects in the same way, but they go into the
//! catalog of a database, when it is installed there.

mod builder;
mod cast;
mod extension;
mod function;
mod handle;
mod oids;
mod prepared;
mod properties;
mod scalar_form;
mod signature;

use std::sync::{LazyLock, OnceLock};

use hashbrown::HashMap;

use crate::{CompareOp, IndexMethod, Inversion, Oid, Type};

pub use builder::{Builder, Declarations, DeclaredCast, DeclaredClass, DeclaredOperator};
pub use cast::{Cast, CastContext, DefinedCasts, built_in_cast, casts, find_cast, typmod_coercion};
pub use extension::{AvailableExtension, Extension, available_extensions, native_function};
pub use function::{
    Accumulator, AccumulatorFactory, AggregateKind, Body, Call, Function, Kernel, Output, Row, RowFunction, RowSource,
    ServerForm, ServerFunctions, SetFunction, StoredRows, Variadic, Volatility, WindowFunction,
};
pub use handle::FunctionHandle;
pub use prepared::{CallSite, Prepare, Prepared};
pub use properties::{Collating, Failure, PatternSyntax, Properties, Resources, Semantics};
pub use scalar_form::{Arithmetic, Measure, ScalarForm};

/// A built-in operator.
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
}

impl Registry {
    fn new(mut declared: Declarations) -> Registry {
        let mut numbering = oids::Numbering::new();
        for function in &mut declared.functions {
            function.oid = numbering.function(function);
        }
        let functions: &'static [Function] = declared.functions.leak();
        let operator = |&DeclaredOperator { name, function }: &DeclaredOperator| {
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
            }
        };
        let operators: &'static [Operator] = declared.operators.iter().map(operator).collect::<Vec<_>>().leak();
        let mut registry = Registry { functions, operators, classes: declared.classes, ..Registry::default() };
        registry.unlisted = declared.unlisted;
        for function in functions {
            registry.functions_by_oid.insert(function.oid, function);
            let overloads = registry.functions_by_name.entry(&*function.name).or_default();
            let is_same =
                |other: &&Function| other.arguments == function.arguments && other.variadic == function.variadic;
            assert!(!overloads.iter().any(is_same), "{} is declared twice", function.signature());
            overloads.push(function);
            if function.variadic == Variadic::Each {
                registry.variadic_twins.insert(function.oid, Box::leak(Box::new(variadic_twin(function))));
            }
        }
        for operator in operators {
            registry.operators_by_name.entry(operator.name).or_default().push(operator);
        }
        for DeclaredCast { from, to, context, function } in declared.casts {
            let function = function.map(|index| FunctionHandle::from(&functions[index]));
            let oid = numbering.cast(from, to);
            registry.casts.insert((from.oid, to.oid), Cast { oid, from, to, context, function });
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
    classes: Vec<DeclaredClass>,
    unlisted: Vec<Function>,
}

static REGISTRY: OnceLock<Registry> = OnceLock::new();

/// Builds the table of built-ins from what `declare` declares, and then reads the declarations of `extensions`. Only
/// the first call has any effect. Until it is made, no function and no table of operations is found.
pub fn install(declare: impl FnOnce(&mut Builder), extensions: &'static [Extension]) {
    REGISTRY.get_or_init(|| Registry::new(Builder::collect(declare)));
    extension::install(extensions);
}

fn registry() -> &'static Registry {
    static EMPTY: LazyLock<Registry> = LazyLock::new(Registry::default);
    REGISTRY.get().unwrap_or_else(|| &EMPTY)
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

/// The built-in function with this OID.
pub fn function_by_oid(oid: Oid) -> Option<&'static Function> {
    registry().functions_by_oid.get(&oid).copied()
}

/// Every built-in function.
pub fn all_functions() -> &'static [Function] {
    registry().functions
}

/// Every built-in operator.
pub fn all_operators() -> &'static [Operator] {
    registry().operators
}

/// The operator classes that families of built-ins have declared.
pub fn declared_classes() -> &'static [DeclaredClass] {
    &registry().classes
}

/// The code of an inverted index's operator class, which is built in or an extension's.
pub fn find_inversion(method: &IndexMethod, class: &str) -> Option<&'static Inversion> {
    let of_extensions = available_extensions().iter().flat_map(|available| &available.members.classes);
    declared_classes()
        .iter()
        .chain(of_extensions)
        .find(|known| known.method == method && known.name == class)?
        .inversion
}
