//! The definitions of database objects. They are immutable: DDL replaces a definition whole.

mod access;
mod collation;
mod index;
mod operator;
mod routine;
mod sql;
mod table;
mod trigger;
mod user_type;

use cottle_storage::SegmentId;
use cottle_types::{Oid, Type};

pub use access::{Acl, AclItem, BOOTSTRAP_ROLE, PUBLIC_ROLE, Privileges};
pub use collation::*;
pub use index::{Index, IndexConstraint, IndexKey, KeySource};
pub use operator::{Cast, Operator, OperatorClass};
pub use routine::{Language, Parallel, Parameter, ParameterMode, Routine, RoutineBody};
pub use sql::{PinnedConstant, PinnedName, Reference, Sql};
pub use table::{
    Check, CheckOption, Deferral, ForeignKey, Generation, NotNull, ReferentialAction, Relation, ReplicaIdentity, Table,
    TableColumn, TableKind,
};
pub use trigger::{Firing, Timing, Trigger, TriggerEvent};
pub use user_type::{Domain, RangeDefinition, TypeShape, UserType};

/// Names with their values: storage parameters, or settings.
pub type Options = Vec<(String, String)>;

#[derive(Clone, Debug, PartialEq)]
pub struct Schema {
    pub oid: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    pub comment: Option<String>,
}

impl Schema {
    pub fn new(oid: Oid, name: impl Into<String>, owner: Oid) -> Self {
        Self { oid, name: name.into(), owner, acl: None, comment: None }
    }
}

#[derive(Clone, Debug)]
pub struct Sequence {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub ty: Type,
    /// The heap whose one record is the counter.
    pub heap: SegmentId,
    pub start: i64,
    pub increment: i64,
    pub minimum: i64,
    pub maximum: i64,
    pub cache: i64,
    pub cycle: bool,
    /// The table and column position with which it is dropped.
    pub owned_by: Option<(Oid, usize)>,
    /// Whether that column is an identity column, of which the sequence is then a part.
    pub is_identity: bool,
    pub unlogged: bool,
    pub owner: Oid,
    pub acl: Acl,
    pub comment: Option<String>,
}

/// An extension that has been created. Each of its members names it.
#[derive(Clone, Debug)]
pub struct Extension {
    pub oid: Oid,
    /// Where its objects are. Its own name is unique in the database.
    pub schema: Oid,
    pub name: String,
    pub version: String,
    pub owner: Oid,
    pub comment: Option<String>,
    /// The members that were built in when the database was made. Its queries and stored definitions rely on that, so
    /// their operators and functions are found as though they were in `pg_catalog` too.
    pub formerly_built_in: Vec<Oid>,
    /// Whether nobody created it, but the database used those members. CREATE EXTENSION then only moves it.
    pub is_implied: bool,
}
