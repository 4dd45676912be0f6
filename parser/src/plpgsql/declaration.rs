//! Blocks, with their declarations and exception handlers.

use cottle_types::{Error, Result, SqlState, error};

use super::{Block, BoundCursor, DeclaredType, Handler, Reader, StatementKind, condition_codes};
use crate::syntax::{Name, TypeName};

impl Reader<'_, '_> {
    /// `<<label>>`
    pub(super) fn label(&mut self) -> Result<Option<String>> {
        if !self.parser.eat_symbol("<<") {
            return Ok(None);
        }
        let label = self.parser.label()?;
        self.parser.expect_symbol(">>").map(|()| Some(label))
    }

    /// Leaves a block or a loop, whose label may be repeated here.
    pub(super) fn close_scope(&mut self) -> Result<()> {
        let (name, position) = (self.scopes.pop().and_then(|scope| scope.name), self.parser.position());
        if !self.parser.at_end() && Some(self.parser.label()?) != name {
            return Err(Error::syntax("the label at the end differs from that at the start").at(position));
        }
        Ok(())
    }

    pub(super) fn block(&mut self, name: Option<String>) -> Result<StatementKind> {
        let (label, mut variables) = (self.open_scope(name, false), Vec::new());
        if self.parser.at("declare") {
            while !self.parser.at("begin") {
                if !self.parser.eat("declare") {
                    variables.extend(self.declaration()?);
                    self.parser.expect_symbol(";")?;
                }
            }
        }
        self.parser.expect("begin")?;
        let (body, mut handlers, error_variables) = (self.statements()?, Vec::new(), self.variables.len());
        if self.parser.eat("exception") {
            for name in ["sqlstate", "sqlerrm"] {
                let variable = self.declare(name, DeclaredType::Given);
                self.variables[variable].constant = true;
            }
            while handlers.is_empty() || self.parser.at("when") {
                handlers.push(self.handler()?);
            }
        }
        self.parser.expect("end")?;
        self.close_scope()?;
        Ok(StatementKind::Block(Block { label, variables, body, handlers, error_variables }))
    }

    fn handler(&mut self) -> Result<Handler> {
        self.parser.expect("when")?;
        let mut conditions = Vec::new();
        while conditions.is_empty() || self.parser.eat("or") {
            if self.parser.eat("others") {
                conditions.push(None);
            } else {
                let condition = self.condition()?;
                conditions.extend(
                    condition_codes(&condition).map(SqlState::parse).chain(SqlState::parse(&condition).map(Some)),
                );
            }
        }
        self.parser.expect("then")?;
        Ok(Handler { conditions, body: self.statements()? })
    }

    /// A condition's name, or `SQLSTATE 'code'`.
    pub(super) fn condition(&mut self) -> Result<String> {
        let position = self.parser.position();
        if self.parser.eat("sqlstate") {
            let code = self.parser.string()?;
            return SqlState::parse(&code)
                .map(|_| code)
                .ok_or_else(|| Error::syntax("invalid SQLSTATE code").at(position));
        }
        let name = self.parser.label()?;
        if condition_codes(&name).next().is_none() {
            return Err(error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{name}\"").at(position));
        }
        Ok(name)
    }

    fn new_name(&mut self) -> Result<String> {
        let (position, name) = (self.parser.position(), self.parser.label()?);
        if self.scopes.last().is_some_and(|scope| scope.variables.iter().any(|(known, _)| *known == name)) {
            return Err(Error::syntax(format!("duplicate declaration of \"{name}\"")).at(position));
        }
        Ok(name)
    }

    /// Gives the variable, unless it is only another name for one.
    fn declaration(&mut self) -> Result<Option<usize>> {
        let (position, name) = (self.parser.position(), self.new_name()?);
        if self.parser.eat("alias for") {
            let names = self.dotted_names()?;
            let Some((place, _)) = self.resolve(&names).filter(|(place, _)| place.field.is_none()) else {
                return Err(error!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", names.join(".")).at(position));
            };
            self.name_variable(&name, place.variable);
            return Ok(None);
        }
        let scroll = self.parser.eat_one_of(&[("scroll", true), ("no scroll", false)]);
        if self.parser.eat("cursor") {
            let cursor = self.bound_cursor(&name, scroll)?;
            let variable = self.declare(&name, DeclaredType::Named(TypeName::built_in("refcursor", Vec::new(), 0)));
            self.variables[variable].cursor = Some(cursor);
            return Ok(Some(variable));
        }
        let (constant, ty) = (self.parser.eat("constant"), self.declared_type()?);
        let collation = crate::command::collation(self.parser)?;
        let not_null = self.parser.eat("not null");
        let has_default = self.parser.eat("default") || self.eat_assignment();
        let default = has_default.then(|| self.expression(&[";"])).transpose()?;
        if not_null && default.is_none() {
            let message = format!("variable \"{name}\" must have a default value, since it's declared NOT NULL");
            return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message).at(position));
        }
        let variable = self.declare(&name, ty);
        let declaration = &mut self.variables[variable];
        (declaration.constant, declaration.not_null, declaration.default) = (constant, not_null, default);
        declaration.collation = collation;
        Ok(Some(variable))
    }

    pub(super) fn eat_assignment(&mut self) -> bool {
        self.parser.eat_symbol(":=") || self.parser.eat_symbol("=")
    }

    fn bound_cursor(&mut self, name: &str, scroll: Option<bool>) -> Result<BoundCursor> {
        self.open_scope(Some(name.into()), false);
        let mut parameters = Vec::new();
        if self.parser.eat_symbol("(") {
            while parameters.is_empty() || self.parser.eat_symbol(",") {
                let (name, ty) = (self.new_name()?, self.declared_type()?);
                parameters.push(self.declare(&name, ty));
            }
            self.parser.expect_symbol(")")?;
        }
        if !self.parser.eat("is") {
            self.parser.expect("for")?;
        }
        let query = self.query(&[";"])?;
        self.scopes.pop();
        Ok(BoundCursor { parameters, scroll, query })
    }

    fn declared_type(&mut self) -> Result<DeclaredType> {
        let last = (0..).step_by(2).find(|ahead| self.parser.symbol(ahead + 1) != ".").unwrap_or(0);
        if self.parser.symbol(last + 1) != "%" {
            return self.parser.type_name().map(DeclaredType::Named);
        }
        let (position, mut names) = (self.parser.position(), self.dotted_names()?);
        self.parser.advance();
        let is_row =
            self.parser.eat_one_of(&[("rowtype", true), ("type", false)]).ok_or_else(|| self.parser.unexpected())?;
        let mut array = self.parser.eat("array");
        while self.parser.eat_symbol("[") {
            array = true;
            if self.parser.at_number() {
                self.parser.advance();
            }
            self.parser.expect_symbol("]")?;
        }
        let table = |names: Vec<String>| -> Result<Name> { self.parser.qualified(names, position) };
        match self.resolve(&names) {
            _ if is_row => Ok(DeclaredType::OfRow { table: table(names)?, array }),
            Some((place, _)) if place.field.is_none() => {
                Ok(DeclaredType::OfVariable { variable: place.variable, array })
            }
            _ if names.len() == 1 => {
                Err(error!(UNDEFINED_OBJECT, "variable \"{}\" does not exist", names[0]).at(position))
            }
            _ => Ok(DeclaredType::OfColumn { column: names.pop().unwrap_or_default(), table: table(names)?, array }),
        }
    }
}
