//! Whether what a path finds can depend on the session's time zone, in which case no index may hold it.
//!
//! It can where a date or time is converted to a given type, and where one with a zone may be compared with one without.

use cottle_types::interrupt::descend;
use cottle_types::{Array, Column, Result, Row, Type, as_text};

use super::{Method, Node, Path, Predicate, Step};
use crate::json::binary::Jsonb;

/// What is known of the items that a part of a path gives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Times {
    None,
    Zoned,
    Local,
    /// Only the document tells whether they have a zone.
    Either,
}

struct Survey<'a> {
    /// The names of the variables that are dates or times, with a zone and without.
    zoned: Array<'a>,
    local: Array<'a>,
    is_strict: bool,
    reads_zone: bool,
}

/// Whether a template has a field for a zone. What stands in double quotes is no field.
fn names_zone(template: &str) -> bool {
    let mut unquoted = template.split('"').step_by(2).map(str::to_ascii_uppercase);
    unquoted.any(|fields| fields.contains("TZ") || fields.contains("OF"))
}

impl Survey<'_> {
    /// `current` describes `@`.
    fn node(&mut self, node: &Node, current: Times) -> Result<Times> {
        descend()?;
        let has = |names: &Array<'_>, name: &str| names.iter().any(|it| !it.is_null() && it.bytes() == name.as_bytes());
        match node {
            Node::Current => return Ok(current),
            Node::Variable(name) if has(&self.zoned, name) => return Ok(Times::Zoned),
            Node::Variable(name) if has(&self.local, name) => return Ok(Times::Local),
            Node::Access(base, steps) => {
                let start = self.node(base, current)?;
                return steps.iter().try_fold(start, |times, step| self.step(step, times, current));
            }
            Node::Root | Node::Last | Node::Literal(_) | Node::Variable(_) => {}
            Node::Sign(_, operand) => self.nodes([&**operand], current)?,
            Node::Arithmetic(_, operands) => self.nodes(&**operands, current)?,
            Node::Predicate(predicate) => self.predicate(predicate, current)?,
        }
        Ok(Times::None)
    }

    fn nodes<'n>(&mut self, nodes: impl IntoIterator<Item = &'n Node>, current: Times) -> Result<()> {
        nodes.into_iter().try_for_each(|node| self.node(node, current).map(drop))
    }

    fn step(&mut self, step: &Step, input: Times, current: Times) -> Result<Times> {
        // In a lax path, what is no array stands for an array of itself.
        let element = if self.is_strict { Times::None } else { input };
        Ok(match step {
            Step::Filter(condition) => self.predicate(condition, input).map(|()| input)?,
            Step::Elements(subscripts) => {
                self.nodes(subscripts.iter().flat_map(|(from, to)| [from].into_iter().chain(to)), current)?;
                element
            }
            Step::AnyElement => element,
            Step::Descendants(0, _) => input,
            Step::Method(Method::Time(None), arguments) => match arguments.as_slice() {
                [Node::Literal(template)] if names_zone(as_text(Jsonb(template).payload())) => Times::Zoned,
                [] => Times::Either,
                _ => Times::Local,
            },
            Step::Method(Method::Time(Some(ty)), _) => {
                self.reads_zone = true;
                if matches!(*ty, Type::TIMETZ | Type::TIMESTAMPTZ) { Times::Zoned } else { Times::Local }
            }
            Step::Key(_) | Step::AnyKey | Step::Descendants(..) | Step::Method(..) => Times::None,
        })
    }

    fn predicate(&mut self, predicate: &Predicate, current: Times) -> Result<()> {
        descend()?;
        match predicate {
            Predicate::Or(operands) | Predicate::And(operands) => {
                operands.iter().try_for_each(|operand| self.predicate(operand, current))
            }
            Predicate::Not(inner) | Predicate::IsUnknown(inner) => self.predicate(inner, current),
            Predicate::Exists(node) | Predicate::LikeRegex { subject: node, .. } => self.nodes([node], current),
            Predicate::StartsWith(operands) => self.nodes(operands, current),
            Predicate::Compare(_, [left, right]) => {
                let sides = [self.node(left, current)?, self.node(right, current)?];
                self.reads_zone |= !sides.contains(&Times::None) && (sides[0] != sides[1] || sides[0] == Times::Either);
                Ok(())
            }
        }
    }
}

/// Takes a path, and the names of its variables that are times with a zone and without one.
pub(super) fn reads_zone(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let path = a.prepared::<Path>(0, &())?;
    let mut survey = Survey { zoned: a.array(1), local: a.array(2), is_strict: path.strict, reads_zone: false };
    survey.node(&path.root, Times::None)?;
    out.put(survey.reads_zone)
}
