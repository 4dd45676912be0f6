//! The tables in which the catalog is kept. They are ordinary heaps, shared by all databases, and queries can
//! read them. A column may be added at the end of one; anything else is a new format.

use std::sync::Arc;

use cottle_storage::SegmentId;
use cottle_types::{Oid, RecordFormat, Type};

use crate::{PG_CATALOG, Table, TableColumn, TableKind};

/// In the order in which a new data directory makes their heaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SystemTable {
    Database,
    Schema,
    Table,
    Column,
    Check,
    Index,
    IndexKey,
    Sequence,
    Type,
    Label,
    Statistics,
}

const FIRST_OID: u32 = 9000;

impl SystemTable {
    pub const ALL: [Self; 11] = [
        Self::Database,
        Self::Schema,
        Self::Table,
        Self::Column,
        Self::Check,
        Self::Index,
        Self::IndexKey,
        Self::Sequence,
        Self::Type,
        Self::Label,
        Self::Statistics,
    ];

    /// Every row starts with its database, its object's OID, and its position among that object's rows.
    fn layout(self) -> (&'static str, &'static [(&'static str, Type)]) {
        use Type as T;
        match self {
            Self::Database => ("cottle_database", &[("name", T::TEXT)]),
            Self::Schema => ("cottle_schema", &[("name", T::TEXT)]),
            Self::Table => (
                "cottle_table",
                &[
                    ("schema", T::OID),
                    ("name", T::TEXT),
                    ("row_type", T::OID),
                    ("row_array_type", T::OID),
                    ("heap", T::INT8),
                    ("query", T::TEXT),
                    ("search_path", T::OID_ARRAY),
                    ("depends_on", T::OID_ARRAY),
                ],
            ),
            Self::Column => (
                "cottle_column",
                &[
                    ("name", T::TEXT),
                    ("type", T::BYTEA),
                    ("typmod", T::INT4),
                    ("not_null", T::BOOL),
                    ("default_expression", T::TEXT),
                    ("missing", T::BYTEA),
                    ("generation", T::INT2),
                    ("dropped", T::BOOL),
                ],
            ),
            Self::Check => ("cottle_check", &[("name", T::TEXT), ("expression", T::TEXT)]),
            Self::Index => (
                "cottle_index",
                &[
                    ("schema", T::OID),
                    ("name", T::TEXT),
                    ("on_table", T::OID),
                    ("tree", T::INT8),
                    ("included", T::INT4_ARRAY),
                    ("predicate", T::TEXT),
                    ("is_unique", T::BOOL),
                    ("nulls_not_distinct", T::BOOL),
                    ("is_primary", T::BOOL),
                ],
            ),
            Self::IndexKey => (
                "cottle_index_key",
                &[
                    ("column_position", T::INT4),
                    ("expression", T::TEXT),
                    ("descending", T::BOOL),
                    ("nulls_first", T::BOOL),
                ],
            ),
            Self::Sequence => (
                "cottle_sequence",
                &[
                    ("schema", T::OID),
                    ("name", T::TEXT),
                    ("type", T::BYTEA),
                    ("heap", T::INT8),
                    ("start", T::INT8),
                    ("increment", T::INT8),
                    ("minimum", T::INT8),
                    ("maximum", T::INT8),
                    ("cycle", T::BOOL),
                    ("owner_table", T::OID),
                    ("owner_column", T::INT4),
                ],
            ),
            Self::Type => {
                ("cottle_type", &[("schema", T::OID), ("name", T::TEXT), ("array_type", T::OID), ("is_enum", T::BOOL)])
            }
            Self::Label => ("cottle_label", &[("name", T::TEXT), ("label", T::OID), ("sort_order", T::FLOAT8)]),
            Self::Statistics => (
                "cottle_statistics",
                &[
                    ("table_rows", T::FLOAT8),
                    ("null_fraction", T::FLOAT8),
                    ("average_width", T::INT4),
                    ("distinct_values", T::FLOAT8),
                    ("correlation", T::FLOAT8),
                    ("common_values", T::BYTEA),
                    ("common_shares", T::FLOAT8_ARRAY),
                    ("histogram", T::BYTEA),
                ],
            ),
        }
    }

    fn columns(self) -> impl Iterator<Item = (&'static str, Type)> {
        [("database", Type::OID), ("oid", Type::OID), ("position", Type::INT4)]
            .into_iter()
            .chain(self.layout().1.iter().copied())
    }

    pub fn format(self) -> RecordFormat {
        RecordFormat::new(&self.columns().map(|(_, ty)| ty).collect::<Vec<_>>())
    }

    pub fn definition(self, heap: SegmentId) -> Arc<Table> {
        let oid = FIRST_OID + self as u32 * 3;
        Arc::new(Table {
            oid: Oid(oid),
            schema: PG_CATALOG,
            name: self.layout().0.into(),
            kind: TableKind::Stored { heap, temporary: false, system: true },
            row_type: Oid(oid + 1),
            row_array_type: Oid(oid + 2),
            columns: self.columns().map(|(name, ty)| TableColumn::new(name, ty)).collect(),
            checks: Vec::new(),
        })
    }
}
