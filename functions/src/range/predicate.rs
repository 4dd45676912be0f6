//! The operators that test how two ranges or multiranges lie, or whether one holds an element.

use cottle_types::interrupt::STEP;
use cottle_types::lift::each_row;
use cottle_types::range::{Bound, BoundOrder, Ranges, Span};
use cottle_types::{Body, Builder, Call, Column, Datum, Function, Kernel, Result, Semantics, Type, spend};

use super::algebra::{meets, precedes};

/// An operand that is not empty, with its outermost bounds decoded.
struct Operand<'a> {
    ranges: Ranges<'a>,
    hull: Span<'a>,
}

impl<'a> Operand<'a> {
    /// `None` if it is empty.
    #[inline]
    fn new(bytes: &'a [u8]) -> Option<Operand<'a>> {
        let ranges = Ranges::new(bytes);
        Some(Operand { hull: ranges.hull()?, ranges })
    }

    /// The first of its spans that does not end before `start`, or else the last.
    fn seek(&self, order: &BoundOrder<'_>, start: &Bound<'_>) -> Result<Span<'a>> {
        let (mut low, mut high) = (0, self.ranges.len() - 1);
        while low < high {
            let middle = low.midpoint(high);
            if order.bounds(&self.ranges.get(middle).upper, start)?.is_lt() {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(self.ranges.get(low))
    }

    /// Applies a test to the only one of its spans that can hold the start of `other`, or be the first to overlap it.
    #[inline]
    fn test_near(&self, order: &BoundOrder<'_>, other: &Span<'_>, test: SpanTest) -> Result<bool> {
        if self.ranges.len() == 1 {
            return test(order, &self.hull, other);
        }
        test(order, &self.seek(order, &other.lower)?, other)
    }

    /// Whether [`Operand::test_near`] gives `wanted` for some span of `other`.
    #[inline]
    fn finds(&self, order: &BoundOrder<'_>, other: &Operand<'_>, test: SpanTest, wanted: bool) -> Result<bool> {
        if other.ranges.len() == 1 {
            return Ok(self.test_near(order, &other.hull, test)? == wanted);
        }
        for span in other.ranges.iter() {
            spend(STEP)?;
            if self.test_near(order, &span, test)? == wanted {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

type SpanTest = fn(&BoundOrder<'_>, &Span<'_>, &Span<'_>) -> Result<bool>;

#[inline]
fn encloses(order: &BoundOrder<'_>, a: &Span<'_>, b: &Span<'_>) -> Result<bool> {
    Ok(order.bounds(&a.lower, &b.lower)?.is_le() && order.bounds(&a.upper, &b.upper)?.is_ge())
}

#[inline]
fn intersects(order: &BoundOrder<'_>, a: &Span<'_>, b: &Span<'_>) -> Result<bool> {
    Ok(!precedes(order, a, b)? && !precedes(order, b, a)?)
}

/// A column of ranges or multiranges. A constant one is decoded once.
struct Operands<'a> {
    column: &'a Column,
    current: Option<Operand<'a>>,
}

impl<'a> Operands<'a> {
    fn new(column: &'a Column) -> Operands<'a> {
        let is_fixed = column.is_constant() && !column.is_null(0);
        Operands { column, current: if is_fixed { Operand::new(column.bytes(0)) } else { None } }
    }

    /// The value of a row that is not NULL, unless it is empty.
    #[inline]
    fn get(&mut self, row: usize) -> Option<&Operand<'a>> {
        if !self.column.is_constant() {
            self.current = Operand::new(self.column.bytes(row));
        }
        self.current.as_ref()
    }
}

/// How two operands may lie.
#[derive(Clone, Copy)]
enum Relation {
    Contains,
    Overlaps,
    Precedes,
    EndsNoLater,
    StartsNoEarlier,
    Touches,
}

impl Relation {
    #[inline]
    fn holds(self, order: &BoundOrder<'_>, a: &Operand<'_>, b: &Operand<'_>) -> Result<bool> {
        match self {
            Relation::Contains => Ok(!a.finds(order, b, encloses, false)?),
            Relation::Overlaps if a.ranges.len() < b.ranges.len() => b.finds(order, a, intersects, true),
            Relation::Overlaps => a.finds(order, b, intersects, true),
            Relation::Precedes => precedes(order, &a.hull, &b.hull),
            Relation::EndsNoLater => Ok(order.bounds(&a.hull.upper, &b.hull.upper)?.is_le()),
            Relation::StartsNoEarlier => Ok(order.bounds(&a.hull.lower, &b.hull.lower)?.is_ge()),
            Relation::Touches => Ok(meets(order, &a.hull, &b.hull)? || meets(order, &b.hull, &a.hull)?),
        }
    }

    /// Tests each row. Everything contains what is empty, and no other relation holds with it.
    fn test(self, call: &Call<'_>, columns: [&Column; 2], rows: usize, out: &mut Column) -> Result<()> {
        let [mut lefts, mut rights] = columns.map(Operands::new);
        each_row(&columns, rows, out, |row| match (lefts.get(row), rights.get(row)) {
            (Some(a), Some(b)) => self.holds(&BoundOrder::of(&a.ranges, call.environment), a, b),
            (_, b) => Ok(b.is_none() && matches!(self, Relation::Contains)),
        })
    }
}

/// Tests whether each row of the first column holds the element in the second.
fn holds_element(call: &Call<'_>, columns: [&Column; 2], rows: usize, out: &mut Column) -> Result<()> {
    let mut holders = Operands::new(columns[0]);
    each_row(&columns, rows, out, |row| {
        let Some(holder) = holders.get(row) else { return Ok(false) };
        let element: Datum<'_> = columns[1].datum(row);
        let point = Span { lower: Bound::lower(element.clone(), true), upper: Bound::upper(element, true) };
        holder.test_near(&BoundOrder::of(&holder.ranges, call.environment), &point, encloses)
    })
}

/// Each operator, with the word for it in its functions' names.
const OPERATORS: [(&str, &str, Kernel); 8] = [
    ("@>", "contains", |call, a, rows, out| Relation::Contains.test(call, [a[0], a[1]], rows, out)),
    ("<@", "contained_by", |call, a, rows, out| Relation::Contains.test(call, [a[1], a[0]], rows, out)),
    ("&&", "overlaps", |call, a, rows, out| Relation::Overlaps.test(call, [a[0], a[1]], rows, out)),
    ("<<", "before", |call, a, rows, out| Relation::Precedes.test(call, [a[0], a[1]], rows, out)),
    (">>", "after", |call, a, rows, out| Relation::Precedes.test(call, [a[1], a[0]], rows, out)),
    ("&<", "overleft", |call, a, rows, out| Relation::EndsNoLater.test(call, [a[0], a[1]], rows, out)),
    ("&>", "overright", |call, a, rows, out| Relation::StartsNoEarlier.test(call, [a[0], a[1]], rows, out)),
    ("-|-", "adjacent", |call, a, rows, out| Relation::Touches.test(call, [a[0], a[1]], rows, out)),
];

fn declare_one(b: &mut Builder, symbol: &'static str, name: String, operands: [Type; 2], kernel: Kernel) {
    let function = Function::typed(name.leak(), &operands, Type::BOOL, Body::Kernel(kernel));
    let semantics = match operands.iter().position(|ty| *ty == Type::ANYELEMENT) {
        Some(element) => Semantics::ElementInRange { element },
        None => Semantics::RangeRelation { is_directional: matches!(symbol, "<<" | ">>" | "&<" | "&>") },
    };
    b.operator(symbol).add(function).respecting_equality().known_as(semantics);
}

pub(super) fn declare(b: &mut Builder) {
    const SIDES: [(&str, Type); 2] = [("range", Type::ANYRANGE), ("multirange", Type::ANYMULTIRANGE)];
    for (noun, ty) in SIDES {
        for (symbol, word, kernel) in OPERATORS {
            for (other_noun, other) in SIDES {
                let name = match (ty, other) {
                    (Type::ANYRANGE, Type::ANYRANGE) => format!("range_{word}"),
                    _ => format!("{noun}_{word}_{other_noun}"),
                };
                declare_one(b, symbol, name, [ty, other], kernel);
            }
        }
        declare_one(b, "@>", format!("{noun}_contains_elem"), [ty, Type::ANYELEMENT], |call, a, rows, out| {
            holds_element(call, [a[0], a[1]], rows, out)
        });
        declare_one(b, "<@", format!("elem_contained_by_{noun}"), [Type::ANYELEMENT, ty], |call, a, rows, out| {
            holds_element(call, [a[1], a[0]], rows, out)
        });
    }
}
