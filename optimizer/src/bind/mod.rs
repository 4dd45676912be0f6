//! Binding: resolves a statement's names and types by PostgreSQL's rules, and turns its syntax into a
//! [`Logical`](crate::logical::Logical) tree.
//!
//! `query` binds any query or write by way of `with`, `select` (with `from`, `grouping` and `window`), `insert` and
//! `write`. `expr` binds any expression: it looks names up in `scope`, picks functions with `overload`, and converts
//! types with `coerce`. A call of an aggregate, window or set-returning function is set aside in its query's
//! [`Level`], and a column stands in its place.

mod call;
mod coerce;
mod collation;
mod comparison;
mod composite;
mod constant;
mod domain;
mod expr;
mod from;
mod grouping;
mod index_order;
mod inline;
mod insert;
mod json_query;
mod json_table;
mod literal;
mod merge;
mod naming;
mod notes;
mod on_conflict;
mod operator;
mod overload;
mod pins;
mod privilege;
mod query;
mod recursion;
mod routine;
mod sameness;
mod sample;
mod scope;
mod select;
mod simple_function;
mod sql_json;
mod stored;
mod subquery;
mod table_function;
mod target;
mod type_name;
mod unbuilt;
mod variable;
mod window;
mod with;
mod write;
mod xml;

use std::cell::RefCell;

use cottle_catalog::{Sql, TableLockMode};
use cottle_parser::syntax;
use cottle_types::{Collation, Field, Oid, Type, Volatility};
use typed_arena::Arena;

pub(crate) use collation::pinned_collation;
pub use collation::{check_collator, resolve_collation};
pub(crate) use constant::pinned_constant;
pub(crate) use json_table::takes_documents;
pub(crate) use naming::column_name;
pub(crate) use notes::{ColumnNote, Disguise, Expanded, ItemId, Notes};
pub(crate) use operator::Symbol;
pub(crate) use pins::CONSTRAINT;
pub(crate) use query::Bound;
use scope::Level;
pub use stored::{Stored, StoredExpression};
pub use type_name::{array_type_of, resolve_type, type_from_oid};
pub use unbuilt::function as unbuilt_function;
pub use variable::{Conflict, TableReaders, Variable, Variables};

use crate::context::Context;
use crate::plan::{ColumnId, Expr};

/// Holds what the binder parses or makes up along the way, so that scopes can borrow names from it.
#[derive(Default)]
pub(crate) struct Scratch {
    queries: Arena<syntax::Query>,
    expressions: Arena<syntax::Expr>,
    names: Arena<String>,
    variables: Arena<Vec<Variable>>,
    samples: Arena<crate::context::Sample>,
}

pub(crate) struct Binder<'a> {
    pub context: Context<'a>,
    pub locks: Vec<(Oid, TableLockMode)>,
    pub writes: bool,
    pub demands: privilege::Demands,
    scratch: &'a Scratch,
    /// The queries being bound, outermost first.
    levels: Vec<Level<'a>>,
    /// Whether literals may be lifted here. They may not where expressions are matched with each other, nor in
    /// text other than the statement's.
    lifting: bool,
    /// The views being expanded, and the functions whose bodies are being looked into.
    views: Vec<Oid>,
    /// The stored text being bound.
    pub pinned: Option<&'a Sql>,
    /// What the statement's names mean, if it is to be stored.
    record: Option<RefCell<Sql>>,
    /// Whether the statement is bound in order to print it, and the notes for that unless this is other text.
    pub prints: bool,
    pub notes: Option<Box<Notes>>,
    pub variables: Variables<'a>,
    /// In the body of a function that is being inlined, what its variables stand for.
    arguments: Vec<Expr>,
    /// Whether an assignment that has no cast goes by way of text, as in PL/pgSQL.
    assigns_loosely: bool,
    /// The most volatile of the routines that it calls.
    pub routines: Option<Volatility>,
    /// The fields of anonymous records. A `record` expression's type modifier is an index into this.
    shapes: Vec<Vec<Field>>,
    /// The column for each value that a `Let` has bound, so that the same text binds to an equal expression.
    shared: hashbrown::HashMap<Expr, ColumnId>,
    /// The columns of JOIN USING that are computed from those of the two sides.
    merged: Vec<(ColumnId, Expr)>,
    /// The name of the column of the scalar subquery that was bound last.
    subquery_name: Option<&'a str>,
    /// Whether a COLLATE has been met. Until then no two can conflict.
    has_explicit_collations: bool,
    /// The rules of the collations that have been used.
    rules: RefCell<hashbrown::HashMap<Oid, Collation>>,
    /// In text that is to be stored, the columns of functions in FROM that are fields of a composite type.
    field_columns: Vec<(ColumnId, Type, usize)>,
    common_tables: usize,
    /// How many of them are computed apart from their readers.
    separate_tables: usize,
    /// How many functions in FROM have been looked into.
    inlined_tables: usize,
    /// Counts references to rows that change with each round of a recursion.
    round_reads: usize,
}

impl<'a> Binder<'a> {
    pub fn new(context: Context<'a>, scratch: &'a Scratch) -> Self {
        Binder {
            context,
            locks: Vec::new(),
            writes: false,
            demands: Default::default(),
            scratch,
            levels: Vec::new(),
            lifting: true,
            views: Vec::new(),
            pinned: None,
            record: None,
            prints: false,
            notes: None,
            variables: Variables::default(),
            arguments: Vec::new(),
            assigns_loosely: false,
            routines: None,
            shapes: Vec::new(),
            shared: Default::default(),
            subquery_name: None,
            merged: Vec::new(),
            has_explicit_collations: false,
            rules: RefCell::default(),
            field_columns: Vec::new(),
            common_tables: 0,
            separate_tables: 0,
            inlined_tables: 0,
            round_reads: 0,
        }
    }

    fn keep(&self, name: String) -> &'a str {
        self.scratch.names.alloc(name)
    }

    fn lock(&mut self, table: Oid, mode: TableLockMode) {
        match self.locks.iter_mut().find(|(locked, _)| *locked == table) {
            Some((_, held)) => *held = mode.max(*held),
            None => self.locks.push((table, mode)),
        }
    }

    /// Binds with literals lifted only if they were before and `allowed` holds.
    fn lifting_if<T>(&mut self, allowed: bool, bind: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.lifting;
        self.lifting &= allowed;
        let bound = bind(self);
        self.lifting = before;
        bound
    }
}
