//! How a family of built-ins or an extension declares its types, functions, operators, casts and operator classes.

use super::{AccumulatorFactory, AggregateKind, Body, CastContext, Function, Kernel, RowFunction, SetFunction};
use crate::{DeclaredType, IndexMethod, Inversion, Kind, Type, TypeOperations, operations};

/// An operator, whose operands and result are those of its function.
#[derive(Clone, Copy, Debug)]
pub struct DeclaredOperator {
    pub name: &'static str,
    /// An index into [`Declarations::functions`].
    pub function: usize,
}

/// A conversion from one type to another.
#[derive(Clone, Copy, Debug)]
pub struct DeclaredCast {
    pub from: Type,
    pub to: Type,
    pub context: CastContext,
    /// An index into [`Declarations::functions`], or `None` if the value stays as it is.
    pub function: Option<usize>,
}

/// A way in which an index method can index a type.
#[derive(Clone, Debug)]
pub struct DeclaredClass {
    pub name: String,
    pub input: Type,
    /// Whether an index that names no class has this one.
    pub is_default: bool,
    pub method: &'static IndexMethod,
    /// For an inverted index.
    pub inversion: Option<&'static Inversion>,
}

impl DeclaredClass {
    /// A class that stands for its type's order.
    pub fn ordered(name: impl Into<String>, input: Type, is_default: bool) -> DeclaredClass {
        DeclaredClass { name: name.into(), input, is_default, method: IndexMethod::BTREE, inversion: None }
    }

    /// The default class of a type for an inverted index.
    pub fn inverted(
        method: &'static IndexMethod,
        name: &str,
        input: Type,
        inversion: &'static Inversion,
    ) -> DeclaredClass {
        DeclaredClass { name: name.into(), input, is_default: true, method, inversion: Some(inversion) }
    }
}

/// All that a [`Builder`] was told.
#[derive(Debug, Default)]
pub struct Declarations {
    pub types: Vec<DeclaredType>,
    pub functions: Vec<Function>,
    pub operators: Vec<DeclaredOperator>,
    pub casts: Vec<DeclaredCast>,
    pub classes: Vec<DeclaredClass>,
    /// See [`Builder::unlisted`].
    pub unlisted: Vec<Function>,
}

/// Collects declarations. Each method gives the new function back, for marks such as [`Function::stable`].
#[derive(Default)]
pub struct Builder {
    pub(super) declared: Declarations,
}

impl Builder {
    /// Any function at all.
    pub fn add(&mut self, function: Function) -> &mut Function {
        self.declared.functions.push(function);
        self.declared.functions.last_mut().expect("just pushed")
    }

    /// A scalar function that runs row by row.
    pub fn scalar(&mut self, signature: &'static str, function: RowFunction) -> &mut Function {
        self.add(Function::new(signature, Body::Row(function)))
    }

    /// A scalar function that runs on whole columns.
    pub fn kernel(&mut self, signature: &'static str, kernel: Kernel) -> &mut Function {
        self.add(Function::new(signature, Body::Kernel(kernel)))
    }

    /// A function that returns a set.
    pub fn set(&mut self, signature: &'static str, function: SetFunction) -> &mut Function {
        self.add(Function::new(signature, Body::Set(function)))
    }

    /// An aggregate that takes no `WITHIN GROUP`.
    pub fn aggregate(&mut self, signature: &'static str, create: AccumulatorFactory) -> &mut Function {
        self.add(Function::new(signature, Body::Aggregate(AggregateKind::Plain, create)))
    }

    /// Built-in code that SQL cannot call by its name. A routine of the catalog runs it if its body is that name.
    pub fn unlisted(&mut self, function: Function) {
        self.declared.unlisted.push(function);
    }

    /// Makes the next function that is declared the operator `name` too.
    pub fn operator(&mut self, name: &'static str) -> &mut Builder {
        self.declared.operators.push(DeclaredOperator { name, function: self.declared.functions.len() });
        self
    }

    /// Makes the next function that is declared the cast from its argument to its result too.
    pub fn cast(&mut self, context: CastContext) -> &mut Builder {
        let function = Some(self.declared.functions.len());
        self.declared.casts.push(DeclaredCast { from: Type::UNKNOWN, to: Type::UNKNOWN, context, function });
        self
    }

    /// Gives one mark to every function that `declare` adds.
    pub fn marking(&mut self, mark: fn(&mut Function) -> &mut Function, declare: fn(&mut Builder)) {
        let first = self.declared.functions.len();
        declare(self);
        self.declared.functions[first..].iter_mut().for_each(|function| _ = mark(function));
    }

    /// The first function of that name, which must have been declared.
    pub fn declared(&self, name: &str) -> &Function {
        self.declared.functions.iter().find(|function| function.name == name).expect("the function is declared")
    }

    /// The function of that name and those arguments, which must have been declared.
    pub fn overload(&self, name: &str, arguments: &[Type]) -> &Function {
        let found =
            self.declared.functions.iter().find(|function| function.name == name && function.arguments == arguments);
        found.expect("the function is declared")
    }

    /// A cast that leaves the value as it is.
    pub fn relabel(&mut self, from: Type, to: Type, context: CastContext) {
        self.declared.casts.push(DeclaredCast { from, to, context, function: None });
    }

    /// A new type, which later signatures may name. Its kind is one that no other type has.
    pub fn add_type(&mut self, declared: DeclaredType, operations: &'static TypeOperations) {
        declared.register();
        self.operations(&[declared.ty.kind], operations);
        self.declared.types.push(declared);
    }

    /// The table of operations for some of the kinds that [`Kind`] names.
    pub fn operations(&mut self, kinds: &[Kind], table: &'static TypeOperations) {
        kinds.iter().for_each(|kind| operations::register(*kind, table));
    }

    /// An operator class.
    pub fn class(&mut self, class: DeclaredClass) {
        self.declared.classes.push(class);
    }

    /// Runs `declare`, and gives what it declared.
    pub(super) fn collect(declare: impl FnOnce(&mut Builder)) -> Declarations {
        let mut builder = Builder::default();
        declare(&mut builder);
        let mut declared = builder.declared;
        for cast in &mut declared.casts {
            if let Some(function) = cast.function.map(|index| &declared.functions[index]) {
                cast.from = function.arguments[0];
                cast.to = function.result;
            }
        }
        declared
    }
}
