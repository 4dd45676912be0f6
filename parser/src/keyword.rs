//! Which words PostgreSQL reserves, and how far.

/// Where an unquoted word may stand as a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reservation {
    /// Anywhere.
    None,
    /// As a column or a table, but not as a function or a type: it has syntax of its own there.
    ColumnOnly,
    /// As a function or a type only.
    FunctionOnly,
    /// Only after AS or a dot.
    Full,
}

#[rustfmt::skip]
pub fn reservation(word: &str) -> Reservation {
    match word {
        "all" | "analyse" | "analyze" | "and" | "any" | "array" | "as" | "asc" | "asymmetric" | "both" | "case"
        | "cast" | "check" | "collate" | "column" | "constraint" | "create" | "current_catalog" | "current_date"
        | "current_role" | "current_time" | "current_timestamp" | "current_user" | "default" | "deferrable" | "desc"
        | "distinct" | "do" | "else" | "end" | "except" | "false" | "fetch" | "for" | "foreign" | "from" | "grant"
        | "group" | "having" | "in" | "initially" | "intersect" | "into" | "lateral" | "leading" | "limit"
        | "localtime" | "localtimestamp" | "not" | "null" | "offset" | "on" | "only" | "or" | "order" | "placing"
        | "primary" | "references" | "returning" | "select" | "session_user" | "some" | "symmetric" | "system_user"
        | "table" | "then" | "to" | "trailing" | "true" | "union" | "unique" | "user" | "using" | "variadic" | "when"
        | "where" | "window" | "with" => Reservation::Full,
        "authorization" | "binary" | "collation" | "concurrently" | "cross" | "current_schema" | "freeze" | "full"
        | "ilike" | "inner" | "is" | "isnull" | "join" | "left" | "like" | "natural" | "notnull" | "outer"
        | "overlaps" | "right" | "similar" | "tablesample" | "verbose" => Reservation::FunctionOnly,
        "between" | "bigint" | "bit" | "boolean" | "char" | "character" | "coalesce" | "dec" | "decimal" | "exists"
        | "extract" | "float" | "greatest" | "grouping" | "inout" | "int" | "integer" | "interval" | "json"
        | "json_array" | "json_arrayagg" | "json_exists" | "json_object" | "json_objectagg" | "json_query"
        | "json_scalar" | "json_serialize" | "json_table" | "json_value" | "least" | "merge_action" | "national"
        | "nchar" | "none" | "normalize" | "nullif" | "numeric" | "out" | "overlay" | "position" | "precision"
        | "real" | "row" | "setof" | "smallint" | "substring" | "time" | "timestamp" | "treat" | "trim" | "values"
        | "varchar" | "xmlattributes" | "xmlconcat" | "xmlelement" | "xmlexists" | "xmlforest" | "xmlnamespaces"
        | "xmlparse" | "xmlpi" | "xmlroot" | "xmlserialize" | "xmltable" => Reservation::ColumnOnly,
        _ => Reservation::None,
    }
}

/// The words that have a meaning in PostgreSQL's grammar, and yet may stand anywhere as a name.
pub fn unreserved_keywords() -> impl Iterator<Item = &'static str> {
    include_str!("unreserved.txt").split_ascii_whitespace()
}

/// Whether a word names an output column only after AS.
#[rustfmt::skip]
pub fn needs_as(word: &str) -> bool {
    matches!(word,
        "array" | "as" | "char" | "character" | "create" | "day" | "except" | "fetch" | "filter" | "for" | "from"
        | "grant" | "group" | "having" | "hour" | "intersect" | "into" | "isnull" | "limit" | "minute" | "month"
        | "notnull" | "offset" | "on" | "order" | "over" | "overlaps" | "precision" | "returning" | "second" | "to"
        | "union" | "varying" | "where" | "window" | "with" | "within" | "without" | "year")
}

/// A name as SQL text: in quotes unless it reads back the same without them.
pub fn quote_identifier(name: &str) -> String {
    let plain = name.starts_with(|first: char| first.is_ascii_lowercase() || first == '_')
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if plain && reservation(name) == Reservation::None {
        name.into()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}
