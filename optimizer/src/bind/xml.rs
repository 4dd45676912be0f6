//! The expressions of SQL/XML, each as a call of a built-in whose name starts with `sql_`.

use cottle_parser::syntax::{self, Xml, XmlItem, XmlStandalone};
use cottle_types::{CastContext, Error, Result, Type, Value, bail};

use super::Binder;
use crate::plan::Expr;

fn xml_type() -> Result<Type> {
    Type::from_name("xml").ok_or_else(|| Error::internal("nothing has declared the type xml"))
}

impl<'a> Binder<'a> {
    pub(super) fn xml(&mut self, xml: &'a Xml) -> Result<Expr> {
        match xml {
            Xml::Concat(values) => {
                let values = values.iter().map(|value| self.typed(value, xml_type()?, "XMLCONCAT"));
                let values = values.collect::<Result<_>>()?;
                self.built_in_call("sql_xmlconcat", values)
            }
            Xml::Element { name, attributes, content } => {
                let count = Expr::constant(Value::Int(attributes.len() as i64), Type::INT4);
                let mut arguments = vec![count, self.xml_name(name, false)?];
                arguments.extend(self.xml_items(attributes)?);
                arguments.extend(self.exprs(content)?);
                self.built_in_call("sql_xmlelement", arguments)
            }
            Xml::Forest(items) => self.xml_items(items).and_then(|items| self.built_in_call("sql_xmlforest", items)),
            Xml::Parse { is_document, text, .. } => {
                let text = self.typed(text, Type::TEXT, "XMLPARSE")?;
                self.built_in_call("sql_xmlparse", vec![text, Expr::truth(*is_document)])
            }
            Xml::Instruction { target, data } => {
                let mut arguments = vec![self.xml_name(target, false)?];
                arguments.extend(data.as_ref().map(|data| self.typed(data, Type::TEXT, "XMLPI")).transpose()?);
                self.built_in_call("sql_xmlpi", arguments)
            }
            Xml::Root { value, version, standalone } => self.xml_root(value, version.as_ref(), *standalone),
            Xml::Serialize { is_document, value, ty, indents } => {
                let value = self.typed(value, xml_type()?, "XMLSERIALIZE")?;
                let (ty, typmod) = self.type_name(ty)?;
                if !self.can_coerce(Type::TEXT, ty, CastContext::Implicit) {
                    bail!(CANNOT_COERCE, "cannot cast XMLSERIALIZE result to {}", self.show(ty));
                }
                let arguments = vec![value, Expr::truth(*is_document), Expr::truth(*indents)];
                let text = self.built_in_call("sql_xmlserialize", arguments)?;
                self.coerce(text, ty, typmod, CastContext::Implicit)
            }
            Xml::IsDocument(value) => {
                let value = self.typed(value, xml_type()?, "IS DOCUMENT")?;
                self.built_in_call("sql_is_document", vec![value])
            }
        }
    }

    fn xml_name(&mut self, identifier: &str, is_of_column: bool) -> Result<Expr> {
        self.built_in_call("sql_xml_name", vec![Expr::constant(identifier, Type::TEXT), Expr::truth(is_of_column)])
    }

    /// Each item's name and then its value.
    fn xml_items(&mut self, items: &'a [XmlItem]) -> Result<Vec<Expr>> {
        let mut arguments = Vec::with_capacity(2 * items.len());
        for item in items {
            arguments.extend([self.xml_name(&item.name, item.is_named_by_column)?, self.expr(&item.value)?]);
        }
        Ok(arguments)
    }

    fn xml_root(
        &mut self,
        value: &'a syntax::Expr,
        version: Option<&'a syntax::Expr>,
        standalone: Option<XmlStandalone>,
    ) -> Result<Expr> {
        let value = self.typed(value, xml_type()?, "XMLROOT")?;
        let version = version.map(|version| self.typed(version, Type::TEXT, "XMLROOT")).transpose()?;
        let mut arguments = vec![value, version.unwrap_or_else(|| Expr::null(Type::TEXT))];
        arguments.extend(standalone.map(|standalone| match standalone {
            XmlStandalone::Yes => Expr::truth(true),
            XmlStandalone::No => Expr::truth(false),
            XmlStandalone::NoValue => Expr::null(Type::BOOL),
        }));
        self.built_in_call("sql_xmlroot", arguments)
    }
}
