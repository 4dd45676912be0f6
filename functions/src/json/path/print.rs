//! Writes a path as PostgreSQL does.

use std::fmt::{Display, Formatter, Result};

use cottle_types::CompareOp;

use super::{LAST_LEVEL, Node, Path, Predicate, Step};
use crate::json::binary::Jsonb;
use crate::json::{Shape, text};

/// How tightly an operator holds its operands, loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Binding {
    Or,
    And,
    Comparison,
    Sum,
    Product,
    Sign,
    Atom,
}

/// A part of a path that knows how tightly it binds, and so where it needs parentheses.
trait Operation: Display {
    fn binding(&self) -> Binding;

    /// As the operand of an operator that binds so tightly.
    fn under(&self, outer: Binding) -> String {
        if self.binding() <= outer && self.binding() != Binding::Atom { format!("({self})") } else { self.to_string() }
    }
}

impl Operation for Node {
    fn binding(&self) -> Binding {
        match self {
            Node::Predicate(predicate) => predicate.binding(),
            Node::Arithmetic('+' | '-', _) => Binding::Sum,
            Node::Arithmetic(..) => Binding::Product,
            Node::Sign(..) => Binding::Sign,
            _ => Binding::Atom,
        }
    }
}

impl Operation for Predicate {
    fn binding(&self) -> Binding {
        match self {
            Predicate::Or(_) => Binding::Or,
            Predicate::And(_) => Binding::And,
            Predicate::Compare(..) | Predicate::StartsWith(_) => Binding::Comparison,
            _ => Binding::Atom,
        }
    }
}

fn quoted(text: &str) -> String {
    let mut out = Vec::new();
    text::write_string(text.as_bytes(), &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

fn infix(f: &mut Formatter<'_>, operands: &[impl Operation; 2], symbol: impl Display, binding: Binding) -> Result {
    write!(f, "{} {symbol} {}", operands[0].under(binding), operands[1].under(binding))
}

impl Display for Path {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(if self.strict { "strict " } else { "" })?;
        match &self.root {
            Node::Predicate(regex) if matches!(**regex, Predicate::LikeRegex { .. }) => write!(f, "({regex})"),
            root => f.write_str(&root.under(Binding::Atom)),
        }
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Node::Root => f.write_str("$"),
            Node::Current => f.write_str("@"),
            Node::Last => f.write_str("last"),
            Node::Variable(name) => write!(f, "${}", quoted(name)),
            Node::Literal(bytes) => f.write_str(&Jsonb(bytes).to_text(false).unwrap_or_default()),
            Node::Sign(sign, operand) => write!(f, "{sign}{}", operand.under(Binding::Sign)),
            Node::Arithmetic(symbol, operands) => infix(f, operands, symbol, self.binding()),
            Node::Predicate(predicate) => predicate.fmt(f),
            Node::Access(base, steps) => {
                match &**base {
                    Node::Literal(bytes) if Jsonb(bytes).shape() == Shape::Number => write!(f, "({base})"),
                    Node::Predicate(_) => write!(f, "({base})"),
                    _ => f.write_str(&base.under(Binding::Atom)),
                }?;
                steps.iter().try_for_each(|step| step.fmt(f))
            }
        }
    }
}

impl Display for Predicate {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Predicate::Or(operands) => infix(f, operands, "||", Binding::Or),
            Predicate::And(operands) => infix(f, operands, "&&", Binding::And),
            Predicate::Not(inner) => write!(f, "!({inner})"),
            Predicate::IsUnknown(inner) => write!(f, "({inner}) is unknown"),
            Predicate::Exists(inner) => write!(f, "exists ({inner})"),
            Predicate::Compare(CompareOp::Eq, operands) => infix(f, operands, "==", Binding::Comparison),
            Predicate::Compare(CompareOp::Ne, operands) => infix(f, operands, "!=", Binding::Comparison),
            Predicate::Compare(op, operands) => infix(f, operands, op.symbol(), Binding::Comparison),
            Predicate::StartsWith(operands) => infix(f, operands, "starts with", Binding::Comparison),
            Predicate::LikeRegex { subject, pattern, flags } => {
                write!(f, "{} like_regex {}", subject.under(Binding::Atom), quoted(pattern))?;
                let flags: String = "ismxq".chars().filter(|&flag| flags.contains(flag)).collect();
                if flags.is_empty() { Ok(()) } else { write!(f, " flag \"{flags}\"") }
            }
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let level = |level: u32| if level == LAST_LEVEL { "last".into() } else { level.to_string() };
        match self {
            Step::Key(name) => write!(f, ".{}", quoted(name)),
            Step::AnyKey => f.write_str(".*"),
            Step::AnyElement => f.write_str("[*]"),
            Step::Elements(subscripts) => {
                let subscript = |(from, to): &(Node, Option<Node>)| match to {
                    Some(to) => format!("{from} to {to}"),
                    None => from.to_string(),
                };
                write!(f, "[{}]", subscripts.iter().map(subscript).collect::<Vec<_>>().join(","))
            }
            Step::Descendants(0, LAST_LEVEL) => f.write_str(".**"),
            Step::Descendants(first, last) if first == last => write!(f, ".**{{{}}}", level(*first)),
            Step::Descendants(first, last) => write!(f, ".**{{{} to {}}}", level(*first), level(*last)),
            Step::Filter(condition) => write!(f, "?({condition})"),
            Step::Method(method, arguments) => {
                write!(f, ".{}({})", method.name(), arguments.iter().map(Node::to_string).collect::<Vec<_>>().join(","))
            }
        }
    }
}
