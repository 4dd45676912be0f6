//! The expressions of SQL/XML.

use super::{Expr, TypeName};

#[derive(Clone, Debug)]
pub enum Xml {
    Concat(Vec<Expr>),
    Element {
        name: String,
        attributes: Vec<XmlItem>,
        content: Vec<Expr>,
    },
    Forest(Vec<XmlItem>),
    /// White space is kept whatever `preserves_whitespace` says, as in PostgreSQL.
    Parse {
        is_document: bool,
        text: Expr,
        preserves_whitespace: bool,
    },
    /// XMLPI.
    Instruction {
        target: String,
        data: Option<Expr>,
    },
    /// A version of `None` is NO VALUE. A `standalone` of `None` leaves the value's own.
    Root {
        value: Expr,
        version: Option<Expr>,
        standalone: Option<XmlStandalone>,
    },
    Serialize {
        is_document: bool,
        value: Expr,
        ty: TypeName,
        indents: bool,
    },
    IsDocument(Expr),
}

/// An attribute, or an element of a forest.
#[derive(Clone, Debug)]
pub struct XmlItem {
    pub value: Expr,
    pub name: String,
    /// Whether it has no AS, and so is named after the column that is its value.
    pub is_named_by_column: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XmlStandalone {
    Yes,
    No,
    NoValue,
}

impl Xml {
    /// The word before its parenthesis, if it has the form of a call.
    pub fn keyword(&self) -> Option<&'static str> {
        Some(match self {
            Xml::Concat(_) => "xmlconcat",
            Xml::Element { .. } => "xmlelement",
            Xml::Forest(_) => "xmlforest",
            Xml::Parse { .. } => "xmlparse",
            Xml::Instruction { .. } => "xmlpi",
            Xml::Root { .. } => "xmlroot",
            Xml::Serialize { .. } => "xmlserialize",
            Xml::IsDocument(_) => return None,
        })
    }
}
