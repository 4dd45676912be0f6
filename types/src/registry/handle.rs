//! How plans refer to functions.

use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use super::Function;

/// A function that is built in, or that the catalog defines for an extension or a user. Operators and casts are
/// functions too. Whoever holds a handle reads its declaration, and need not know which it is.
#[derive(Clone, Debug)]
pub struct FunctionHandle(Origin);

#[derive(Clone, Debug)]
enum Origin {
    BuiltIn(&'static Function),
    Catalog(Arc<Function>),
}

impl FunctionHandle {
    /// For a function of the catalog, which its OID identifies.
    pub fn defined(function: Function) -> FunctionHandle {
        FunctionHandle(Origin::Catalog(Arc::new(Function { is_in_catalog: true, ..function })))
    }
}

impl From<&'static Function> for FunctionHandle {
    fn from(function: &'static Function) -> FunctionHandle {
        FunctionHandle(Origin::BuiltIn(function))
    }
}

impl Deref for FunctionHandle {
    type Target = Function;

    #[inline]
    fn deref(&self) -> &Function {
        match &self.0 {
            Origin::BuiltIn(function) => function,
            Origin::Catalog(function) => function,
        }
    }
}

impl PartialEq for FunctionHandle {
    fn eq(&self, other: &FunctionHandle) -> bool {
        **self == **other
    }
}

impl PartialEq<&Function> for FunctionHandle {
    fn eq(&self, other: &&Function) -> bool {
        **self == **other
    }
}

impl Eq for FunctionHandle {}

impl Hash for FunctionHandle {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.oid.hash(state);
    }
}
