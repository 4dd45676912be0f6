//! The views of foreign data and of transforms, which Cottle lacks.

use super::Derived;
use crate::system::Readers;

const fn empty(name: &'static str, oid: u32, columns: &'static str) -> Derived {
    Derived { name, oid, readers: Readers::Everyone, columns, from: &["(SELECT) nothing WHERE false"] }
}

#[rustfmt::skip]
pub(super) const VIEWS: &[Derived] = &[
    empty("column_options", 14_040, "table_catalog name; table_schema name; table_name name; column_name name;
        option_name name; option_value varchar"),
    empty("foreign_data_wrapper_options", 14_088, "foreign_data_wrapper_catalog name; foreign_data_wrapper_name name;
        option_name name; option_value varchar"),
    empty("foreign_data_wrappers", 14_092, "foreign_data_wrapper_catalog name; foreign_data_wrapper_name name;
        authorization_identifier name; library_name varchar; foreign_data_wrapper_language varchar"),
    empty("foreign_server_options", 14_096, "foreign_server_catalog name; foreign_server_name name; option_name name;
        option_value varchar"),
    empty("foreign_servers", 14_100,
        "foreign_server_catalog name; foreign_server_name name; foreign_data_wrapper_catalog name;
        foreign_data_wrapper_name name; foreign_server_type varchar; foreign_server_version varchar;
        authorization_identifier name"),
    empty("foreign_table_options", 14_104,
        "foreign_table_catalog name; foreign_table_schema name; foreign_table_name name;
        option_name name; option_value varchar"),
    empty("foreign_tables", 14_108, "foreign_table_catalog name; foreign_table_schema name; foreign_table_name name;
        foreign_server_catalog name; foreign_server_name name"),
    empty("transforms", 14_672,
        "udt_catalog name; udt_schema name; udt_name name; specific_catalog name; specific_schema name;
        specific_name name; group_name name; transform_type varchar"),
    empty("user_mapping_options", 14_696,
        "authorization_identifier name; foreign_server_catalog name; foreign_server_name name;
        option_name name; option_value varchar"),
    empty("user_mappings", 14_700,
        "authorization_identifier name; foreign_server_catalog name; foreign_server_name name"),
];
