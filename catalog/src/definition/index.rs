//! Indexes, and the constraints that they enforce.

use cottle_storage::SegmentId;
use cottle_types::collation::COLLATOR_VERSION;
use cottle_types::{IndexMethod, Inversion, Oid, find_inversion};

use super::{Deferral, Options, Sql};

/// An index of a table. Its method says how a row's `keys` and `included` columns become entries in its tree.
#[derive(Clone, Debug, Default)]
pub struct Index {
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    pub table: Oid,
    pub tree: SegmentId,
    pub keys: Vec<IndexKey>,
    pub included: Vec<usize>,
    /// Only rows that satisfy this have entries.
    pub predicate: Option<Sql>,
    /// Whether no two entries share a key at any moment. The index of a deferrable constraint makes no such promise.
    pub unique: bool,
    /// Whether a unique index takes two NULLs for equal.
    pub nulls_not_distinct: bool,
    /// The constraint of the same name that the index enforces.
    pub constraint: Option<IndexConstraint>,
    pub method: &'static IndexMethod,
    /// CREATE INDEX CONCURRENTLY has not filled it yet, or failed to.
    pub unfinished: bool,
    pub clustered: bool,
    pub options: Options,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexConstraint {
    pub oid: Oid,
    /// PRIMARY KEY, or else UNIQUE.
    pub primary: bool,
    pub deferral: Deferral,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IndexKey {
    pub source: KeySource,
    pub descending: bool,
    pub nulls_first: bool,
    /// An inverted index always names it. Any other does only if it is not the type's default.
    pub operator_class: Option<String>,
    /// The OID of that class, if it is an extension's.
    pub defined_class: Option<Oid>,
    /// Unless it has that of its column or expression.
    pub collation: Option<Oid>,
    /// See [`TableColumn::nominal_collation`](super::TableColumn::nominal_collation).
    pub nominal_collation: Option<String>,
    /// If its entries hold a locale's sort keys, the version of the code that made them.
    pub collator_version: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeySource {
    Column(usize),
    Expression(Sql),
}

impl IndexKey {
    pub fn ascending(source: KeySource) -> Self {
        Self {
            source,
            descending: false,
            nulls_first: false,
            operator_class: None,
            defined_class: None,
            collation: None,
            nominal_collation: None,
            collator_version: None,
        }
    }

    pub fn column(&self) -> Option<usize> {
        if let KeySource::Column(position) = self.source { Some(position) } else { None }
    }
}

impl Index {
    /// For an inverted index, the code of the operator class of one of its keys.
    pub fn inversion(&self, key: usize) -> Option<&'static Inversion> {
        find_inversion(self.method, self.keys[key].operator_class.as_deref()?)
    }

    /// Whether its entries hold a locale's sort keys.
    pub fn is_collated(&self) -> bool {
        self.keys.iter().any(|key| key.collator_version.is_some())
    }

    /// The version of the collator that made its keys, if this server's is another. Nothing can be found in such an
    /// index until it is rebuilt.
    pub fn outdated_collator(&self) -> Option<&str> {
        self.keys.iter().find_map(|key| key.collator_version.as_deref().filter(|version| *version != COLLATOR_VERSION))
    }

    pub fn is_primary(&self) -> bool {
        self.constraint.as_ref().is_some_and(|constraint| constraint.primary)
    }

    /// `pg_index.indisunique`, which is true of a deferrable constraint's index too.
    pub fn is_declared_unique(&self) -> bool {
        self.unique || self.constraint.is_some()
    }

    /// The key expressions, then the predicate.
    pub fn expressions(&self) -> impl Iterator<Item = &Sql> {
        let keys = self.keys.iter().filter_map(|key| match &key.source {
            KeySource::Expression(sql) => Some(sql),
            KeySource::Column(_) => None,
        });
        keys.chain(&self.predicate)
    }
}
