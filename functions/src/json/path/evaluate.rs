//! Follows a path through a document, depth first.

use std::borrow::Cow;
use std::cmp::Ordering;

use cottle_types::interrupt::{self, STEP, spend};
use cottle_types::{
    CompareOp, Environment, Error, Numeric, Oid, Result, Type, Value, as_text, bail, check_stack, error, input_text,
};
use smallvec::{SmallVec, smallvec};

use super::{LAST_LEVEL, Method, Node, Path, Predicate, Step, built, method};
use crate::json::Shape;
use crate::json::binary::{self, Jsonb};

/// One value in a sequence. A date or time is its JSON string with the SQL value beside it.
#[derive(Clone)]
pub(in crate::json) struct Item<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub time: Option<Box<(Type, Value)>>,
}

/// How much of what a path finds is of interest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::json) enum Wanted {
    All,
    /// Only whether there is anything.
    Any,
}

/// A sequence. Most have one item or none, and take no memory from the heap.
pub(super) type Items<'a> = SmallVec<[Item<'a>; 2]>;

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
        Item::new(truth.map_or(binary::NULL, |truth| if truth { binary::TRUE } else { binary::FALSE }).0)
    }

    /// The item as `jsonb`, in which a date or time is a string.
    #[inline]
    pub fn json(&self) -> Jsonb<'_> {
        Jsonb(&self.bytes)
    }

    /// `None` for a date or time.
    #[inline]
    pub fn shape(&self) -> Option<Shape> {
        self.time.is_none().then(|| self.json().shape())
    }

    /// Its value, if it is a JSON number.
    #[inline]
    pub fn as_number(&self) -> Option<Numeric> {
        (self.shape() == Some(Shape::Number)).then(|| self.json().number())
    }

    /// Its text, if it is a JSON string and no date or time.
    pub fn as_string(&self) -> Option<&str> {
        (self.shape() == Some(Shape::String)).then(|| as_text(self.json().payload()))
    }

    /// The value that `choose` finds within this one.
    #[inline]
    fn part(&self, choose: impl for<'j> FnOnce(Jsonb<'j>) -> Option<Jsonb<'j>>) -> Option<Item<'a>> {
        match self.bytes {
            Cow::Borrowed(bytes) => choose(Jsonb(bytes)).map(|part| Item::new(part.0)),
            Cow::Owned(_) => choose(self.json()).map(|part| Item::new(part.0.to_vec())),
        }
    }

    /// Visits an array's elements or an object's values.
    #[inline]
    fn each_child(&self, mut visit: impl FnMut(Item<'a>) -> Result<()>) -> Result<()> {
        match self.bytes {
            Cow::Borrowed(bytes) => Jsonb(bytes).values().try_for_each(|child| visit(Item::new(child.0))),
            Cow::Owned(_) => self.json().values().try_for_each(|child| visit(Item::new(child.0.to_vec()))),
        }
    }
}

/// Whether a silent search ends at this error, and a predicate becomes unknown.
pub(in crate::json) fn is_data_error(error: &Error) -> bool {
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
    let letters = lines.chars().chain(flags.contains('i').then_some('i'));
    crate::string::regex_matches(text, pattern, letters, environment)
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

    /// Appends the items that are wanted of a whole path, or of the operand of `exists`. A lax search for any item meets
    /// no error that lies beyond the first, and its sign passes over what is no number.
    pub fn find(self, node: &'a Node, wanted: Wanted, out: &mut Items<'a>) -> Result<()> {
        if wanted == Wanted::All || !self.is_lax {
            return self.run(node, out);
        } else if let Node::Sign(_, operand) = node {
            out.extend(self.unwrapped(operand)?.into_iter().find(|item| item.shape() == Some(Shape::Number)));
            return Ok(());
        }
        match self.run(node, out) {
            Err(error) if !out.is_empty() && is_data_error(&error) => Ok(()),
            outcome => outcome,
        }
    }

    /// Appends the sequence of items that a part of the path gives.
    pub fn run(self, node: &'a Node, out: &mut Items<'a>) -> Result<()> {
        if let Some(value) = self.only(node) {
            out.push(Item::new(value.0));
            return Ok(());
        }
        check_stack()?;
        match node {
            Node::Root => out.push(Item::new(self.root.0)),
            Node::Current => out.extend(self.current.cloned()),
            Node::Last => out.push(Item::number(&self.last.into())),
            Node::Literal(bytes) => out.push(Item::new(&bytes[..])),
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

    /// The one value that a node gives, if that can be read off at once: a literal, or keys that `@` or `$` has.
    #[inline]
    fn only(&self, node: &'a Node) -> Option<Jsonb<'a>> {
        let (base, steps) = if let Node::Access(base, steps) = node { (&**base, &steps[..]) } else { (node, &[][..]) };
        let start = match (base, self.current) {
            (Node::Root, _) => self.root,
            (Node::Literal(bytes), _) => Jsonb(bytes),
            (Node::Current, Some(&Item { bytes: Cow::Borrowed(bytes), time: None })) => Jsonb(bytes),
            _ => return None,
        };
        if !steps.iter().all(|step| matches!(step, Step::Key(_))) {
            return None;
        }
        steps.iter().try_fold(start, |value, step| match step {
            Step::Key(name) => value.member(name.as_bytes()),
            _ => None,
        })
    }

    fn variable(self, name: &str) -> Result<Item<'a>> {
        let member = |key: &[u8]| self.variables?.member(key).map(|value| Item::new(value.0));
        let Some(item) = member(name.as_bytes()) else {
            bail!(UNDEFINED_OBJECT, "could not find jsonpath variable \"{name}\"")
        };
        let oid = member(&super::type_key(name.as_bytes())).and_then(|oid| oid.as_number()?.to_i64());
        let Some((ty, text)) = oid.and_then(|oid| Type::from_oid(Oid(oid as u32))).zip(item.as_string()) else {
            return Ok(item);
        };
        // An instant that comes from SQL has no offset of its own, and is shown in UTC.
        Ok(method::time_item(self, (ty, input_text(ty, -1, text, self.environment)?), Some(0)))
    }

    fn all(self, node: &'a Node) -> Result<Items<'a>> {
        let mut items = Items::new();
        self.run(node, &mut items).map(|()| items)
    }

    /// In a lax path, an operand's arrays stand for their elements.
    fn unwrapped(self, node: &'a Node) -> Result<Items<'a>> {
        let (items, is_array) = (self.all(node)?, |item: &Item<'_>| item.shape() == Some(Shape::Array));
        if !self.is_lax || !items.iter().any(is_array) {
            return Ok(items);
        }
        let mut unwrapped = Items::new();
        for item in items {
            match is_array(&item) {
                true => item.each_child(|element| push(element, &mut unwrapped))?,
                false => unwrapped.push(item),
            }
        }
        Ok(unwrapped)
    }

    fn calculate(self, symbol: char, operands: &'a [Node; 2]) -> Result<Numeric> {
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

    fn mismatch(self, error: impl FnOnce() -> Error) -> Result<()> {
        if self.forgives { Ok(()) } else { Err(error()) }
    }

    /// Appends what the steps lead to from an item.
    fn follow(self, steps: &'a [Step], item: &Item<'a>, may_unwrap: bool, out: &mut Items<'a>) -> Result<()> {
        let Some((step, rest)) = steps.split_first() else { return push(item.clone(), out) };
        interrupt::descend()?;
        let unwraps = !matches!(
            step,
            Step::AnyElement | Step::Elements(_) | Step::Descendants(..) | Step::Method(Method::Type | Method::Size, _)
        );
        if unwraps && may_unwrap && self.is_lax && item.shape() == Some(Shape::Array) {
            return item.each_child(|element| self.follow(steps, &element, false, out));
        }
        let next = Evaluator { forgives: self.forgives || matches!(step, Step::Descendants(..)), ..self };
        self.step(step, item, |found| next.follow(rest, found, true, out))
    }

    /// Visits what one step leads to from an item.
    #[inline]
    fn step(self, step: &'a Step, item: &Item<'a>, mut visit: impl FnMut(&Item<'a>) -> Result<()>) -> Result<()> {
        let needs_array = || error!(SQL_JSON_ARRAY_NOT_FOUND, "this jsonpath accessor can only be applied to an array");
        match (step, item.shape()) {
            (Step::Key(name), _) => match item.part(|json| json.member(name.as_bytes())) {
                Some(found) => visit(&found),
                None => {
                    self.mismatch(|| error!(SQL_JSON_MEMBER_NOT_FOUND, "JSON value does not contain key \"{name}\""))
                }
            },
            (Step::AnyKey, Some(Shape::Object)) | (Step::AnyElement, Some(Shape::Array)) => {
                item.each_child(|child| visit(&child))
            }
            (Step::AnyKey, _) => self.mismatch(|| {
                error!(SQL_JSON_OBJECT_NOT_FOUND, "jsonpath wildcard member accessor can only be applied to an object")
            }),
            (Step::Method(Method::Size, _), Some(Shape::Array)) => {
                visit(&Item::number(&(item.json().len() as i64).into()))
            }
            (Step::AnyElement | Step::Elements(_) | Step::Method(Method::Size, _), shape)
                if !self.is_lax && shape != Some(Shape::Array) =>
            {
                self.mismatch(needs_array)
            }
            (Step::AnyElement, _) => visit(item),
            (Step::Elements(subscripts), _) => self.elements(subscripts, item)?.iter().try_for_each(visit),
            (Step::Filter(condition), _) => {
                let holds = Evaluator { current: Some(item), ..self }.test(condition)? == Some(true);
                if holds { visit(item) } else { Ok(()) }
            }
            (&Step::Descendants(first, last), _) => descend(item, 0, (first, last), &mut visit),
            (Step::Method(method, arguments), _) => self.call(*method, arguments, item)?.iter().try_for_each(visit),
        }
    }

    fn call(self, method: Method, arguments: &'a [Node], item: &Item<'a>) -> Result<Vec<Item<'a>>> {
        let mut values = Items::new();
        arguments.iter().try_for_each(|node| self.run(node, &mut values))?;
        method.apply(self, item, &values)
    }

    /// Identifies an object by its place in the document.
    pub fn identify(self, item: &Item<'_>) -> i64 {
        self.root.0.element_offset(&item.bytes[0]).unwrap_or(self.root.0.len()) as i64
    }

    /// The elements that some subscripts choose. What is not an array stands for an array of itself.
    fn elements(self, subscripts: &'a [(Node, Option<Node>)], item: &Item<'a>) -> Result<Items<'a>> {
        let is_array = item.shape() == Some(Shape::Array);
        let (last, mut found) = (if is_array { item.json().len() as i64 - 1 } else { 0 }, Items::new());
        let position = |node: &'a Node| {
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
                self.mismatch(|| error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of bounds"))?;
            }
            for index in from.max(0)..=to.min(last) {
                let element = item.part(|json| is_array.then(|| json.child(index as usize)));
                push(element.unwrap_or_else(|| item.clone()), &mut found)?;
            }
        }
        Ok(found)
    }

    /// `None` is unknown.
    fn test(self, predicate: &'a Predicate) -> Result<Option<bool>> {
        if let Predicate::Compare(op, [left, right]) = predicate
            && let Some(left) = self.only(left).filter(|value| value.shape().is_scalar())
            && let Some(right) = self.only(right).filter(|value| value.shape().is_scalar())
        {
            return Ok(compare_values(*op, left, right));
        }
        check_stack()?;
        let truth = match predicate {
            Predicate::Or(operands) => self.connect(operands, true),
            Predicate::And(operands) => self.connect(operands, false),
            Predicate::Not(inner) => Ok(self.test(inner)?.map(|truth| !truth)),
            Predicate::IsUnknown(inner) => Ok(Some(self.test(inner)?.is_none())),
            Predicate::Exists(node) => {
                let mut found = Items::new();
                self.find(node, Wanted::Any, &mut found).map(|()| Some(!found.is_empty()))
            }
            Predicate::Compare(op, [left, right]) => {
                self.any_pair(left, self.unwrapped(right), &|a, b| self.compare(*op, a, b))
            }
            Predicate::StartsWith([whole, start]) => self.any_pair(whole, self.all(start), &|a, b| {
                Ok(a.as_string().zip(b.as_string()).map(|(a, b)| a.starts_with(b)))
            }),
            Predicate::LikeRegex { subject, pattern, flags } => {
                self.any_pair(subject, Ok(smallvec![Item::truth(None)]), &|a, _| {
                    a.as_string().map(|text| like_regex(text, pattern, flags, self.environment)).transpose()
                })
            }
        };
        truth.or_else(|error| if is_data_error(&error) { Ok(None) } else { Err(error) })
    }

    /// OR if one `decisive` operand that is true decides, and AND if one that is false does.
    fn connect(self, [left, right]: &'a [Predicate; 2], decisive: bool) -> Result<Option<bool>> {
        Ok(match self.test(left)? {
            left if left == Some(decisive) => left,
            left => self.test(right)?.filter(|&right| right == decisive || left.is_some()),
        })
    }

    /// A lax path is content with one pair that passes; a strict one is unknown if any pair is.
    fn any_pair(
        self,
        left: &'a Node,
        right: Result<Items<'a>>,
        test: &dyn Fn(&Item<'a>, &Item<'a>) -> Result<Option<bool>>,
    ) -> Result<Option<bool>> {
        let (left, right, mut result) = (self.unwrapped(left)?, right?, Some(false));
        for a in &left {
            spend(STEP * right.len() + a.bytes.len())?;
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
        let is_null = |item: &Item<'_>| item.shape() == Some(Shape::Null);
        match (&a.time, &b.time) {
            (None, None) => Ok(compare_values(op, a.json(), b.json())),
            (Some(a), Some(b)) => Ok(method::compare_times(self, a, b)?.map(|ordering| op.holds(ordering))),
            _ => Ok((is_null(a) || is_null(b)).then_some(op == CompareOp::Ne)),
        }
    }
}

/// Compares two values that are no dates or times. `None` is unknown.
#[inline]
fn compare_values(op: CompareOp, a: Jsonb<'_>, b: Jsonb<'_>) -> Option<bool> {
    let ordering = match (a.shape(), b.shape()) {
        (Shape::Null, Shape::Null) => Ordering::Equal,
        (Shape::Null, _) | (_, Shape::Null) => return Some(op == CompareOp::Ne),
        (Shape::Number, Shape::Number) => a.number().cmp(&b.number()),
        (Shape::String, Shape::String) | (Shape::Boolean, Shape::Boolean) => a.0.cmp(b.0),
        _ => return None,
    };
    Some(op.holds(ordering))
}

/// Appends an item to a sequence, whose length the client chooses.
#[inline]
fn push<'a>(item: Item<'a>, items: &mut Items<'a>) -> Result<()> {
    cottle_types::check_size(items.len() * size_of::<Item<'_>>())?;
    items.push(item);
    Ok(())
}

fn descend<'a>(
    item: &Item<'a>,
    level: u32,
    (first, last): (u32, u32),
    visit: &mut dyn FnMut(&Item<'a>) -> Result<()>,
) -> Result<()> {
    interrupt::descend()?;
    let is_wanted_leaf = first == LAST_LEVEL && level > 0 && item.json().shape().is_scalar();
    if level >= first || is_wanted_leaf {
        visit(item)?;
    }
    if level < last { item.each_child(|child| descend(&child, level + 1, (first, last), visit)) } else { Ok(()) }
}
