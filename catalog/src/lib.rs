//! The definitions of databases and what they hold.
//!
//! A [`Catalog`] is an immutable snapshot of one database. The optimizer reads it through a [`Resolver`],
//! whose record of look-ups becomes the plan's dependencies. DDL applies each [`Change`] to a private copy; at
//! commit the [`Store`] writes them as rows of an ordinary table, from which it loads every database at the start.
//! Until then, [`Catalog::rebase`] brings into the copy what others commit.

mod access;
mod definition;
mod dependence;
mod extension;
mod object;
mod operator_class;
mod range;
mod rebase;
mod resolver;
mod snapshot;
mod statistics;
mod storage_error;
mod store;
mod upgrade;

pub use access::*;
pub use cottle_storage::{RowLockMode, SegmentId, TableLockMode, WaitPolicy};
pub use definition::*;
pub use dependence::{Dependence, Part, Strength};
pub use extension::{NewOid, TypeOids, available_extension};
pub use object::{EXTENSIONS, NO_SCHEMA, Object, PG_CATALOG, PUBLIC, is_built_in};
pub use resolver::{Consulted, Dependency, Resolver, SearchPath, Segments};
pub use snapshot::{Catalog, Change, Version};
pub use statistics::{ColumnStatistics, Size, Statistics};
pub use storage_error::{StorageResult, sql_error};
pub use store::{
    END_OF_FIELDS, Encoding, FIRST_USER_OID, Importance, Loaded, Reader, Store, Stored, StoredBytes, StoredDatabase,
    TaggedField, Unreadable, Written,
};
pub use upgrade::pinned_oid;
