//! Operators, by PostgreSQL's precedence.

use cottle_types::{Error, Result};

use crate::Parser;
use crate::syntax::{Expr, ExprKind, OperatorName, Quantifiable, Test, Xml};

/// From the loosest binding to the tightest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    /// BETWEEN, IN, LIKE and their kin.
    Membership,
    /// Every operator without a place of its own.
    Other,
    Addition,
    Multiplication,
    Power,
    TimeZone,
    Collate,
    Sign,
    Cast,
}

/// Where keywords such as AND or NOT belong to the enclosing rule, only a restricted expression may stand.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Breadth {
    Full,
    Restricted,
}

impl Parser<'_> {
    pub fn expression(&mut self) -> Result<Expr> {
        self.tighter_than(Precedence::Lowest, Breadth::Full)
    }

    /// An expression with no keyword operator outside parentheses, as in a column's DEFAULT.
    pub fn restricted_expression(&mut self) -> Result<Expr> {
        self.tighter_than(Precedence::Lowest, Breadth::Restricted)
    }

    fn tighter_than(&mut self, floor: Precedence, breadth: Breadth) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.prefixed(breadth)?;
            while let Some(precedence) = parser.infix_precedence(breadth).filter(|&next| next > floor) {
                left = parser.infix(left, precedence, breadth)?;
                parser.grow()?;
            }
            Ok(left)
        })
    }

    /// The right operand of an operator that does not associate: `a < b < c` is an error.
    fn last_operand(&mut self, precedence: Precedence, breadth: Breadth) -> Result<Expr> {
        let right = self.tighter_than(precedence, breadth)?;
        if self.infix_precedence(breadth) == Some(precedence) { Err(self.unexpected()) } else { Ok(right) }
    }

    fn prefixed(&mut self, breadth: Breadth) -> Result<Expr> {
        let position = self.position();
        if breadth == Breadth::Full && self.eat("not") {
            return Ok(ExprKind::Not(Box::new(self.tighter_than(Precedence::Not, breadth)?)).at(position));
        }
        let floor = match self.operator_precedence() {
            Some(Precedence::Addition) => Precedence::Sign,
            Some(Precedence::Other) => Precedence::Other,
            _ => return self.operand(),
        };
        let name = self.operator_name()?;
        let mut right = self.tighter_than(floor, breadth)?;
        if let ("-", ExprKind::Number { negative, .. }) = (&*name.symbol, &mut right.kind) {
            *negative = !*negative;
            return Ok(right);
        }
        Ok(ExprKind::Operator { name, left: None, right: Box::new(right) }.at(position))
    }

    fn operator_precedence(&self) -> Option<Precedence> {
        if !self.at_operator() {
            return (self.word(0) == "operator" && self.symbol(1) == "(").then_some(Precedence::Other);
        }
        Some(match self.symbol(0) {
            "=" | "<" | ">" | "<=" | ">=" | "<>" => Precedence::Comparison,
            "+" | "-" => Precedence::Addition,
            "*" | "/" | "%" => Precedence::Multiplication,
            "^" => Precedence::Power,
            _ => Precedence::Other,
        })
    }

    fn infix_precedence(&self, breadth: Breadth) -> Option<Precedence> {
        let is_membership = |ahead| match self.word(ahead) {
            "similar" => self.word(ahead + 1) == "to",
            word => matches!(word, "between" | "in" | "like" | "ilike"),
        };
        Some(match self.word(0) {
            "" if self.at_symbol("::") => Precedence::Cast,
            "" | "operator" => return self.operator_precedence(),
            "is" if self.at("is distinct") || self.at("is not distinct") => Precedence::Is,
            "is" if self.at("is document") || self.at("is not document") => Precedence::Is,
            _ if breadth == Breadth::Restricted => return None,
            // Before one of these a keyword is an output column's name.
            _ if (self.word(1) == "from" || self.symbol(1) == ",") && !self.at("isnull") && !self.at("notnull") => {
                return None;
            }
            "or" => Precedence::Or,
            "and" => Precedence::And,
            "is" | "isnull" | "notnull" => Precedence::Is,
            "not" if is_membership(1) => Precedence::Membership,
            "at" if matches!(self.word(1), "time" | "local") => Precedence::TimeZone,
            "collate" => Precedence::Collate,
            _ if is_membership(0) => Precedence::Membership,
            _ => return None,
        })
    }

    /// An operator's symbol, bare or as `OPERATOR(schema.symbol)`.
    pub(super) fn operator_name(&mut self) -> Result<OperatorName> {
        let wrapped = self.eat("operator");
        let mut schema = None;
        if wrapped {
            self.expect_symbol("(")?;
            if self.symbol(1) == "." {
                schema = Some(self.identifier()?.into());
                self.advance();
            }
        }
        if !self.at_operator() {
            return Err(self.unexpected());
        }
        let symbol = self.symbol(0);
        self.advance();
        if wrapped {
            self.expect_symbol(")")?;
        }
        Ok(OperatorName { schema, symbol: symbol.into() })
    }

    fn infix(&mut self, left: Expr, precedence: Precedence, breadth: Breadth) -> Result<Expr> {
        let position = self.position();
        match precedence {
            Precedence::Or => Ok(ExprKind::Or(self.chain(left, "or", precedence)?).at(position)),
            Precedence::And => Ok(ExprKind::And(self.chain(left, "and", precedence)?).at(position)),
            Precedence::Is => self.is_test(left, breadth),
            Precedence::Membership => self.membership(left),
            Precedence::TimeZone if self.eat("at local") => Ok(Expr::built_in_call("timezone", vec![left], position)),
            Precedence::TimeZone => {
                self.expect("at time zone")?;
                Ok(Expr::built_in_call("timezone", vec![self.tighter_than(precedence, breadth)?, left], position))
            }
            Precedence::Collate => {
                self.advance();
                Ok(ExprKind::Collate(Box::new(left), Box::new(self.name()?)).at(position))
            }
            Precedence::Cast => {
                self.advance();
                Ok(left.cast(self.type_name()?, position))
            }
            _ => {
                let name = self.operator_name()?;
                if self.at_quantifier() {
                    return self.quantified(left, name, position);
                }
                let right = match precedence {
                    Precedence::Comparison => self.last_operand(precedence, breadth)?,
                    _ => self.tighter_than(precedence, breadth)?,
                };
                Ok(ExprKind::Operator { name, left: Some(Box::new(left)), right: Box::new(right) }.at(position))
            }
        }
    }

    /// The operands of a run of ANDs or ORs, as one flat list however long it is.
    fn chain(&mut self, first: Expr, keyword: &str, precedence: Precedence) -> Result<Vec<Expr>> {
        let mut operands = vec![first];
        while self.eat(keyword) {
            operands.push(self.tighter_than(precedence, Breadth::Full)?);
        }
        Ok(operands)
    }

    fn is_test(&mut self, left: Expr, breadth: Breadth) -> Result<Expr> {
        let position = self.position();
        if let Some(negated) = self.eat_one_of(&[("isnull", false), ("notnull", true)]) {
            return Ok(ExprKind::Is { operand: Box::new(left), test: Test::Null, negated }.at(position));
        }
        self.expect("is")?;
        let negated = self.eat("not");
        let tests = [("null", Test::Null), ("true", Test::True), ("false", Test::False), ("unknown", Test::Unknown)];
        if let Some(test) = self.eat_one_of(&tests) {
            return Ok(ExprKind::Is { operand: Box::new(left), test, negated }.at(position));
        }
        if self.eat("distinct") {
            self.expect("from")?;
            let right = Box::new(self.last_operand(Precedence::Is, breadth)?);
            return Ok(ExprKind::IsDistinct { left: Box::new(left), right, negated }.at(position));
        }
        let test = if self.eat("document") {
            ExprKind::Xml(Box::new(Xml::IsDocument(left))).at(position)
        } else if self.eat("json") {
            self.json_test(left, position)
        } else {
            let arguments = std::iter::once(left).chain(self.normal_form()).collect();
            self.expect("normalized")?;
            Expr::built_in_call("is_normalized", arguments, position)
        };
        Ok(if negated { ExprKind::Not(Box::new(test)).at(position) } else { test })
    }

    /// The keyword of a Unicode normal form, as a string.
    pub(super) fn normal_form(&mut self) -> Option<Expr> {
        let position = self.position();
        let form = self.eat_one_of(&[("nfc", "NFC"), ("nfd", "NFD"), ("nfkc", "NFKC"), ("nfkd", "NFKD")])?;
        Some(ExprKind::String(form.into()).at(position))
    }

    fn membership(&mut self, left: Expr) -> Result<Expr> {
        let position = self.position();
        let negated = self.eat("not");
        if self.eat("between") {
            let symmetric = !self.eat("asymmetric") && self.eat("symmetric");
            let low = Box::new(self.restricted_expression()?);
            self.expect("and")?;
            let high = Box::new(self.last_operand(Precedence::Membership, Breadth::Full)?);
            return Ok(ExprKind::Between { operand: Box::new(left), low, high, negated, symmetric }.at(position));
        }
        if self.eat("in") {
            return self.in_list_or_query(left, negated, position);
        }
        let operators = [("like", "~~"), ("ilike", "~~*"), ("similar to", "~")];
        let operator = self.eat_one_of(&operators).ok_or_else(|| self.unexpected())?;
        let name = if negated { format!("!{operator}") } else { operator.into() };
        if operator != "~" && self.at_quantifier() {
            return self.quantified(left, name.as_str().into(), position);
        }
        let mut pattern = self.last_operand(Precedence::Membership, Breadth::Full)?;
        let escape = self.after("escape", |parser| parser.last_operand(Precedence::Membership, Breadth::Full))?;
        if operator == "~" || escape.is_some() {
            let function = if operator == "~" { "similar_to_escape" } else { "like_escape" };
            pattern = Expr::built_in_call(function, std::iter::once(pattern).chain(escape).collect(), position);
        }
        Ok(Expr::binary(&name, left, pattern, position))
    }

    fn in_list_or_query(&mut self, left: Expr, negated: bool, position: usize) -> Result<Expr> {
        let left = Box::new(left);
        let mut list = self.parenthesized_expressions()?;
        let single = list.len() == 1;
        let Some(Expr { kind: ExprKind::Subquery(query), .. }) =
            list.pop_if(|only| single && matches!(only.kind, ExprKind::Subquery(_)))
        else {
            return Ok(ExprKind::InList { operand: left, list, negated }.at(position));
        };
        let right = Quantifiable::Query(query);
        let any = ExprKind::Quantified { left, operator: "=".into(), all: false, right }.at(position);
        Ok(if negated { ExprKind::Not(Box::new(any)).at(position) } else { any })
    }

    fn at_quantifier(&self) -> bool {
        matches!(self.word(0), "any" | "some" | "all")
    }

    fn quantified(&mut self, left: Expr, operator: OperatorName, position: usize) -> Result<Expr> {
        let all = self.at("all");
        self.advance();
        let right = match <[Expr; 1]>::try_from(self.parenthesized_expressions()?) {
            Ok([Expr { kind: ExprKind::Subquery(query), .. }]) => Quantifiable::Query(query),
            Ok([array]) => Quantifiable::Array(Box::new(array)),
            Err(_) => return Err(Error::syntax("ANY and ALL take one array or one query").at(position)),
        };
        Ok(ExprKind::Quantified { left: Box::new(left), operator, all, right }.at(position))
    }
}
