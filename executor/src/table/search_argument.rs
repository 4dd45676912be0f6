//! A scan's predicate as a test on stored records, which is what a predicate lock locks.
//!
//! The test outlives the statement, and runs in writers' threads while they hold a page's latch. So it has only the
//! row, short constants and the functions that are declared safe there. Any other part is left out. Where the test
//! cannot tell, it says that the row may satisfy the predicate, which locks more rows and never fewer.

use std::sync::Arc;

use cottle_fiber::watch::unwatched;
use cottle_plan::{self as plan, Expr, ExprKind, Node, Operator};
use cottle_types::{
    Call, CompareOp, Error, FunctionHandle, Kind, RecordFormat, Type, Value, ValueSettings, compare_datums,
};

use super::record_format;
use crate::expression::Predicate;

/// The test runs on whatever stack the writer has.
const DEEPEST: usize = 32;

const MOST_TERMS: usize = 2048;

/// In bytes.
const LONGEST_CONSTANT: usize = 1024;

/// A function's time may grow with the product of its arguments' lengths, and its result with their sum.
const LONGEST_ARGUMENTS: usize = 240;

enum Term {
    /// What was left out.
    Unknown,
    Constant(Value),
    Field(usize),
    Compare(CompareOp, Type, Box<[Term; 2]>),
    InList(Type, Box<Term>, Vec<Term>),
    /// OR if `decisive` is true, else AND.
    Connect {
        decisive: bool,
        operands: Vec<Term>,
    },
    Not(Box<Term>),
    IsNull(Box<Term>),
    IsTrue(Box<Term>),
    Call {
        function: FunctionHandle,
        arguments: Vec<Term>,
        types: Vec<Type>,
        result: Type,
        typmod: i32,
    },
}

struct SearchArgument {
    conjuncts: Vec<Term>,
    format: RecordFormat,
    settings: ValueSettings,
}

/// `None` if every row may satisfy the predicate.
pub(super) fn search_argument(node: &Node, context: &crate::Context<'_>) -> Option<cottle_storage::Predicate> {
    let Operator::Scan(scan) = &node.operator else { return None };
    let mut translator = Translator { scan, parameters: context.parameters, terms: 0 };
    let conjuncts = Predicate::conjuncts(scan.predicate.as_ref()?).iter().map(|conjunct| translator.term(conjunct, 0));
    let conjuncts: Vec<Term> = conjuncts.filter(|term| !matches!(term, Term::Unknown)).collect();
    if conjuncts.is_empty() {
        return None;
    }
    let settings = ValueSettings::of(context.environment);
    let test = SearchArgument { conjuncts, format: record_format(&scan.table), settings };
    Some(Arc::new(move |record| unwatched(|| test.may_hold(record))))
}

fn is_short(value: &Value, longest: usize) -> bool {
    match value {
        Value::Bytes(bytes) => bytes.len() <= longest,
        Value::Numeric(number) => number.as_scaled().map_or(!number.is_finite(), |(_, scale)| scale <= 64),
        Value::Null | Value::Bool(_) | Value::Int(_) | Value::Float(_) => true,
    }
}

/// Whether two values are compared in one pass, with no descent into them and no look at the catalog.
fn is_flat(ty: Type) -> bool {
    !matches!(ty.kind, Kind::Array | Kind::Record | Kind::Jsonb | Kind::Enum | Kind::MULTIRANGE)
        && !ty.is_defined_range()
        && !ty.collation.reorders()
}

struct Translator<'a> {
    scan: &'a plan::Scan,
    parameters: &'a [Value],
    terms: usize,
}

impl Translator<'_> {
    fn term(&mut self, expr: &Expr, depth: usize) -> Term {
        self.terms += 1;
        if depth > DEEPEST || self.terms > MOST_TERMS {
            return Term::Unknown;
        }
        self.translate(expr, depth + 1).unwrap_or(Term::Unknown)
    }

    /// `None` if a part is left out that the whole cannot do without.
    fn translate(&mut self, expr: &Expr, depth: usize) -> Option<Term> {
        let constant = |value: &Value| is_short(value, LONGEST_CONSTANT).then(|| Term::Constant(value.clone()));
        let (scan, parameters) = (self.scan, self.parameters);
        let mut known = |operand: &Expr| Some(self.term(operand, depth)).filter(|term| !matches!(term, Term::Unknown));
        Some(match &expr.kind {
            ExprKind::Constant(value) => constant(value)?,
            ExprKind::Parameter(slot) => constant(parameters.get(*slot)?)?,
            ExprKind::Column(id) => {
                let field = scan.columns.iter().find(|column| column.1 == *id)?.0;
                is_short(&scan.table.columns[field].missing, LONGEST_CONSTANT).then_some(Term::Field(field))?
            }
            ExprKind::Relabel(operand) | ExprKind::Tentative(operand) => known(operand)?,
            ExprKind::Compare(op, sides) if is_flat(sides[0].ty) => {
                Term::Compare(*op, sides[0].ty, Box::new([known(&sides[0])?, known(&sides[1])?]))
            }
            ExprKind::InList(operand, list) if is_flat(operand.ty) => {
                Term::InList(operand.ty, known(operand)?.into(), list.iter().map(known).collect::<Option<_>>()?)
            }
            ExprKind::And(operands) | ExprKind::Or(operands) if operands.len() <= MOST_TERMS => Term::Connect {
                decisive: matches!(expr.kind, ExprKind::Or(_)),
                operands: operands.iter().map(|operand| self.term(operand, depth)).collect(),
            },
            ExprKind::Not(operand) => Term::Not(known(operand)?.into()),
            ExprKind::IsNull(operand) => Term::IsNull(known(operand)?.into()),
            ExprKind::IsTrue(operand) => Term::IsTrue(known(operand)?.into()),
            ExprKind::Call(function, arguments)
                if function.properties.safe_under_latch
                    && function.is_self_contained()
                    && arguments.iter().all(|argument| argument.ty.collation.is_plain()) =>
            {
                Term::Call {
                    function: function.clone(),
                    arguments: arguments.iter().map(known).collect::<Option<_>>()?,
                    types: arguments.iter().map(|argument| argument.ty).collect(),
                    result: expr.ty,
                    typmod: expr.typmod,
                }
            }
            _ => return None,
        })
    }
}

/// OR if `decisive` is true, else AND.
fn connect(decisive: bool, operands: impl Iterator<Item = Option<Value>>) -> Option<Value> {
    let mut result = Some(Value::Bool(!decisive));
    for operand in operands {
        match operand {
            Some(Value::Bool(value)) if value == decisive => return operand,
            Some(Value::Bool(_)) => {}
            _ => result = result.and(operand),
        }
    }
    result
}

impl SearchArgument {
    fn may_hold(&self, record: &[u8]) -> bool {
        self.conjuncts.iter().all(|conjunct| self.value(conjunct, record).is_none_or(|value| value.datum().bool()))
    }

    fn compare(&self, op: CompareOp, ty: Type, left: &Value, right: &Value) -> Option<Value> {
        if left.is_null() || right.is_null() {
            return Some(Value::Null);
        }
        if !is_short(left, usize::MAX) || !is_short(right, usize::MAX) {
            return None;
        }
        compare_datums(ty, &left.datum(), &right.datum(), &self.settings).ok().map(|ordering| op.holds(ordering).into())
    }

    /// `None` if it cannot be known.
    fn value(&self, term: &Term, record: &[u8]) -> Option<Value> {
        let value = |operand: &Term| self.value(operand, record);
        match term {
            Term::Unknown => None,
            Term::Constant(constant) => Some(constant.clone()),
            Term::Field(field) => {
                let mut refuse = |_: &[u8], _: &mut Vec<u8>| Err(Error::internal("the value is out of line"));
                self.format.decode_value(*field, record, &mut refuse).ok()
            }
            Term::Compare(op, ty, sides) => self.compare(*op, *ty, &value(&sides[0])?, &value(&sides[1])?),
            Term::InList(ty, operand, list) => {
                let operand = value(operand)?;
                connect(true, list.iter().map(|item| self.compare(CompareOp::Eq, *ty, &operand, &value(item)?)))
            }
            Term::Connect { decisive, operands } => connect(*decisive, operands.iter().map(value)),
            Term::Not(operand) => Some(value(operand)?.as_bool().map(|truth| !truth).into()),
            Term::IsNull(operand) => Some(value(operand)?.is_null().into()),
            Term::IsTrue(operand) => Some(value(operand)?.datum().bool().into()),
            Term::Call { function, arguments, types, result, typmod } => {
                let values = arguments.iter().map(value).collect::<Option<Vec<_>>>()?;
                let length: usize = values.iter().map(|value| value.datum().bytes().len()).sum();
                if length > LONGEST_ARGUMENTS || !values.iter().all(|value| is_short(value, length)) {
                    return None;
                }
                function.evaluate_values(&Call::new(&self.settings, types, *result).with_typmod(*typmod), &values).ok()
            }
        }
    }
}
