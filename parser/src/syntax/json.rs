//! JSON_TABLE and the SQL/JSON query functions, and the clauses that they share.

use super::{Expr, TypeName};

/// How a call was written that builds or serializes a document.
#[derive(Clone, Debug)]
pub struct JsonConstructor {
    pub keyword: String,
    pub returning: Option<TypeName>,
}

/// The functions that apply a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonFunction {
    Exists,
    Value,
    Query,
}

/// A call of one of them.
#[derive(Clone, Debug)]
pub struct JsonQuery {
    pub function: JsonFunction,
    pub document: Expr,
    pub path: Expr,
    /// PASSING.
    pub variables: Vec<(String, Expr)>,
    pub returning: Option<TypeName>,
    pub shaping: Option<JsonShaping>,
    /// ON EMPTY and ON ERROR.
    pub behaviours: [Option<JsonBehaviour>; 2],
}

#[derive(Clone, Debug)]
pub struct JsonTable {
    pub document: Expr,
    /// PASSING.
    pub variables: Vec<(String, Expr)>,
    pub rows: JsonRows,
    /// ERROR ON ERROR. Without it, a path that fails gives no rows.
    pub raises: bool,
}

#[derive(Clone, Debug)]
pub struct JsonPath {
    pub text: String,
    pub position: usize,
}

/// A row for each item that a path finds.
#[derive(Clone, Debug)]
pub struct JsonRows {
    pub path: JsonPath,
    pub name: Option<String>,
    pub columns: Vec<JsonColumn>,
}

#[derive(Clone, Debug)]
pub enum JsonColumn {
    Ordinality(String),
    Value(Box<JsonValue>),
    Nested(JsonRows),
}

#[derive(Clone, Debug)]
pub struct JsonValue {
    pub name: String,
    pub ty: TypeName,
    pub exists: bool,
    /// FORMAT JSON.
    pub formatted: bool,
    pub path: JsonPath,
    pub shaping: Option<JsonShaping>,
    /// ON EMPTY and ON ERROR.
    pub behaviours: [Option<JsonBehaviour>; 2],
}

/// What the WRAPPER and QUOTES clauses ask for together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonShaping {
    Plain,
    Wrapped,
    ConditionallyWrapped,
    Unquoted,
}

#[derive(Clone, Debug)]
pub enum JsonBehaviour {
    Error,
    Default(Box<Expr>),
    Null,
    Unknown,
    Truth(bool),
    EmptyArray,
    EmptyObject,
}

impl JsonFunction {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Exists => "json_exists",
            Self::Value => "json_value",
            Self::Query => "json_query",
        }
    }

    /// Whether it may have this behaviour ON EMPTY, or else ON ERROR.
    pub fn takes(self, behaviour: &JsonBehaviour, on_empty: bool) -> bool {
        match behaviour {
            _ if self == Self::Exists && on_empty => false,
            JsonBehaviour::Error => true,
            JsonBehaviour::Unknown | JsonBehaviour::Truth(_) => self == Self::Exists,
            JsonBehaviour::Null | JsonBehaviour::Default(_) => self != Self::Exists,
            JsonBehaviour::EmptyArray | JsonBehaviour::EmptyObject => self == Self::Query,
        }
    }
}

impl JsonRows {
    pub fn nested(&self) -> impl Iterator<Item = &JsonRows> {
        self.columns.iter().filter_map(|column| if let JsonColumn::Nested(rows) = column { Some(rows) } else { None })
    }
}

impl JsonShaping {
    /// The words among the options of a call.
    pub fn option(self) -> &'static str {
        ["", "WITH WRAPPER", "WITH CONDITIONAL WRAPPER", "OMIT QUOTES"][self as usize]
    }
}

impl JsonBehaviour {
    /// The text of the value that a keyword stands for, unless that is NULL.
    pub fn text(&self) -> Option<&'static str> {
        match self {
            Self::Truth(true) => Some("true"),
            Self::Truth(false) => Some("false"),
            Self::EmptyArray => Some("[]"),
            Self::EmptyObject => Some("{}"),
            _ => None,
        }
    }

    /// The words among the options of a call for those of ON EMPTY and ON ERROR that raise an error.
    pub fn options(behaviours: &[Option<Self>; 2]) -> [&'static str; 2] {
        let raises = |event: usize, words| if matches!(behaviours[event], Some(Self::Error)) { words } else { "" };
        [raises(0, "ERROR ON EMPTY"), raises(1, "ERROR ON ERROR")]
    }
}
