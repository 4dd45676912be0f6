//! Follows a path through a document, depth first.

use std::borrow::Cow;
use std::cmp::Ordering;

use cottle_types::{
    CompareOp, Environment, Error, Numeric, Oid, Result, Type, Value, as_text, bail, check_stack, error, input_text,
};

use super::{LAST_LEVEL, Method, Node, Path, Predicate, Step, built, method};
use crate::json::Shape;
use crate::json::binary::{self, Jsonb};

/// One value in a sequence. A date or time is its JSON string with the SQL value beside it.
#[derive(Clone)]
pub(super) struct Item<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub time: Option<(Type, Value)>,
}

impl<'a> Item<'a> {
    /// An item that is no date or time, from its stored `jsonb` form.
    pub fn new(bytes: impl Into<Cow<'a, [u8]>>) -> Self {
        Item { bytes: bytes.into(), time: None }
    }

    /// An item that is a JSON number.
    pub fn number(number: &Numeric) -> Self {
        Item::new(built(|out| binary::write_number(number, out)))
    }

    /// An item that is a JSON string, even if its text spells a date.
    pub fn string(text: &str) -> Self {
        Item::new(built(|out| binary::write_string(text.as_bytes(), out)))
    }

    /// A predicate's outcome as an item. Unknown is JSON's null.
    pub fn truth(truth: Option<bool>) -> Self {
        Item::new(truth.map_or(binary::NULL.0.into(), |truth| built(|out| binary::write_boolean(truth, out))))
    }

    /// The item as `jsonb`, in which a date or time is a string.
    pub fn json(&self) -> Jsonb<'_> {
        Jsonb(&self.bytes)
    }

    /// `None` for a date or time.
    pub fn shape(&self) -> Option<Shape> {
        self.time.is_none().then(|| self.json().shape())
    }

    /// Its value, if it is a JSON number.
    pub fn as_number(&self) -> Option<Numeric> {
        (self.shape() == Some(Shape::Number)).then(|| self.json().number())
    }

    /// Its text, if it is a JSON string and no date or time.
    pub fn as_string(&self) -> Option<&str> {
        (self.shape() == Some(Shape::String)).then(|| as_text(self.json().payload()))
    }

    /// The values that `choose` finds within this one.
    fn parts(&self, choose: impl for<'j> Fn(Jsonb<'j>) -> Vec<Jsonb<'j>>) -> Vec<Item<'a>> {
        match self.bytes {
            Cow::Borrowed(bytes) => choose(Jsonb(bytes)).into_iter().map(|part| Item::new(part.0)).collect(),
            Cow::Owned(_) => choose(self.json()).into_iter().map(|part| Item::new(part.0.to_vec())).collect(),
        }
    }

    /// An array's elements or an object's values.
    fn children(&self) -> Vec<Item<'a>> {
        self.parts(|json| json.elements().chain(json.members().map(|member| member.1)).collect())
    }
}

/// Whether a silent search ends at this error, and a predicate becomes unknown.
pub(super) fn is_data_error(error: &Error) -> bool {
    error.state.class() == "22"
}

/// Whether the text matches a pattern under XQuery's flags, of which `x` is not supported.
pub(super) fn like_regex(text: &str, pattern: &str, flags: &str, environment: &dyn Environment) -> Result<bool> {
    if let Some(flag) = flags.chars().find(|&flag| !"ismxq".contains(flag)) {
        return Err(Error::syntax(format!("unrecognized flag character \"{flag}\" in LIKE_REGEX predicate")));
    }
    let lines = match (flags.contains('s'), flags.contains('m')) {
        _ if flags.contains('q') => "q",
        _ if flags.contains('x') => return Err(Error::unsupported("XQuery's \"x\" flag")),
        (true, true) => "w",
        (true, false) => "s",
        (false, true) => "n",
        (false, false) => "p",
    };
    crate::string::regex_matches(
        text,
        pattern,
        &[lines, if flags.contains('i') { "i" } else { "" }].concat(),
        environment,
    )
}

/// All that a part of a path is evaluated against: the document, the variables, the mode, `@` and `last`.
#[derive(Clone, Copy)]
pub(super) struct Evaluator<'a, 'c> {
    root: Jsonb<'a>,
    variables: Option<Jsonb<'a>>,
    pub environment: &'a dyn Environment,
    pub uses_zone: bool,
    is_lax: bool,
    /// Whether a step that does not fit the document finds nothing instead of failing.
    forgives: bool,
    /// `@`
    current: Option<&'c Item<'a>>,
    last: i64,
}

impl<'a> Evaluator<'a, '_> {
    /// The evaluator for the top of a path. `uses_zone` allows conversions that depend on the session's time zone.
    pub fn new(
        path: &Path,
        root: Jsonb<'a>,
        variables: Option<Jsonb<'a>>,
        uses_zone: bool,
        environment: &'a dyn Environment,
    ) -> Self {
        Evaluator {
            root,
            variables,
            environment,
            uses_zone,
            is_lax: !path.strict,
            forgives: !path.strict,
            current: None,
            last: 0,
        }
    }

    /// Appends the sequence of items that a part of the path gives.
    pub fn run(self, node: &Node, out: &mut Vec<Item<'a>>) -> Result<()> {
        check_stack()?;
        match node {
            Node::Root => out.push(Item::new(self.root.0)),
            Node::Current => out.extend(self.current.cloned()),
            Node::Last => out.push(Item::number(&self.last.into())),
            Node::Literal(bytes) => out.push(Item::new(bytes.clone())),
            Node::Variable(name) => out.push(self.variable(name)?),
            Node::Access(base, steps) => {
                self.all(base)?.iter().try_for_each(|item| self.follow(steps, item, true, out))?
            }
            Node::Predicate(predicate) => out.push(Item::truth(self.test(predicate)?)),
            Node::Arithmetic(symbol, operands) => out.push(Item::number(&self.calculate(*symbol, operands)?)),
            Node::Sign(sign, operand) => {
                for item in self.unwrapped(operand)? {
                    let Some(number) = item.as_number() else {
                        bail!(
                            SQL_JSON_NUMBER_NOT_FOUND,
                            "operand of unary jsonpath operator {sign} is not a numeric value"
                        )
                    };
                    out.push(Item::number(&if *sign == '-' { number.negate() } else { number }));
                }
            }
        }
        Ok(())
    }

    fn variable(self, name: &str) -> Result<Item<'a>> {
        let member = |key: &[u8]| self.variables?.member(key).map(|value| Item::new(value.0));
        let Some(item) = member(name.as_bytes()) else {
            bail!(UNDEFINED_OBJECT, "could not find jsonpath variable \"{name}\"")
        };
        let oid = member(&super::type_key(name.as_bytes())).and_then(|oid| oid.as_number()?.to_i64());
        let time = oid.and_then(|oid| Type::from_oid(Oid(oid as u32))).zip(item.as_string());
        let time = time.map(|(ty, text)| input_text(ty, -1, text, self.environment).map(|value| (ty, value)));
        Ok(Item { time: time.transpose()?, ..item })
    }

    fn all(self, node: &Node) -> Result<Vec<Item<'a>>> {
        let mut items = Vec::new();
        self.run(node, &mut items).map(|()| items)
    }

    /// In a lax path, an operand's arrays stand for their elements.
    fn unwrapped(self, node: &Node) -> Result<Vec<Item<'a>>> {
        let unwrap = |item: Item<'a>| {
            if self.is_lax && item.shape() == Some(Shape::Array) { item.children() } else { vec![item] }
        };
        Ok(self.all(node)?.into_iter().flat_map(unwrap).collect())
    }

    fn calculate(self, symbol: char, operands: &[Node; 2]) -> Result<Numeric> {
        let (left, right) = (self.unwrapped(&operands[0])?, self.unwrapped(&operands[1])?);
        let number = |items: &[Item<'_>], side: &str| match items {
            [only] if let Some(number) = only.as_number() => Ok(number),
            _ => bail!(
                SINGLETON_SQL_JSON_ITEM_REQUIRED,
                "{side} operand of jsonpath operator {symbol} is not a single numeric value"
            ),
        };
        let (left, right) = (number(&left, "left")?, number(&right, "right")?);
        match symbol {
            '+' => left.add(&right),
            '-' => left.subtract(&right),
            '*' => left.multiply(&right),
            '/' => left.divide(&right),
            _ => left.remainder(&right),
        }
    }

    fn mismatch(self, error: Error) -> Result<Vec<Item<'a>>> {
        if self.forgives { Ok(Vec::new()) } else { Err(error) }
    }

    fn follow(self, steps: &[Step], item: &Item<'a>, may_unwrap: bool, out: &mut Vec<Item<'a>>) -> Result<()> {
        check_stack()?;
        self.environment.check_interrupt()?;
        let Some((step, rest)) = steps.split_first() else {
            cottle_types::check_size(out.len() * size_of::<Item<'_>>())?;
            out.push(item.clone());
            return Ok(());
        };
        let unwraps = !matches!(
            step,
            Step::AnyElement | Step::Elements(_) | Step::Descendants(..) | Step::Method(Method::Type | Method::Size, _)
        );
        if unwraps && may_unwrap && self.is_lax && item.shape() == Some(Shape::Array) {
            return item.children().iter().try_for_each(|element| self.follow(steps, element, false, out));
        }
        let next = Evaluator { forgives: self.forgives || matches!(step, Step::Descendants(..)), ..self };
        self.step(step, item)?.iter().try_for_each(|found| next.follow(rest, found, true, out))
    }

    fn step(self, step: &Step, item: &Item<'a>) -> Result<Vec<Item<'a>>> {
        let needs_array = || error!(SQL_JSON_ARRAY_NOT_FOUND, "this jsonpath accessor can only be applied to an array");
        match (step, item.shape()) {
            (Step::Key(name), _) => match item.parts(|json| json.member(name.as_bytes()).into_iter().collect()) {
                found if found.is_empty() && !self.forgives => {
                    bail!(SQL_JSON_MEMBER_NOT_FOUND, "JSON value does not contain key \"{name}\"")
                }
                found => Ok(found),
            },
            (Step::AnyKey, Some(Shape::Object)) | (Step::AnyElement, Some(Shape::Array)) => Ok(item.children()),
            (Step::AnyKey, _) => self.mismatch(error!(
                SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath wildcard member accessor can only be applied to an object"
            )),
            (Step::Elements(subscripts), Some(Shape::Array)) => self.elements(subscripts, &item.children()),
            (Step::Method(Method::Size, _), Some(Shape::Array)) => {
                Ok(vec![Item::number(&(item.json().len() as i64).into())])
            }
            (Step::AnyElement | Step::Elements(_) | Step::Method(Method::Size, _), _) if !self.is_lax => {
                self.mismatch(needs_array())
            }
            (Step::AnyElement, _) => Ok(vec![item.clone()]),
            (Step::Elements(subscripts), _) => self.elements(subscripts, std::slice::from_ref(item)),
            (Step::Filter(condition), _) => {
                let holds = Evaluator { current: Some(item), ..self }.test(condition)? == Some(true);
                Ok(holds.then(|| item.clone()).into_iter().collect())
            }
            (&Step::Descendants(first, last), _) => {
                let mut found = Vec::new();
                descend(item, 0, (first, last), &mut found).map(|()| found)
            }
            (Step::Method(method, arguments), _) => {
                let arguments: Vec<Vec<Item<'_>>> =
                    arguments.iter().map(|node| self.all(node)).collect::<Result<_>>()?;
                method.apply(self, item, &arguments.concat())
            }
        }
    }

    /// Identifies an object by its place in the document.
    pub fn identify(self, item: &Item<'_>) -> i64 {
        self.root.0.element_offset(&item.bytes[0]).unwrap_or(self.root.0.len()) as i64
    }

    fn elements(self, subscripts: &[(Node, Option<Node>)], elements: &[Item<'a>]) -> Result<Vec<Item<'a>>> {
        let (last, mut found) = (elements.len() as i64 - 1, Vec::new());
        let position = |node: &Node| {
            let position = match (Evaluator { last, ..self }).all(node)?.as_slice() {
                [only] if let Some(number) = only.as_number() => {
                    number.truncate(0)?.to_i64().filter(|n| i32::try_from(*n).is_ok())
                }
                _ => None,
            };
            position
                .ok_or_else(|| error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is not a single integer"))
        };
        for (from, to) in subscripts {
            let from = position(from)?;
            let to = to.as_ref().map_or(Ok(from), position)?;
            if from < 0 || from > to || to > last {
                self.mismatch(error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of bounds"))?;
            }
            found.extend((from.max(0)..=to.min(last)).map(|index| elements[index as usize].clone()));
        }
        Ok(found)
    }

    /// `None` is unknown.
    fn test(self, predicate: &Predicate) -> Result<Option<bool>> {
        check_stack()?;
        let truth = match predicate {
            Predicate::Or(operands) => self.connect(operands, true),
            Predicate::And(operands) => self.connect(operands, false),
            Predicate::Not(inner) => Ok(self.test(inner)?.map(|truth| !truth)),
            Predicate::IsUnknown(inner) => Ok(Some(self.test(inner)?.is_none())),
            Predicate::Exists(node) => {
                let mut found = Vec::new();
                let outcome = self.run(node, &mut found);
                if self.is_lax && !found.is_empty() {
                    Ok(Some(true))
                } else {
                    outcome.map(|()| Some(!found.is_empty()))
                }
            }
            Predicate::Compare(op, [left, right]) => {
                self.any_pair(left, self.unwrapped(right), &|a, b| self.compare(*op, a, b))
            }
            Predicate::StartsWith([whole, start]) => self.any_pair(whole, self.all(start), &|a, b| {
                Ok(a.as_string().zip(b.as_string()).map(|(a, b)| a.starts_with(b)))
            }),
            Predicate::LikeRegex { subject, pattern, flags } => {
                self.any_pair(subject, Ok(vec![Item::truth(None)]), &|a, _| {
                    a.as_string().map(|text| like_regex(text, pattern, flags, self.environment)).transpose()
                })
            }
        };
        truth.or_else(|error| if is_data_error(&error) { Ok(None) } else { Err(error) })
    }

    /// OR if one `decisive` operand that is true decides, and AND if one that is false does.
    fn connect(self, [left, right]: &[Predicate; 2], decisive: bool) -> Result<Option<bool>> {
        Ok(match self.test(left)? {
            left if left == Some(decisive) => left,
            left => self.test(right)?.filter(|&right| right == decisive || left.is_some()),
        })
    }

    /// A lax path is content with one pair that passes; a strict one is unknown if any pair is.
    fn any_pair(
        self,
        left: &Node,
        right: Result<Vec<Item<'a>>>,
        test: &dyn Fn(&Item<'a>, &Item<'a>) -> Result<Option<bool>>,
    ) -> Result<Option<bool>> {
        let (left, right, mut result) = (self.unwrapped(left)?, right?, Some(false));
        for a in &left {
            self.environment.check_interrupt()?;
            for b in &right {
                match test(a, b)? {
                    Some(false) => {}
                    truth if truth.is_some() == self.is_lax => return Ok(truth),
                    truth => result = truth,
                }
            }
        }
        Ok(result)
    }

    fn compare(self, op: CompareOp, a: &Item<'_>, b: &Item<'_>) -> Result<Option<bool>> {
        let ordering = match (a.shape(), b.shape()) {
            (Some(Shape::Null), Some(Shape::Null)) => Ordering::Equal,
            (Some(Shape::Null), _) | (_, Some(Shape::Null)) => return Ok(Some(op == CompareOp::Ne)),
            (Some(Shape::Number), Some(Shape::Number)) => a.as_number().cmp(&b.as_number()),
            (Some(Shape::String), Some(Shape::String)) | (Some(Shape::Boolean), Some(Shape::Boolean)) => {
                a.bytes.cmp(&b.bytes)
            }
            _ if let (Some(a), Some(b)) = (&a.time, &b.time) => {
                return Ok(method::compare_times(self, a, b)?.map(|ordering| op.holds(ordering)));
            }
            _ => return Ok(None),
        };
        Ok(Some(op.holds(ordering)))
    }
}

fn descend<'a>(item: &Item<'a>, level: u32, (first, last): (u32, u32), found: &mut Vec<Item<'a>>) -> Result<()> {
    check_stack()?;
    let is_wanted_leaf = first == LAST_LEVEL && level > 0 && item.json().shape().is_scalar();
    if level >= first || is_wanted_leaf {
        found.push(item.clone());
    }
    let children = if level < last { item.children() } else { Vec::new() };
    children.iter().try_for_each(|child| descend(child, level + 1, (first, last), found))
}
