//! Works out which key ranges of an index a scan's predicates allow: System R's search arguments.

use cottle_types::{CompareOp, PatternSyntax, Semantics, Type, Value};

use super::selectivity::Estimator;
use crate::intrinsic::{Intrinsic, like_bounds};
use crate::plan::column_set::Bits;
use crate::plan::{Expr, ExprKind, KeyBound, KeyMatch, KeyRange};

/// The most ranges that ORs are multiplied out into.
const MOST_RANGES: usize = 64;

/// A search skips over a key only if each of its values has at least this many rows, and it has no more than so many.
const ROWS_PER_SKIP: f64 = 64.0;
const MOST_SKIPS: f64 = 20_000.0;

/// What one predicate says about one key.
#[derive(Clone, Copy)]
struct Argument<'e> {
    key: usize,
    test: Test<'e>,
    /// The predicate's index, if the test says all that it does.
    predicate: Option<usize>,
}

#[derive(Clone, Copy)]
enum Test<'e> {
    Compare(CompareOp, &'e Expr),
    Truth(bool),
    Null,
    OneOf(&'e [Expr]),
    ElementOf(&'e Expr),
}

/// The ranges to search, and what searching them achieves.
pub(super) struct Search {
    pub ranges: Vec<KeyRange>,
    /// The predicates that hold for every entry found.
    pub satisfied: Bits,
    /// The share of the index that is read.
    pub share: f64,
    pub descents: f64,
    /// Every key is matched with one value, in the only range.
    pub exact: bool,
}

pub(super) struct Matcher<'e> {
    pub keys: &'e [Expr],
    /// Whether a long key is kept only as a digest. Then there is no order, and what is found must be tested.
    pub is_digested: bool,
    pub estimator: &'e Estimator<'e>,
}

impl<'e> Matcher<'e> {
    /// The narrowest search for the predicates, or `None` if they say nothing that a search can use.
    pub fn search(&self, predicates: &'e [Expr]) -> Option<Search> {
        let simple: Vec<Argument> =
            (0..).zip(predicates).filter_map(|(index, predicate)| self.argument(predicate, Some(index))).collect();
        let mut best = self.union(std::slice::from_ref(&simple));
        for predicate in predicates.iter().filter(|predicate| matches!(predicate.kind, ExprKind::Or(_))) {
            let mut cases = self.cases(predicate);
            cases.iter_mut().for_each(|case| case.extend(&simple));
            best = best.into_iter().chain(self.union(&cases)).min_by(|a, b| a.share.total_cmp(&b.share));
        }
        best
    }

    fn argument(&self, condition: &'e Expr, predicate: Option<usize>) -> Option<Argument<'e>> {
        let is_value = |expr: &Expr| !expr.uses(self.estimator.local) && !expr.is_volatile();
        let (operand, test) = match &condition.kind {
            ExprKind::Compare(CompareOp::Ne, _) => return None,
            ExprKind::Compare(op, pair) if is_value(&pair[1]) => (&pair[0], Test::Compare(*op, &pair[1])),
            ExprKind::Compare(op, pair) if is_value(&pair[0]) => (&pair[1], Test::Compare(op.commuted(), &pair[0])),
            ExprKind::InList(operand, list) => (&**operand, Test::OneOf(list)),
            ExprKind::InArray(pair) if is_value(&pair[1]) => (&pair[0], Test::ElementOf(&pair[1])),
            ExprKind::IsNull(operand) => (&**operand, Test::Null),
            ExprKind::Not(operand) => (&**operand, Test::Truth(false)),
            _ => (condition, Test::Truth(true)),
        };
        if self.is_digested && matches!(test, Test::Compare(op, _) if op != CompareOp::Eq) {
            return None;
        }
        let predicate = predicate.filter(|_| !self.is_digested);
        let is_equality = !matches!(test, Test::Compare(op, _) if op != CompareOp::Eq);
        // Texts that are equal under a deterministic collation are equal in their bytes, and the other way round.
        let serves_equality = |key: &Expr| {
            (matches!(test, Test::Null) || key.ty.collation.is_deterministic()) && key.uncollated().is_same_key(operand)
        };
        let key = self.keys.iter().position(|key| key.is_same_key(operand) || (is_equality && serves_equality(key)))?;
        Some(Argument { key, test, predicate })
    }

    /// Sets of arguments, at least one of which holds whenever the condition does.
    fn cases(&self, condition: &'e Expr) -> Vec<Vec<Argument<'e>>> {
        match &condition.kind {
            ExprKind::Or(arms) if arms.len() <= MOST_RANGES => {
                let cases: Vec<_> = arms.iter().flat_map(|arm| self.cases(arm)).collect();
                if cases.len() > MOST_RANGES || cases.iter().any(Vec::is_empty) { vec![Vec::new()] } else { cases }
            }
            ExprKind::And(operands) => {
                operands.iter().fold(vec![Vec::new()], |cases, operand| match self.cases(operand) {
                    more if more.len() * cases.len() > MOST_RANGES => cases,
                    more => cases
                        .iter()
                        .flat_map(|case| more.iter().map(move |extra| [&case[..], extra].concat()))
                        .collect(),
                })
            }
            _ => vec![self.argument(condition, None).into_iter().collect()],
        }
    }

    fn union(&self, cases: &[Vec<Argument>]) -> Option<Search> {
        let mut searches = cases.iter().map(|case| self.range(case));
        let mut union = searches.next()??;
        for search in searches {
            let search = search?;
            union.satisfied = union.satisfied.iter().filter(|index| search.satisfied.contains(*index)).collect();
            union.ranges.extend(search.ranges);
            (union.share, union.descents, union.exact) =
                ((union.share + search.share).min(1.0), union.descents + search.descents, false);
        }
        Some(union)
    }

    /// How to pass over a key that has no values to look for, and the descents that this takes: one to find each of its
    /// values, and one to search within it. `None` unless a later key has arguments, and this one few values.
    fn skip(&self, position: usize, arguments: &[Argument], descents: f64) -> Option<(KeyMatch, f64)> {
        let next = arguments.iter().map(|argument| argument.key).filter(|key| *key > position).min()?;
        let key = Some(&self.keys[position]).filter(|_| !self.is_digested)?;
        let (table_rows, counts) =
            (self.estimator.table_rows(key)?, self.estimator.counted_values(&self.keys[position..next])?);
        let most = (table_rows / ROWS_PER_SKIP).min(MOST_SKIPS);
        // Among the entries of one prefix there are fewer rows for each value.
        let rows_per_value = table_rows / self.estimator.counted_values(&self.keys[..next])?;
        let any = KeyMatch::Any { ty: key.ty, most: 2 * most as usize };
        (descents * counts <= most && rows_per_value >= ROWS_PER_SKIP)
            .then(|| (any, 2.0 * self.estimator.distinct(key)))
    }

    /// One range: values for as many leading keys as have them or can be skipped, then bounds on the next.
    fn range(&self, arguments: &[Argument]) -> Option<Search> {
        if arguments.iter().all(|argument| argument.key != 0) {
            self.skip(0, arguments, 1.0)?;
        }
        let (estimator, mut range, mut shares) = (self.estimator, KeyRange::default(), Vec::new());
        let mut matched_keys = Vec::new();
        let mut search =
            Search { ranges: Vec::new(), satisfied: Bits::default(), share: 1.0, descents: 1.0, exact: true };
        for (position, key) in self.keys.iter().enumerate() {
            let on_key = || arguments.iter().filter(move |argument| argument.key == position);
            let matched = on_key().filter_map(|argument| Some((self.values(key, argument.test)?, argument.predicate)));
            // Lists for several keys multiply.
            let matched = matched.filter(|((_, _, count), _)| {
                position == 0 || count * search.descents <= 1000.0 || *count == 1.0 || search.descents == 1.0
            });
            if let Some(((values, share, count), predicate)) =
                matched.min_by(|((_, a, _), _), ((_, b, _), _)| a.total_cmp(b))
            {
                shares.push(share);
                matched_keys.push(key);
                search.share = estimator.together(&matched_keys, &shares);
                search.descents *= count;
                search.exact &= matches!(values, KeyMatch::Equal(_));
                predicate.into_iter().for_each(|predicate| search.satisfied.insert(predicate));
                range.prefix.push(values);
                continue;
            }
            if let Some((any, descents)) = self.skip(position, arguments, search.descents)
                && (on_key().next().is_none() || self.is_narrower(position + 1, arguments))
            {
                (search.descents, search.exact) = (search.descents * descents, false);
                range.prefix.push(any);
                continue;
            }
            let mut bound = |exclusive: CompareOp, inclusive: CompareOp| {
                on_key().find_map(|argument| match argument.test {
                    Test::Compare(op, value) if op == exclusive || op == inclusive => {
                        argument.predicate.into_iter().for_each(|predicate| search.satisfied.insert(predicate));
                        Some(KeyBound { value: value.clone(), inclusive: op == inclusive })
                    }
                    _ => None,
                })
            };
            (range.lower, range.upper) = (bound(CompareOp::Gt, CompareOp::Ge), bound(CompareOp::Lt, CompareOp::Le));
            let [lower, upper] = [&range.lower, &range.upper].map(|bound| bound.as_ref().map(|bound| &bound.value));
            search.share *= self.bounded(key, lower, upper);
            search.exact = false;
            break;
        }
        search.ranges.push(range);
        Some(search)
    }

    /// Whether a key's arguments leave far fewer entries than the bounds on the key before it do.
    fn is_narrower(&self, position: usize, arguments: &[Argument]) -> bool {
        const FACTOR: f64 = 8.0;
        FACTOR * self.share_on(position, arguments) < self.share_on(position - 1, arguments)
    }

    /// The share of the entries that pass the arguments on one key.
    fn share_on(&self, position: usize, arguments: &[Argument]) -> f64 {
        let tests = || arguments.iter().filter(|argument| argument.key == position).map(|argument| argument.test);
        let bound = |ops: [CompareOp; 2]| {
            tests().find_map(|test| {
                if let Test::Compare(op, value) = test { ops.contains(&op).then_some(value) } else { None }
            })
        };
        let key = &self.keys[position];
        let bounded = self.bounded(key, bound([CompareOp::Gt, CompareOp::Ge]), bound([CompareOp::Lt, CompareOp::Le]));
        tests().filter_map(|test| Some(self.values(key, test)?.1)).fold(bounded, f64::min)
    }

    /// The share of the entries between two bounds.
    fn bounded(&self, key: &Expr, lower: Option<&Expr>, upper: Option<&Expr>) -> f64 {
        match (lower, upper) {
            (Some(low), Some(high)) => self.estimator.between(key, low, high),
            (Some(low), None) => self.estimator.compared(key, CompareOp::Ge, low),
            (None, Some(high)) => self.estimator.compared(key, CompareOp::Le, high),
            (None, None) => 1.0,
        }
    }

    /// The values that a test gives a key, the share of rows that have them, and how many they are.
    fn values(&self, key: &Expr, test: Test) -> Option<(KeyMatch, f64, f64)> {
        let estimator = self.estimator;
        let equal = |value: Expr| {
            let share = estimator.compared(key, CompareOp::Eq, &value);
            (KeyMatch::Equal(value), share, 1.0)
        };
        Some(match test {
            Test::Compare(CompareOp::Eq, value) => equal(value.clone()),
            Test::Compare(..) => return None,
            Test::Truth(value) => equal(Expr::truth(value)),
            Test::Null => (KeyMatch::Null, estimator.null(key), 1.0),
            Test::OneOf(list) => (KeyMatch::OneOf(list.to_vec()), estimator.one_of(key, list), list.len() as f64),
            Test::ElementOf(array) => {
                (KeyMatch::ElementOf(array.clone()), estimator.element_of(key, array), estimator.array_length(array))
            }
        })
    }
}

/// The operand and the pattern of a LIKE over text.
pub(super) fn like_parts(condition: &Expr) -> Option<(&Expr, &Expr)> {
    const LIKE: Semantics = Semantics::Match { syntax: PatternSyntax::Like, negated: false, ignores_case: false };
    match &condition.kind {
        ExprKind::Call(function, arguments) if function.is(LIKE) => match &arguments[..] {
            [operand, pattern] if operand.ty.shares_keys_with(Type::TEXT) => Some((operand, pattern)),
            _ => None,
        },
        _ => None,
    }
}

/// The bounds that a LIKE pattern's fixed start puts on its operand. They hold for any pattern.
pub(super) fn prefix_bounds(operand: &Expr, pattern: &Expr) -> Vec<Expr> {
    let known = pattern.as_constant().and_then(Value::as_str).map(like_bounds);
    let bound = |op, intrinsic: Intrinsic, side: usize| {
        let value = match known.as_ref().map(|bounds| std::str::from_utf8(&bounds[side])) {
            Some(Ok(text)) => Expr::constant(text, Type::TEXT),
            _ => intrinsic.call(vec![pattern.clone()], Type::TEXT),
        };
        Expr::compare(op, operand.clone(), value)
    };
    vec![bound(CompareOp::Ge, Intrinsic::LikeStart, 0), bound(CompareOp::Lt, Intrinsic::LikeEnd, 1)]
}
