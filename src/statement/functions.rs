//! The functions that need the session, such as `current_setting` and `nextval`.
//!
//! The crates below the server cannot name a [`SessionState`]. So such a function's code is kept in a table here, and its
//! [`Body`] holds only its place there. The executor hands that back to the session, which passes itself to the code.

use cottle_types::{Body, Builder, Call, Column, Error, Function, Result, Row, RowSource, ServerForm, ServerFunctions};
use elsa::sync::LockFreeFrozenVec;

use super::SessionState;

/// Appends one result. A strict function is not called on a row with a NULL argument.
pub(crate) type SessionRowFunction = fn(&SessionState, &Row<'_>, &mut Column) -> Result<()>;

/// Fills an empty column with the results for so many rows. It meets NULLs and constant columns itself.
type SessionKernel = fn(&SessionState, &Call<'_>, &[&Column], usize, &mut Column) -> Result<()>;

/// Starts the rows that one call gives.
type SessionSetFunction = fn(&SessionState, &Row<'_>) -> Result<Box<dyn RowSource>>;

// These grow as functions are declared, which happens once in a process. Reading them takes no lock.
static ROW_FUNCTIONS: LockFreeFrozenVec<SessionRowFunction> = LockFreeFrozenVec::new();
static KERNELS: LockFreeFrozenVec<SessionKernel> = LockFreeFrozenVec::new();
static SET_FUNCTIONS: LockFreeFrozenVec<SessionSetFunction> = LockFreeFrozenVec::new();

/// The body of a scalar function that runs row by row. Each call takes a place in the table for good.
pub(crate) fn row_body(function: SessionRowFunction) -> Body {
    Body::Server(ServerForm::Row, ROW_FUNCTIONS.push(function))
}

/// The same for one that returns a set.
pub(crate) fn set_body(function: SessionSetFunction) -> Body {
    Body::Server(ServerForm::Set, SET_FUNCTIONS.push(function))
}

/// A [`Builder`]'s methods, for functions that take the session before their arguments.
///
/// Such a function must be marked [`stable`](Function::stable) or [`volatile`](Function::volatile), so that no plan
/// keeps its result and no helper thread calls it. A test sees to that.
pub(crate) trait DeclareWithSession {
    /// A scalar function that runs row by row.
    fn session_scalar(&mut self, signature: &'static str, function: SessionRowFunction) -> &mut Function;

    /// A scalar function that runs on whole columns.
    fn session_kernel(&mut self, signature: &'static str, kernel: SessionKernel) -> &mut Function;

    /// A function that returns a set.
    fn session_set(&mut self, signature: &'static str, function: SessionSetFunction) -> &mut Function;
}

impl DeclareWithSession for Builder {
    fn session_scalar(&mut self, signature: &'static str, function: SessionRowFunction) -> &mut Function {
        self.add(Function::new(signature, row_body(function)))
    }

    fn session_kernel(&mut self, signature: &'static str, kernel: SessionKernel) -> &mut Function {
        self.add(Function::new(signature, Body::Server(ServerForm::Kernel, KERNELS.push(kernel))))
    }

    fn session_set(&mut self, signature: &'static str, function: SessionSetFunction) -> &mut Function {
        self.add(Function::new(signature, set_body(function)))
    }
}

fn find<F: Copy>(table: &LockFreeFrozenVec<F>, number: usize) -> Result<F> {
    table.get(number).ok_or_else(|| Error::internal("a function of the server was never declared"))
}

impl ServerFunctions for SessionState {
    fn call_row(&self, number: usize, arguments: &Row<'_>, out: &mut Column) -> Result<()> {
        find(&ROW_FUNCTIONS, number)?(self, arguments, out)
    }

    fn call_kernel(
        &self,
        number: usize,
        call: &Call<'_>,
        arguments: &[&Column],
        rows: usize,
        out: &mut Column,
    ) -> Result<()> {
        find(&KERNELS, number)?(self, call, arguments, rows, out)
    }

    fn start_set(&self, number: usize, arguments: &Row<'_>) -> Result<Box<dyn RowSource>> {
        find(&SET_FUNCTIONS, number)?(self, arguments)
    }
}
