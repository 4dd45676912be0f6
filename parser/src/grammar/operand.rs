//! What operators apply to: literals, columns, calls, constructors, and anything in parentheses.

use cottle_types::{Error, Result};
use sqlparser::tokenizer::Token;

use crate::syntax::{Access, Expr, ExprKind, Subscript, TypeName};
use crate::token::string_value;
use crate::{Parser, Reservation, integer_value};

impl Parser<'_> {
    pub(super) fn operand(&mut self) -> Result<Expr> {
        let position = self.position();
        let kind = match self.token(0) {
            Token::Number(digits, _) => ExprKind::Number { digits: digits.clone(), negative: false },
            Token::SingleQuotedByteStringLiteral(digits) => ExprKind::Bits(format!("b{digits}")),
            Token::HexStringLiteral(digits) => ExprKind::Bits(format!("x{digits}")),
            Token::Placeholder(parameter) => {
                let number = parameter[1..]
                    .parse::<i32>()
                    .map_err(|_| Error::syntax("parameter number too large").at(position))?;
                self.advance();
                return self.accessed(ExprKind::Parameter(number.unsigned_abs()).at(position));
            }
            Token::Word(_) => return self.word_operand(),
            Token::LParen => return self.parenthesized_operand(),
            other => ExprKind::String(string_value(other).ok_or_else(|| self.unexpected())?.into()),
        };
        self.advance();
        Ok(kind.at(position))
    }

    /// `(a, ...)` or `(query)`. A query comes back as one [`ExprKind::Subquery`].
    pub(super) fn parenthesized_expressions(&mut self) -> Result<Vec<Expr>> {
        let position = self.position();
        let subquery = |query| vec![ExprKind::Subquery(Box::new(query)).at(position)];
        self.parenthesized(|parser| {
            if parser.at_query() {
                return parser.query().map(subquery);
            }
            // `((SELECT 1) UNION ...)` starts as `((SELECT 1) + ...)` does.
            match <[Expr; 1]>::try_from(parser.list(Self::expression)?) {
                Ok([Expr { kind: ExprKind::Subquery(first), .. }]) => parser.rest_of_query(*first).map(subquery),
                Ok(only) => Ok(only.into()),
                Err(list) => Ok(list),
            }
        })
    }

    fn parenthesized_operand(&mut self) -> Result<Expr> {
        let position = self.position();
        match <[Expr; 1]>::try_from(self.parenthesized_expressions()?) {
            Ok([only]) => self.accessed(only),
            Err(fields) => self.row(fields, false, position),
        }
    }

    fn row(&mut self, mut fields: Vec<Expr>, explicit: bool, position: usize) -> Result<Expr> {
        let keyword = self.position();
        if !self.eat("overlaps") {
            return Ok(ExprKind::Row { fields, explicit }.at(position));
        }
        self.eat("row");
        let right = self.parenthesized_list(Self::expression)?;
        if fields.len() != 2 || right.len() != 2 {
            return Err(Error::syntax("each side of OVERLAPS must have two values").at(keyword));
        }
        fields.extend(right);
        Ok(Expr::built_in_call("overlaps", fields, keyword))
    }

    fn word_operand(&mut self) -> Result<Expr> {
        let position = self.position();
        let reservation = self.reservation(0);
        if reservation != Some(Reservation::None) || self.at("double precision") {
            if let Some(kind) = self.keyword_operand()? {
                return Ok(kind.at(position));
            }
            if self.symbol(1) == "(" && self.eat("row") {
                let fields = self.parenthesized(|parser| parser.expressions_until(")"))?;
                return self.row(fields, true, position);
            }
            if let Some(special) = self.special_call()? {
                return Ok(special);
            }
            if let Some(literal) = self.standard_typed_literal()? {
                return Ok(literal);
            }
        }
        let names_routine = self.symbol(1) == "(" || string_value(self.token(1)).is_some();
        match reservation {
            Some(Reservation::Full) => return Err(self.unexpected()),
            Some(Reservation::FunctionOnly) if !names_routine => {
                self.advance();
                return Err(self.unexpected());
            }
            Some(Reservation::ColumnOnly) if names_routine => {
                return Ok(ExprKind::Column(vec![self.label()?]).at(position));
            }
            _ => {}
        }
        self.named_operand()
    }

    /// A column, a call, or a literal after its type's name.
    fn named_operand(&mut self) -> Result<Expr> {
        let position = self.position();
        let mut parts = vec![self.label()?];
        while self.eat_symbol(".") {
            if self.eat_symbol("*") {
                self.drop_database(&mut parts, 3, position)?;
                return Ok(ExprKind::Star(parts).at(position));
            }
            parts.push(self.label()?);
        }
        let mut ty = if self.at_symbol("(") {
            let call = self.call(self.qualified(parts, position)?)?;
            if !self.at_string() {
                return Ok(ExprKind::Call(Box::new(call)).at(position));
            }
            let modifier = |argument: &Expr| match &argument.kind {
                ExprKind::Number { digits, negative: false } => i32::try_from(integer_value(digits)?).ok(),
                _ => None,
            };
            let modifiers = call.arguments.iter().map(modifier).collect::<Option<_>>();
            TypeName { name: call.name, modifiers: modifiers.ok_or_else(|| self.unexpected())?, array: false }
        } else if self.at_string() {
            TypeName { name: self.qualified(parts, position)?, modifiers: Vec::new(), array: false }
        } else {
            self.drop_database(&mut parts, 4, position)?;
            return self.accessed(ExprKind::Column(parts).at(position));
        };
        // N'text' is a national character string.
        if ty.name.name == "n" && ty.name.schema.is_none() {
            ty = TypeName::built_in("bpchar", Vec::new(), position);
        }
        Ok(self.string_operand()?.cast(ty, position))
    }

    pub(super) fn string_operand(&mut self) -> Result<Expr> {
        let position = self.position();
        Ok(ExprKind::String(self.string()?).at(position))
    }

    fn keyword_operand(&mut self) -> Result<Option<ExprKind>> {
        let before_parenthesis = self.symbol(1) == "(";
        let rule: fn(&mut Self) -> Result<ExprKind> = match self.word(0) {
            "null" => |_| Ok(ExprKind::Null),
            "true" => |_| Ok(ExprKind::Bool(true)),
            "false" => |_| Ok(ExprKind::Bool(false)),
            "default" => |_| Ok(ExprKind::Default),
            "case" => Self::case,
            "cast" => |parser| {
                parser.parenthesized(|parser| {
                    let operand = Box::new(parser.expression()?);
                    parser.expect("as")?;
                    Ok(ExprKind::Cast(operand, Box::new(parser.type_name()?)))
                })
            },
            "exists" if before_parenthesis => {
                |parser| Ok(ExprKind::Exists(Box::new(parser.parenthesized(Self::query)?)))
            }
            "array" if before_parenthesis => {
                |parser| Ok(ExprKind::ArraySubquery(Box::new(parser.parenthesized(Self::query)?)))
            }
            "array" => Self::array_elements,
            _ => return Ok(None),
        };
        self.advance();
        rule(self).map(Some)
    }

    fn case(&mut self) -> Result<ExprKind> {
        let operand = if self.at("when") { None } else { Some(Box::new(self.expression()?)) };
        let mut branches = Vec::new();
        while branches.is_empty() || self.at("when") {
            self.expect("when")?;
            let condition = self.expression()?;
            self.expect("then")?;
            branches.push((condition, self.expression()?));
        }
        let otherwise = self.after("else", Self::expression)?.map(Box::new);
        self.expect("end")?;
        Ok(ExprKind::Case { operand, branches, otherwise })
    }

    fn array_elements(&mut self) -> Result<ExprKind> {
        self.expect_symbol("[")?;
        let elements = if self.at_symbol("[") {
            self.list(|parser| {
                let position = parser.position();
                Ok(parser.nested(Self::array_elements)?.at(position))
            })?
        } else {
            self.expressions_until("]")?
        };
        self.expect_symbol("]")?;
        Ok(ExprKind::Array(elements))
    }

    /// A list of expressions, which is empty if `close` comes at once.
    pub(super) fn expressions_until(&mut self, close: &str) -> Result<Vec<Expr>> {
        if self.at_symbol(close) { Ok(Vec::new()) } else { self.list(Self::expression) }
    }

    fn accessed(&mut self, mut base: Expr) -> Result<Expr> {
        while let Some(access) = self.access()? {
            let (position, last) = (base.position, matches!(access, Access::AllFields));
            base = ExprKind::Access(Box::new(base), access).at(position);
            if last {
                break;
            }
        }
        Ok(base)
    }

    /// A field selection or a run of subscripts, if one comes next.
    pub(super) fn access(&mut self) -> Result<Option<Access>> {
        let access = match self.symbol(0) {
            "." => {
                self.advance();
                if self.eat_symbol("*") { Access::AllFields } else { Access::Field(self.label()?) }
            }
            "[" => Access::Subscripts(self.subscripts()?),
            _ => return Ok(None),
        };
        self.grow()?;
        Ok(Some(access))
    }

    fn subscripts(&mut self) -> Result<Vec<Subscript>> {
        let mut subscripts = Vec::new();
        while self.eat_symbol("[") {
            let lower = if self.at_symbol(":") { None } else { Some(self.expression()?) };
            subscripts.push(match (lower, self.eat_symbol(":")) {
                (Some(index), false) => Subscript::Index(index),
                (lower, _) if self.at_symbol("]") => Subscript::Slice(lower, None),
                (lower, _) => Subscript::Slice(lower, Some(self.expression()?)),
            });
            self.expect_symbol("]")?;
        }
        Ok(subscripts)
    }
}
