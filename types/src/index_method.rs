//! The ways in which a table can be indexed.
//!
//! An [`IndexMethod`] says what its indexes can do, and which [`Structure`] they have. The structure decides how a row
//! becomes entries (`executor/src/table/entries.rs`), and how conditions become searches and what those cost
//! (`optimizer/src/choose/`). For an inverted index, each operator class fills in the particulars with an
//! [`Inversion`]. Every structure is kept in the stamped B-tree, so snapshots, undo, purge and range locks are the same
//! for all.

use crate::{ByteVector, Datum, Environment, Oid, Result, Type};

/// How an index's entries follow from a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    /// One entry, which holds the keys and then the included columns. It has their order, can be searched by ranges,
    /// and can give the values back. The tree finds a conflicting entry as it inserts one.
    Ordered,
    /// One entry, in which a long key is replaced by a digest. It serves equality, and each row found is tested again.
    Digested,
    /// An entry for each key that the operator class finds in a value. Searches intersect and unite the rows of their
    /// keys, and each row found is tested again.
    Inverted,
}

/// What `USING` names.
#[derive(Debug, PartialEq, Eq)]
pub struct IndexMethod {
    pub name: &'static str,
    /// Its OID in `pg_am`.
    pub oid: Oid,
    /// The number that stands for it in a stored definition.
    pub code: u8,
    pub structure: Structure,
    pub takes_several_keys: bool,
    /// The storage parameters that it accepts. None of them changes a result.
    pub parameters: &'static [&'static str],
}

impl IndexMethod {
    pub const BTREE: &'static IndexMethod = &IndexMethod {
        name: "btree",
        oid: Oid(403),
        code: 0,
        structure: Structure::Ordered,
        takes_several_keys: true,
        parameters: &["fillfactor", "deduplicate_items"],
    };

    pub const HASH: &'static IndexMethod = &IndexMethod {
        name: "hash",
        oid: Oid(405),
        code: 1,
        structure: Structure::Digested,
        takes_several_keys: false,
        parameters: &["fillfactor", "deduplicate_items"],
    };

    pub const GIN: &'static IndexMethod = &IndexMethod {
        name: "gin",
        oid: Oid(2742),
        code: 2,
        structure: Structure::Inverted,
        takes_several_keys: true,
        parameters: &["fastupdate", "gin_pending_list_limit"],
    };

    pub const ALL: &'static [&'static IndexMethod] = &[Self::BTREE, Self::HASH, Self::GIN];

    /// Whether its entries have the order of their keys and hold their values. Only such an index can be descending or
    /// unique, include columns, cluster a table, or be read without the table.
    pub fn is_ordered(&self) -> bool {
        match self.structure {
            Structure::Ordered => true,
            Structure::Digested | Structure::Inverted => false,
        }
    }

    /// The method whose operator classes it uses. A digest is made from the key that a B-tree would have.
    pub fn classes(&'static self) -> &'static IndexMethod {
        match self.structure {
            Structure::Ordered | Structure::Digested => IndexMethod::BTREE,
            Structure::Inverted => self,
        }
    }
}

impl Default for &'static IndexMethod {
    fn default() -> Self {
        IndexMethod::BTREE
    }
}

/// How an operator class of an inverted index takes values apart.
#[derive(Debug)]
pub struct Inversion {
    /// Appends the keys of a value that is not NULL, in any order and perhaps with repeats. No key may be a prefix of
    /// another, which holds for those of [`encode_datum_key`](crate::encode_datum_key). Indexes store them, so a
    /// released class's never change.
    pub keys_of: fn(Type, &Datum<'_>, &dyn Environment, &mut ByteVector) -> Result<()>,
    pub conditions: &'static [InvertedCondition],
}

/// A strict test of an indexed value against another, which an inversion can narrow.
#[derive(Debug)]
pub struct InvertedCondition {
    /// The [signature](crate::Function::signature) of the test's function, which takes two arguments.
    pub function: &'static str,
    /// Which argument is the indexed one: 0 or 1.
    pub indexed: usize,
    /// The rows that may pass, given the other argument, which is not NULL. They must include all that do.
    pub search: fn(Type, &Datum<'_>, &dyn Environment) -> Result<KeyQuery>,
    /// The share of a table's rows that the search is expected to find.
    pub share: f64,
}

/// A set of rows, by their keys in one column of an inverted index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyQuery {
    /// Those with a key that starts with these bytes, which are usually a whole key.
    Key(Vec<u8>),
    /// Those whose value is not NULL, but has no keys.
    Keyless,
    /// Those in every one of the sets. With none, all whose value is not NULL.
    All(Vec<KeyQuery>),
    /// Those in any of the sets.
    Any(Vec<KeyQuery>),
}
