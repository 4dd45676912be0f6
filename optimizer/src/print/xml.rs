//! The expressions of SQL/XML.

use cottle_parser::syntax::{Expr, ExprKind as Syntax, Xml, XmlItem, XmlStandalone};
use cottle_types::Type;

use super::Printer;
use super::expression::Parent;

fn document_or_content(is_document: bool) -> &'static str {
    if is_document { "DOCUMENT " } else { "CONTENT " }
}

impl Printer<'_> {
    pub(super) fn xml(&mut self, xml: &Xml) {
        match xml.keyword() {
            Some(keyword) => self.push(&format!("{}(", keyword.to_uppercase())),
            None => self.open(),
        }
        match xml {
            Xml::Concat(values) => self.exprs(values),
            Xml::Element { name, attributes, content } => self.xml_element(name, attributes, content),
            Xml::Forest(items) => self.list(items, ", ", Self::xml_item),
            Xml::Parse { is_document, text, preserves_whitespace } => {
                self.push(document_or_content(*is_document));
                self.expr(text);
                self.push(if *preserves_whitespace { " PRESERVE WHITESPACE" } else { " STRIP WHITESPACE" });
            }
            Xml::Instruction { target, data } => {
                self.push("NAME ");
                self.name(target);
                if let Some(data) = data {
                    self.push(", ");
                    self.expr(data);
                }
            }
            Xml::Root { value, version, standalone } => self.xml_root(value, version.as_ref(), *standalone),
            Xml::Serialize { is_document, value, ty, indents } => {
                self.push(document_or_content(*is_document));
                self.expr(value);
                let resolved = self.binder.type_name(ty).ok();
                let ty = resolved.map_or_else(|| ty.name.to_string(), |(ty, typmod)| self.type_name(ty, typmod));
                self.push(&format!(" AS {ty} {}", if *indents { "INDENT" } else { "NO INDENT" }));
            }
            Xml::IsDocument(value) => {
                self.operand(value, Parent::Other);
                self.push(" IS DOCUMENT");
                return self.close();
            }
        }
        self.push(")");
    }

    /// A value of any type. A literal is left without one.
    fn xml_value(&mut self, value: &Expr) {
        match value.kind {
            Syntax::Null => self.push("NULL::unknown"),
            Syntax::String(_) => self.literal(value, Type::UNKNOWN, -1),
            _ => self.unconverted(value),
        }
    }

    fn xml_item(&mut self, item: &XmlItem) {
        self.xml_value(&item.value);
        // Such a name is escaped when it is taken from a column, and would not be after AS.
        let is_special = item.name.contains(':') || item.name.to_ascii_lowercase().starts_with("xml");
        if !(item.is_named_by_column && is_special) {
            self.push(" AS ");
            self.name(&item.name);
        }
    }

    fn xml_element(&mut self, name: &str, attributes: &[XmlItem], content: &[Expr]) {
        self.push("NAME ");
        self.name(name);
        if !attributes.is_empty() {
            self.push(", XMLATTRIBUTES(");
            self.list(attributes, ", ", Self::xml_item);
            self.push(")");
        }
        for value in content {
            self.push(", ");
            self.xml_value(value);
        }
    }

    fn xml_root(&mut self, value: &Expr, version: Option<&Expr>, standalone: Option<XmlStandalone>) {
        self.expr(value);
        self.push(", VERSION ");
        match version.filter(|version| !matches!(version.kind, Syntax::Null)) {
            Some(version) => self.expr(version),
            None => self.push("NO VALUE"),
        }
        self.push(match standalone {
            None => "",
            Some(XmlStandalone::Yes) => ", STANDALONE YES",
            Some(XmlStandalone::No) => ", STANDALONE NO",
            Some(XmlStandalone::NoValue) => ", STANDALONE NO VALUE",
        });
    }
}
