//! The expressions of SQL/XML that have the form of a call.

use std::collections::HashSet;

use cottle_types::{Error, Result};

use crate::Parser;
use crate::syntax::*;

impl Parser<'_> {
    /// The call that starts with the next word, which is one of the keywords that begin with `xml`.
    pub(super) fn xml_call(&mut self) -> Result<Expr> {
        let position = self.position();
        let rule: fn(&mut Self) -> Result<Xml> = match self.word(0) {
            "xmlconcat" => |parser| parser.list(Self::expression).map(Xml::Concat),
            "xmlelement" => Self::xml_element,
            "xmlforest" => |parser| parser.list(Self::xml_item).map(Xml::Forest),
            "xmlparse" => Self::xml_parse,
            "xmlpi" => Self::xml_instruction,
            "xmlroot" => Self::xml_root,
            "xmlserialize" => Self::xml_serialize,
            "xmlexists" => return Err(self.unsupported("XMLEXISTS")),
            _ => return Err(self.unexpected()),
        };
        self.advance();
        Ok(ExprKind::Xml(Box::new(self.parenthesized(rule)?)).at(position))
    }

    fn xml_name(&mut self) -> Result<String> {
        self.expect("name")?;
        self.label()
    }

    /// Whether DOCUMENT comes next, and not CONTENT.
    fn document_or_content(&mut self) -> Result<bool> {
        self.eat_one_of(&[("document", true), ("content", false)]).ok_or_else(|| self.unexpected())
    }

    fn xml_item(&mut self) -> Result<XmlItem> {
        let value = self.expression()?;
        match (self.after("as", Self::label)?, &value.kind) {
            (Some(name), _) => Ok(XmlItem { value, name, is_named_by_column: false }),
            (None, ExprKind::Column(parts) | ExprKind::Star(parts)) if let Some(name) = parts.last().cloned() => {
                Ok(XmlItem { value, name, is_named_by_column: true })
            }
            _ => Err(Error::syntax("an XML attribute or element with no name must be a column").at(value.position)),
        }
    }

    fn xml_element(&mut self) -> Result<Xml> {
        let (name, mut attributes) = (self.xml_name()?, Vec::new());
        let mut has_content = self.eat_symbol(",");
        if has_content && self.symbol(1) == "(" && self.eat("xmlattributes") {
            attributes = self.parenthesized_list(Self::xml_item)?;
            has_content = self.eat_symbol(",");
        }
        let mut names = HashSet::new();
        if let Some(repeat) = attributes.iter().find(|attribute| !names.insert(&attribute.name)) {
            let message = format!("XML attribute name \"{}\" appears more than once", repeat.name);
            return Err(Error::syntax(message).at(repeat.value.position));
        }
        let content = if has_content { self.list(Self::expression)? } else { Vec::new() };
        Ok(Xml::Element { name, attributes, content })
    }

    fn xml_parse(&mut self) -> Result<Xml> {
        let (is_document, text) = (self.document_or_content()?, self.expression()?);
        let preserves_whitespace = !self.eat("strip whitespace") && self.eat("preserve whitespace");
        Ok(Xml::Parse { is_document, text, preserves_whitespace })
    }

    fn xml_instruction(&mut self) -> Result<Xml> {
        let target = self.xml_name()?;
        Ok(Xml::Instruction { target, data: self.eat_symbol(",").then(|| self.expression()).transpose()? })
    }

    fn xml_root(&mut self) -> Result<Xml> {
        let value = self.expression()?;
        self.expect_symbol(",")?;
        self.expect("version")?;
        let version = if self.eat("no value") { None } else { Some(self.expression()?) };
        let mut standalone = None;
        if self.eat_symbol(",") {
            self.expect("standalone")?;
            let choices =
                [("yes", XmlStandalone::Yes), ("no value", XmlStandalone::NoValue), ("no", XmlStandalone::No)];
            standalone = Some(self.eat_one_of(&choices).ok_or_else(|| self.unexpected())?);
        }
        Ok(Xml::Root { value, version, standalone })
    }

    fn xml_serialize(&mut self) -> Result<Xml> {
        let (is_document, value) = (self.document_or_content()?, self.expression()?);
        self.expect("as")?;
        let ty = self.type_name()?;
        Ok(Xml::Serialize { is_document, value, ty, indents: !self.eat("no indent") && self.eat("indent") })
    }
}
