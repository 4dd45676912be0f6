//! Reads a path.

use cottle_types::interrupt::descend;
use cottle_types::{CompareOp, Error, Numeric, Result, bail};

use super::{LAST_LEVEL, Method, Node, Path, Predicate, Step, built};
use crate::json::Shape;
use crate::json::binary::{self, Jsonb};

/// Bounds the depth of the tree, which is printed and dropped by recursion.
const MOST_OPERATIONS: usize = 2000;

/// A recursive descent over a path's text. It tracks where `@` and `last` are allowed, and how large the path is.
struct Parser<'a> {
    rest: &'a str,
    operations: usize,
    in_filter: bool,
    in_subscript: bool,
}

/// Parses the whole text of a path, which is lax unless it starts with `strict`.
pub(super) fn parse(text: &str) -> Result<Path> {
    let mut parser = Parser { rest: text, operations: 0, in_filter: false, in_subscript: false };
    let strict = !parser.keyword("lax") && parser.keyword("strict");
    if parser.peek().is_none() {
        return Err(Error::invalid_input("jsonpath", text));
    }
    let root = parser.disjunction()?;
    if parser.peek().is_some() { Err(parser.unexpected()) } else { Ok(Path { strict, root }) }
}

fn is_word_part(c: char) -> bool {
    !c.is_ascii_whitespace() && !"?%$.[]{}()|&!=<>@#,*:-+/\\\"".contains(c)
}

fn predicate(predicate: Predicate) -> Node {
    Node::Predicate(Box::new(predicate))
}

impl<'a> Parser<'a> {
    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_ascii_start();
        while let Some((_, after)) = self.rest.strip_prefix("/*").and_then(|comment| comment.split_once("*/")) {
            self.rest = after.trim_ascii_start();
        }
        self.rest.chars().next()
    }

    fn unexpected(&self) -> Error {
        Error::syntax(match self.rest.chars().next() {
            Some(found) => format!("syntax error at or near \"{found}\" of jsonpath input"),
            None => "syntax error at end of jsonpath input".into(),
        })
    }

    fn accept(&mut self, symbol: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, symbol: &str) -> Result<()> {
        if self.accept(symbol) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn next_word(&mut self) -> &'a str {
        self.peek();
        &self.rest[..self.rest.find(|c| !is_word_part(c)).unwrap_or(self.rest.len())]
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let word = self.next_word();
        word.eq_ignore_ascii_case(keyword) && self.accept(word)
    }

    fn count_operation(&mut self) -> Result<()> {
        self.operations += 1;
        if self.operations > MOST_OPERATIONS {
            bail!(STATEMENT_TOO_COMPLEX, "jsonpath has more than {MOST_OPERATIONS} operations");
        }
        descend()
    }

    fn condition(&self, node: Node) -> Result<Predicate> {
        if let Node::Predicate(predicate) = node { Ok(*predicate) } else { Err(self.unexpected()) }
    }

    fn value(&self, node: Node) -> Result<Node> {
        if matches!(node, Node::Predicate(_)) { Err(self.unexpected()) } else { Ok(node) }
    }

    fn operand(&mut self) -> Result<Node> {
        self.sum().and_then(|node| self.value(node))
    }

    fn connected(
        &mut self,
        symbol: &str,
        part: fn(&mut Self) -> Result<Node>,
        connect: fn(Box<[Predicate; 2]>) -> Predicate,
    ) -> Result<Node> {
        let mut left = part(self)?;
        while self.accept(symbol) {
            let right = part(self)?;
            left = predicate(connect(Box::new([self.condition(left)?, self.condition(right)?])));
        }
        Ok(left)
    }

    fn disjunction(&mut self) -> Result<Node> {
        self.connected("||", |parser| parser.connected("&&", Self::comparison, Predicate::And), Predicate::Or)
    }

    fn comparison(&mut self) -> Result<Node> {
        use CompareOp::*;
        if self.accept("!") {
            let negated = self.signed()?;
            return Ok(predicate(Predicate::Not(Box::new(self.condition(negated)?))));
        }
        let left = self.sum()?;
        let symbols = [("==", Eq), ("!=", Ne), ("<>", Ne), ("<=", Le), (">=", Ge), ("<", Lt), (">", Gt)];
        Ok(if let Some((_, op)) = symbols.into_iter().find(|(symbol, _)| self.accept(symbol)) {
            predicate(Predicate::Compare(op, [self.value(left)?, self.operand()?]))
        } else if self.keyword("starts") {
            match (self.keyword("with"), self.primary()?) {
                (true, Node::Literal(bytes)) if Jsonb(&bytes).shape() != Shape::String => return Err(self.unexpected()),
                (true, start @ (Node::Literal(_) | Node::Variable(_))) => {
                    predicate(Predicate::StartsWith([self.value(left)?, start]))
                }
                _ => return Err(self.unexpected()),
            }
        } else if self.keyword("like_regex") {
            let (pattern, flags) = (self.string()?, if self.keyword("flag") { self.string()? } else { String::new() });
            super::evaluate::like_regex("", &pattern, &flags, &cottle_types::PlainEnvironment)?;
            predicate(Predicate::LikeRegex { subject: self.value(left)?, pattern, flags })
        } else {
            left
        })
    }

    fn arithmetic(&mut self, symbols: &str, part: fn(&mut Self) -> Result<Node>) -> Result<Node> {
        let mut left = part(self)?;
        while let Some(symbol) = self.peek().filter(|symbol| symbols.contains(*symbol)) {
            self.rest = &self.rest[1..];
            let right = part(self)?;
            left = Node::Arithmetic(symbol, Box::new([self.value(left)?, self.value(right)?]));
        }
        Ok(left)
    }

    fn sum(&mut self) -> Result<Node> {
        self.arithmetic("+-", |parser| parser.arithmetic("*/%", Self::signed))
    }

    fn signed(&mut self) -> Result<Node> {
        self.count_operation()?;
        let Some(sign @ ('+' | '-')) = self.peek() else { return self.access() };
        self.rest = &self.rest[1..];
        Ok(match self.signed()? {
            Node::Literal(bytes) if Jsonb(&bytes).shape() == Shape::Number => {
                let number = Jsonb(&bytes).number();
                let number = if sign == '-' { number.negate() } else { number };
                Node::Literal(built(|out| binary::write_number(&number, out)).into())
            }
            operand => Node::Sign(sign, Box::new(self.value(operand)?)),
        })
    }

    fn access(&mut self) -> Result<Node> {
        let (base, mut steps) = match self.primary()? {
            Node::Access(base, steps) => (*base, steps),
            base => (base, Vec::new()),
        };
        while let Some(step) = self.step()? {
            self.count_operation()?;
            steps.push(step);
        }
        Ok(if steps.is_empty() { base } else { Node::Access(Box::new(base), steps) })
    }

    fn parenthesized(&mut self) -> Result<Node> {
        self.expect("(")?;
        let inner = self.disjunction()?;
        self.expect(")").map(|()| inner)
    }

    fn primary(&mut self) -> Result<Node> {
        let literal = |bytes: std::borrow::Cow<'_, [u8]>| Ok(Node::Literal(bytes.into()));
        match self.peek() {
            Some('(') => {
                let inner = self.parenthesized()?;
                match (self.keyword("is"), inner) {
                    (false, inner) => Ok(inner),
                    (true, Node::Predicate(inner)) if self.keyword("unknown") => {
                        Ok(predicate(Predicate::IsUnknown(inner)))
                    }
                    _ => Err(self.unexpected()),
                }
            }
            Some('"') => {
                self.string().and_then(|text| literal(built(|out| binary::write_string(text.as_bytes(), out))))
            }
            Some('0'..='9' | '.') => {
                self.number().and_then(|number| literal(built(|out| binary::write_number(&number, out))))
            }
            _ if self.accept("$") => match self.rest.starts_with(|c| c == '"' || is_word_part(c)) {
                true => self.name().map(Node::Variable),
                false => Ok(Node::Root),
            },
            _ if self.accept("@") => self
                .in_filter
                .then_some(Node::Current)
                .ok_or_else(|| Error::syntax("@ is not allowed in root expressions")),
            _ if self.keyword("last") => self
                .in_subscript
                .then_some(Node::Last)
                .ok_or_else(|| Error::syntax("LAST is allowed only in array subscripts")),
            _ if self.keyword("exists") => {
                self.parenthesized().and_then(|inner| Ok(predicate(Predicate::Exists(self.value(inner)?))))
            }
            _ => match self.next_word() {
                "null" if self.accept("null") => literal(binary::NULL.0.into()),
                word @ ("true" | "false") if self.accept(word) => {
                    literal(built(|out| binary::write_boolean(word == "true", out)))
                }
                _ => Err(self.unexpected()),
            },
        }
    }

    fn number(&mut self) -> Result<Numeric> {
        let (bytes, mut end) = (self.rest.as_bytes(), 0);
        let is_decimal = !matches!(bytes, [b'0', b'x' | b'X' | b'o' | b'O' | b'b' | b'B', ..]);
        while let Some(&byte) = bytes.get(end) {
            let is_point = byte == b'.' && is_decimal && !self.rest[..end].contains(['.', 'e', 'E']);
            let is_sign = matches!(byte, b'+' | b'-') && is_decimal && self.rest[..end].ends_with(['e', 'E']);
            if !(byte.is_ascii_alphanumeric() || byte == b'_' || is_point || is_sign) {
                break;
            }
            end += 1;
        }
        let text;
        (text, self.rest) = self.rest.split_at(end);
        match Numeric::parse(text) {
            Ok(number) if !matches!(bytes, [b'0', b'0'..=b'9' | b'_', ..] | [b'0', _, b'_', ..]) => Ok(number),
            Err(error) if error.state.as_str() == "22003" => Err(error),
            _ => Err(Error::syntax(format!("invalid numeric literal \"{text}\" in jsonpath input"))),
        }
    }

    /// A number that is written with no point or exponent.
    fn integer(&mut self, may_have_sign: bool) -> Result<Numeric> {
        let is_negative = may_have_sign && !self.accept("+") && self.accept("-");
        if !self.peek().is_some_and(|first| first.is_ascii_digit()) {
            return Err(self.unexpected());
        }
        let start = self.rest;
        let number = self.number()?;
        let written = &start[..start.len() - self.rest.len()];
        if written.contains(['.', 'e', 'E']) && !written.contains(['x', 'X']) {
            return Err(Error::syntax(format!("\"{written}\" is not an integer in jsonpath input")));
        }
        Ok(if is_negative { number.negate() } else { number })
    }

    fn string(&mut self) -> Result<String> {
        self.expect("\"")?;
        let text = self.characters(|c| c != '"')?;
        self.expect("\"").map(|()| text)
    }

    fn name(&mut self) -> Result<String> {
        match self.peek() {
            Some('"') => self.string(),
            Some(first) if is_word_part(first) || first == '\\' => self.characters(is_word_part),
            _ => Err(self.unexpected()),
        }
    }

    /// Characters and ECMAScript's escapes, for as long as they are `wanted`.
    fn characters(&mut self, wanted: fn(char) -> bool) -> Result<String> {
        let mut units = Vec::new();
        while let Some(c) = self.rest.chars().next().filter(|&c| c == '\\' || wanted(c)) {
            self.rest = &self.rest[c.len_utf8()..];
            match if c == '\\' {
                self.escape().ok_or_else(|| Error::syntax("invalid escape in jsonpath input"))?
            } else {
                c.into()
            } {
                0 => bail!(UNTRANSLATABLE_CHARACTER, "unsupported Unicode escape sequence"),
                code if let Some(c) = char::from_u32(code) => units.extend_from_slice(c.encode_utf16(&mut [0; 2])),
                surrogate => units.push(surrogate as u16),
            }
        }
        String::from_utf16(&units)
            .map_err(|_| cottle_types::error!(INVALID_TEXT_REPRESENTATION, "Unicode surrogates must come in pairs"))
    }

    fn escape(&mut self) -> Option<u32> {
        let letter = self.rest.chars().next()?;
        self.rest = &self.rest[letter.len_utf8()..];
        let digits;
        (digits, self.rest) = match letter {
            'x' => self.rest.split_at_checked(2)?,
            'u' if let Some(braced) = self.rest.strip_prefix('{') => braced.split_once('}')?,
            'u' => self.rest.split_at_checked(4)?,
            _ => return Some("btnvfr".find(letter).map_or(letter.into(), |index| 8 + index as u32)),
        };
        u32::from_str_radix(digits, 16).ok().filter(|&code| code <= char::MAX.into() && !digits.starts_with('+'))
    }

    fn step(&mut self) -> Result<Option<Step>> {
        Ok(Some(if self.accept("?") {
            let outer = std::mem::replace(&mut self.in_filter, true);
            let condition = self.parenthesized()?;
            self.in_filter = outer;
            Step::Filter(self.condition(condition)?)
        } else if self.accept("[") {
            let step = if self.accept("*") { Step::AnyElement } else { self.subscripts()? };
            self.expect("]").map(|()| step)?
        } else if !self.accept(".") {
            return Ok(None);
        } else if self.accept("**") {
            self.levels()?
        } else if self.accept("*") {
            Step::AnyKey
        } else {
            self.key_or_method()?
        }))
    }

    fn subscripts(&mut self) -> Result<Step> {
        let (outer, mut subscripts) = (std::mem::replace(&mut self.in_subscript, true), Vec::new());
        while subscripts.is_empty() || self.accept(",") {
            subscripts.push((self.operand()?, self.keyword("to").then(|| self.operand()).transpose()?));
        }
        self.in_subscript = outer;
        Ok(Step::Elements(subscripts))
    }

    fn levels(&mut self) -> Result<Step> {
        let level = |parser: &mut Self| match parser.keyword("last") {
            true => Ok(LAST_LEVEL),
            false => parser
                .integer(false)?
                .to_i64()
                .and_then(|level| level.try_into().ok())
                .ok_or_else(|| parser.unexpected()),
        };
        if !self.accept("{") {
            return Ok(Step::Descendants(0, LAST_LEVEL));
        }
        let first = level(self)?;
        let last = if self.keyword("to") { level(self)? } else { first };
        self.expect("}").map(|()| Step::Descendants(first, last))
    }

    fn key_or_method(&mut self) -> Result<Step> {
        let is_bare = self.peek() != Some('"');
        let name = self.name()?;
        let Some((method, shape, most)) = Method::named(&name).filter(|_| is_bare && self.accept("(")) else {
            return Ok(Step::Key(name));
        };
        let mut arguments = Vec::new();
        while !self.accept(")") {
            if arguments.len() == most || !(arguments.is_empty() || self.accept(",")) {
                return Err(self.unexpected());
            }
            arguments.push(Node::Literal(
                match shape {
                    Shape::String => {
                        self.string().map(|text| built(|out| binary::write_string(text.as_bytes(), out)))?
                    }
                    _ => self.integer(method == Method::Decimal).map(|n| built(|out| binary::write_number(&n, out)))?,
                }
                .into(),
            ));
        }
        Ok(Step::Method(method, arguments))
    }
}
